//! Setting up: `init`, `check`, mistakes in the config, and files as people save them.

use std::fs;

use atlas_audit::fake_atlas::terraform;

use crate::harness::*;

// Each mistake is some lines of config and a part of the message that they must cause. "hunter2" stands for a secret.

const TOP_LEVEL_MISTAKES: &[(&str, &str)] = &[
    ("schedul = \"5m\"", "atlas-audit.toml, line 1: schedul is an unknown key; did you mean schedule?"),
    ("timezone = “UTC”", "curly quotes"),
    ("schedule = \"0 0 30 2 *\"", "never comes"),
    ("timezone = \"Europe/Berlim\"", "did you mean Europe/Berlin?"),
    ("concurrency = 1.6", "concurrency must be a whole number"),
    ("watch_interval = 15", "watch_interval must be a length of time"),
];

const ORGANIZATION_MISTAKES: &[(&str, &str)] = &[
    ("projetcs = []", "line 6: organizations.acme.projetcs is an unknown key; did you mean projects?"),
    ("projects = []", "projects is empty"),
    ("sources = [\"team\"]", "did you mean teams?"),
    ("public_key = \"hunter2\"", "keep one credential"),
    ("client_secret_file = \"x\"", "are both set"),
];

/// These lines continue the table of the webhook "main", or start another table.
const MISTAKES_AT_THE_END: &[(&str, &str)] = &[
    ("routing_key = \"hunter2", "line 10: not valid TOML"),
    ("events = [\"members.*\"]", "matches no event type"),
    ("format = \"pagerduty\"", "needs routing_key"),
    ("[webhooks.b]\nurl = \"hunter2\"", "webhooks.b.url must be a URL"),
    ("[webhooks.b]\nurl_file = \"https://example.com/hunter2\"", "looks like the secret itself"),
    ("[webhooks.b]\nurl = \"https://example.com\"\nsecret = \"hunter2\"", "must be whsec_"),
    ("[http]\nlisten = \"0.0.0.0:9464\"", "http.token is required"),
    ("[policy]\nallowed_domains = [\"*example.com\"]", "must be a domain"),
    (
        "[[policy.exceptions]]\nrule = \"max_owners\"\nproject = \"prod\"",
        "line 10: policy.exceptions.1.reason is missing",
    ),
];

#[track_caller]
fn assert_rejected_without_showing_secrets(bed: &TestBed, message: &str) {
    bed.run("check --offline").exits(2).says(message).does_not_say("hunter2").does_not_say("mdb_sa_sk");
}

#[test]
fn a_mistake_exits_2_and_names_its_place_but_no_secret() {
    let bed = TestBed::new(acme());
    for (lines, message) in TOP_LEVEL_MISTAKES {
        bed.configure(lines, "", "");
        assert_rejected_without_showing_secrets(&bed, message);
    }
    for (lines, message) in ORGANIZATION_MISTAKES {
        bed.configure("", lines, "");
        assert_rejected_without_showing_secrets(&bed, message);
    }
    for (lines, message) in MISTAKES_AT_THE_END {
        bed.configure("", "", lines);
        assert_rejected_without_showing_secrets(&bed, message);
    }

    bed.configure("", "", "");
    bed.rewrite_config(&bed.atlas.url(), "http://atlas.example.com");
    bed.run("check --offline").exits(2).says("must use https");

    bed.run("--config missing.toml poll").exits(2).says("missing.toml");

    bed.write("atlas-audit.toml", vec![b'#'; 2 * 1024 * 1024]);
    bed.run("poll").exits(2).says("larger than 1 MiB");

    assert_eq!(bed.requests("/"), 0);
    assert!(!bed.path("atlas-audit.db").exists());
}

#[test]
fn files_are_read_in_any_encoding_and_names_in_any_case() {
    // U+FEFF is the byte order mark.
    let encoders: [fn(&str) -> Vec<u8>; 5] = [
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| encode_utf16_le(&format!("\u{feff}{text}")),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
        encode_utf16_le,
        encode_latin1,
    ];
    for encode in encoders {
        let mut org = acme();
        org.add_project("Café");
        let bed = TestBed::new(org);
        bed.configure(
            "timezone = \" europe/berlin\"",
            "projects = [\"CAFÉ \"]\nsources = \"Project_Users\"",
            "format = \"JSON\"",
        );
        let secret = bed.use_client_secret_file("secret");

        bed.write("secret", encode(&format!(" {secret}\n")));
        bed.write("atlas-audit.toml", encode(&bed.read("atlas-audit.toml")));
        assert_eq!(column(&bed.poll(), "/data/affected_projects/0/name"), ["Café"]);
    }
}

#[test]
fn the_environment_overrides_the_file() {
    // An id that consists of digits must not be read as a number.
    let mut org = acme();
    org.projects.insert("123456789012345678901234".into(), "digits".into());
    let bed = TestBed::new(org);
    let main_webhook = format!("[webhooks.main]\nurl = \"{}\"", bed.receiver.url());
    bed.rewrite_config(&main_webhook, "[webhooks.On-Call]\nurl_file = \"missing\"");

    let mut poll = bed.command("poll");
    poll.env("ATLAS_AUDIT__WEBHOOKS__ON_CALL__URL", bed.receiver.url());
    poll.env("ATLAS_AUDIT__ORGANIZATIONS__ACME__PROJECTS", "123456789012345678901234, dev");
    Run::of(&mut poll).exits(0).says("2 projects");
    assert_eq!(types(&bed.new_events()), ["audit.baseline"]);

    poll.env("ATLAS_AUDIT__SHEDULE", "5m");
    Run::of(&mut poll).exits(2).says("ATLAS_AUDIT__SHEDULE").says("did you mean schedule");
}

/// Runs the binary with the variables in which systemd names a unit's folders.
fn run_as_under_systemd(bed: &TestBed, arguments: &str, credentials_folder: &str) -> Run {
    let mut command = bed.command(arguments);
    command.env("STATE_DIRECTORY", bed.path("state"));
    command.env("CREDENTIALS_DIRECTORY", bed.path(credentials_folder));
    Run::of(&mut command)
}

#[test]
fn systemds_folders_are_used_and_queries_need_no_secret() {
    let bed = TestBed::new(acme());
    let secret = bed.use_client_secret_file("secrets/atlas");
    fs::create_dir(bed.path("credentials")).unwrap();
    fs::create_dir(bed.path("state")).unwrap();
    bed.write("credentials/secrets_atlas", secret);

    run_as_under_systemd(&bed, "poll", "nowhere").exits(2).says("secrets/atlas, which cannot be read");
    run_as_under_systemd(&bed, "poll", "credentials").exits(0);
    run_as_under_systemd(&bed, "access", "nowhere").exits(0).says(ADA);
    assert!(bed.path("state/atlas-audit.db").exists());
}

#[test]
fn init_never_overwrites_a_config() {
    let bed = TestBed::new(acme());
    let before = bed.read("atlas-audit.toml");
    bed.run("init").exits(2).says("already exists");
    assert_eq!(bed.read("atlas-audit.toml"), before);
}

#[test]
fn init_writes_a_private_config_with_a_fresh_signing_secret() {
    let bed = TestBed::new(acme());
    bed.run("init --config a.toml").exits(0).does_not_say("whsec_");
    bed.run("init --config b.toml").exits(0).does_not_say("whsec_");
    assert_ne!(bed.read("a.toml"), bed.read("b.toml"));
    assert_eq!(permission_bits(&bed.path("a.toml")), 0o600);
    bed.run("check --config a.toml").exits(2).says("nothing to watch");

    bed.write("a.toml", format!("{}\n[organizations.acme]\n{}", bed.read("a.toml"), bed.atlas.service_account(0)));
    Run::of(bed.command("poll --config a.toml").env("ATLAS_AUDIT_WEBHOOK_URL", bed.receiver.url())).exits(0);
    assert!(bed.receiver.accepted()[0].header("webhook-signature").starts_with("v1,"));
}

/// Returns whether a line is a table header or a `key = value` pair, rather than prose.
fn is_setting(line: &str) -> bool {
    line.starts_with('[') || line.split_once(" = ").is_some_and(|(key, _)| !key.contains(' '))
}

/// Returns the example config with all its commented-out settings switched on.
fn uncommented_example() -> String {
    let example = fs::read_to_string(in_repository("config/atlas-audit.toml")).unwrap();
    let mut lines = Vec::new();
    for line in example.lines() {
        match line.strip_prefix("# ") {
            Some(comment) if is_setting(comment) => lines.push(comment),
            _ => lines.push(line),
        }
    }
    lines.join("\n")
}

fn toml_blocks_in_docs() -> Vec<String> {
    let mut blocks = Vec::new();
    for (_, page) in crate::docs::pages() {
        for after_fence in page.split("```toml\n").skip(1) {
            let block = after_fence.split("```").next().unwrap();
            blocks.push(block.to_owned());
        }
    }
    blocks
}

/// Writes a plausible value into each file under secrets/ that `config` names.
fn write_secret_files(bed: &TestBed, config: &str) {
    for name in config.split('"').filter(|part| part.starts_with("secrets/")) {
        let content = match name {
            "secrets/signing" => SECRET,
            "secrets/slack-url" => "https://hooks.slack.com/services/T0/B0/made-up",
            _ => "https://example.com/long-enough",
        };
        bed.write(name, content);
    }
}

#[test]
fn the_example_config_and_the_docs_snippets_load() {
    let mut snippets = vec![uncommented_example()];
    snippets.extend(toml_blocks_in_docs());
    assert!(snippets.len() > 5);

    let bed = TestBed::new(acme());
    fs::create_dir(bed.path("secrets")).unwrap();
    fs::create_dir(bed.path("states")).unwrap();
    bed.write("people.csv", ADA);
    bed.write("states/atlas.tfstate", terraform::state(&[]));

    for snippet in snippets {
        write_secret_files(&bed, &snippet);
        let mut config = snippet.replace("whsec_…", SECRET) + "\n";
        if !snippet.contains("[organizations.") {
            config += &format!("[organizations.acme]\n{}", bed.atlas.service_account(0));
        }
        bed.write("atlas-audit.toml", config);
        bed.run("check --offline").exits(0);
    }
}
