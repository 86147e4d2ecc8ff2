//! Setting up: `init`, `check`, mistakes, and files as people save them.

use std::os::unix::fs::PermissionsExt;

use crate::harness::*;

#[test]
fn a_mistake_exits_2_and_names_its_place_but_no_secret() {
    let bed = TestBed::new(acme());
    for (top, org, rest, expected) in [
        ("schedul = \"5m\"", "", "", "atlas-audit.toml, line 1: schedul is an unknown key; did you mean schedule?"),
        ("", "projetcs = []", "", "line 6: organizations.acme.projetcs is an unknown key; did you mean projects?"),
        ("", "", "routing_key = \"hunter2", "line 10: not valid TOML"),
        ("timezone = “UTC”", "", "", "curly quotes"),
        ("schedule = \"0 0 30 2 *\"", "", "", "never comes"),
        ("timezone = \"Europe/Berlim\"", "", "", "did you mean Europe/Berlin?"),
        ("concurrency = 1.6", "", "", "concurrency must be a whole number"),
        ("watch_interval = 15", "", "", "watch_interval must be a length of time"),
        ("", "projects = []", "", "projects is empty"),
        ("", "sources = [\"team\"]", "", "did you mean teams?"),
        ("", "public_key = \"hunter2\"", "", "keep one credential"),
        ("", "client_secret_file = \"x\"", "", "are both set"),
        ("", "", "events = [\"members.*\"]", "matches no event type"),
        ("", "", "format = \"pagerduty\"", "needs routing_key"),
        ("", "", "[webhooks.b]\nurl = \"hunter2\"", "webhooks.b.url must be a URL"),
        ("", "", "[webhooks.b]\nurl_file = \"https://example.com/hunter2\"", "looks like the secret itself"),
        ("", "", "[webhooks.b]\nurl = \"https://example.com\"\nsecret = \"hunter2\"", "must be whsec_"),
        ("", "", "[http]\nlisten = \"0.0.0.0:9464\"", "http.token is required"),
        ("", "", "[policy]\nallowed_domains = [\"*example.com\"]", "must be a domain"),
        (
            "",
            "",
            "[[policy.exceptions]]\nrule = \"max_owners\"\nproject = \"prod\"",
            "line 10: policy.exceptions.1.reason is missing",
        ),
    ] {
        bed.configure(top, org, rest);
        bed.run("check --offline").exits(2).says(expected).does_not_say("hunter2").does_not_say("mdb_sa_sk");
    }
    bed.configure("", "", "");
    bed.rewrite_config(&bed.atlas.url(), "http://atlas.example.com");
    bed.run("check --offline").exits(2).says("must use https");
    bed.run("--config missing.toml poll").exits(2).says("missing.toml");
    bed.write("atlas-audit.toml", vec![b'#'; 2 << 20]);
    bed.run("poll").exits(2).says("larger than 1 MiB");
    assert_eq!((bed.requests("/"), bed.path("atlas-audit.db").exists()), (0, false));
}

#[test]
fn files_work_however_they_were_saved() {
    fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    }
    let savers: [fn(&str) -> Vec<u8>; 5] = [
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        |text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        |text| utf16(text, u16::to_le_bytes),
        |text| text.chars().map(|c| c as u8).collect(),
    ];
    for save in savers {
        let mut org = acme();
        org.add_project("Café");
        let bed = TestBed::new(org);
        bed.configure(
            "timezone = \" europe/berlin\"",
            "projects = [\"CAFÉ \"]\nsources = \"Project_Users\"",
            "format = \"JSON\"",
        );
        let secret = bed.atlas.state().auth.secret.clone();
        bed.rewrite_config(&format!("client_secret = \"{secret}\""), "client_secret_file = \"secret\"");
        bed.write("secret", save(&format!(" {secret}\n")));
        bed.write("atlas-audit.toml", save(&bed.read("atlas-audit.toml")));
        assert_eq!(column(&bed.poll(), "/data/affected_projects/0/name"), ["Café"]);
    }
}

#[test]
fn the_environment_overrides_the_file() {
    let mut org = acme();
    org.projects.insert("123456789012345678901234".into(), "digits".into());
    let bed = TestBed::new(org);
    bed.rewrite_config(
        &format!("[webhooks.main]\nurl = \"{}\"", bed.receiver.url()),
        "[webhooks.On-Call]\nurl_file = \"missing\"",
    );
    let mut poll = bed.command("poll");
    poll.env("ATLAS_AUDIT__WEBHOOKS__ON_CALL__URL", bed.receiver.url());
    Run::of(poll.env("ATLAS_AUDIT__ORGANIZATIONS__ACME__PROJECTS", "123456789012345678901234, dev"))
        .exits(0)
        .says("2 projects");
    assert_eq!(types(&bed.new_events()), ["audit.baseline"]);
    Run::of(poll.env("ATLAS_AUDIT__SHEDULE", "5m")).exits(2).says("ATLAS_AUDIT__SHEDULE").says("did you mean schedule");
}

#[test]
fn systemds_folders_are_used_and_readers_need_no_secret() {
    let bed = TestBed::new(acme());
    let secret = bed.atlas.state().auth.secret.clone();
    bed.rewrite_config(&format!("client_secret = \"{secret}\""), "client_secret_file = \"secrets/atlas\"");
    ["credentials", "state"].iter().for_each(|name| std::fs::create_dir(bed.path(name)).unwrap());
    bed.write("credentials/secrets_atlas", secret);
    let run = |arguments, credentials| {
        Run::of(
            bed.command(arguments)
                .env("STATE_DIRECTORY", bed.path("state"))
                .env("CREDENTIALS_DIRECTORY", bed.path(credentials)),
        )
    };
    run("poll", "nowhere").exits(2).says("secrets/atlas, which cannot be read");
    run("poll", "credentials").exits(0);
    run("access", "nowhere").exits(0).says(ADA);
    assert!(bed.path("state/atlas-audit.db").exists());
}

#[test]
fn init_writes_a_private_config_with_a_fresh_secret_and_never_overwrites() {
    let bed = TestBed::new(acme());
    let before = bed.read("atlas-audit.toml");
    bed.run("init").exits(2).says("already exists");
    assert_eq!(bed.read("atlas-audit.toml"), before);
    ["a.toml", "b.toml"]
        .iter()
        .for_each(|name| drop(bed.run(&format!("init --config {name}")).exits(0).does_not_say("whsec_")));
    assert_ne!(bed.read("a.toml"), bed.read("b.toml"));
    assert_eq!(bed.path("a.toml").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    bed.run("check --config a.toml").exits(2).says("nothing to watch");
    bed.write("a.toml", format!("{}\n[organizations.acme]\n{}", bed.read("a.toml"), bed.atlas.service_account(0)));
    Run::of(bed.command("poll --config a.toml").env("ATLAS_AUDIT_WEBHOOK_URL", bed.receiver.url())).exits(0);
    assert!(bed.receiver.accepted()[0].header("webhook-signature").starts_with("v1,"));
}

#[test]
fn the_example_config_and_the_docs_snippets_load() {
    let example = std::fs::read_to_string(in_repository("config/atlas-audit.toml")).unwrap();
    let is_setting =
        |line: &&str| line.starts_with('[') || line.split_once(" = ").is_some_and(|(key, _)| !key.contains(' '));
    let uncommented: Vec<&str> =
        example.lines().map(|line| line.strip_prefix("# ").filter(is_setting).unwrap_or(line)).collect();
    let mut snippets = vec![uncommented.join("\n")];
    for (_, page) in crate::docs::pages() {
        snippets.extend(page.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap().to_owned()));
    }
    assert!(snippets.len() > 5);

    let bed = TestBed::new(acme());
    std::fs::create_dir(bed.path("secrets")).unwrap();
    bed.write("people.csv", ADA);
    std::fs::create_dir(bed.path("states")).unwrap();
    bed.write("states/atlas.tfstate", atlas_audit::fake_atlas::terraform::state(&[]));
    for snippet in snippets {
        for name in snippet.split('"').filter(|part| part.starts_with("secrets/")) {
            let content = match name {
                "secrets/signing" => SECRET,
                "secrets/slack-url" => "https://hooks.slack.com/services/T0/B0/made-up",
                _ => "https://example.com/long-enough",
            };
            bed.write(name, content);
        }
        let org = if snippet.contains("[organizations.") {
            String::new()
        } else {
            format!("[organizations.acme]\n{}", bed.atlas.service_account(0))
        };
        bed.write("atlas-audit.toml", format!("{}\n{org}", snippet.replace("whsec_…", SECRET)));
        bed.run("check --offline").exits(0);
    }
}
