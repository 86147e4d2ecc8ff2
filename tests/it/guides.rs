//! Runs the commands in docs/guides, and compares their output with what the guides show.
//!
//! Each `toml` block of a guide is appended to the config. With ATLAS_AUDIT_REWRITE_GUIDES=1, the output is written
//! into the guides instead of being compared.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use atlas_audit::fake_atlas::terraform::state;

use crate::harness::*;

const CODE_FENCE: &str = "```";

/// Returns the organization that the guides show.
fn example_org() -> Org {
    let mut org = acme();
    org.permit = Permit::OrgReadOnly;
    org.grant("prod", DatabaseUser, "etl", &["atlasAdmin"]);
    org.set_network("prod", "0.0.0.0/0", true);
    org.grant("dev", Key, "deployky", READ);
    org.settings["multiFactorAuthRequired"] = false.into();
    org.age();
    org
}

/// Returns the test bed of a new user, who has neither a config nor a database.
fn bed_without_config() -> TestBed {
    let bed = TestBed::new(example_org());
    fs::remove_file(bed.path("atlas-audit.toml")).unwrap();
    bed
}

/// Returns a test bed with two polls in its history, between which Grace made `change`.
fn bed_with_history(change: impl FnOnce(&mut Org)) -> TestBed {
    let bed = TestBed::watching(example_org(), "");
    bed.atlas.edit(|org| org.actor = "grace@example.com".into());
    bed.poll_after(change);
    bed
}

/// Prepares a command line to run in the shell of a reader who has set the guides' environment variables.
fn readers_shell(bed: &TestBed, line: &str) -> Command {
    let binary_folder = Path::new(BINARY).parent().unwrap();
    let path = format!("{}:{}:{}", binary_folder.display(), bed.dir.path().display(), env!("PATH"));

    let mut command = bed.program("sh");
    command.args(["-c", &format!("exec 2>&1; {line}")]);
    command.env("PATH", path);
    command.env("COLUMNS", "100");
    command.env("MONGODB_ATLAS_BASE_URL", bed.atlas.url());
    command.env("MONGODB_ATLAS_CLIENT_ID", "mdb_sa_id_0");
    command.env("MONGODB_ATLAS_CLIENT_SECRET", &bed.atlas.state().auth.secret);
    command.env("ATLAS_AUDIT_WEBHOOK_URL", bed.receiver.url());
    command
}

/// Runs a command line and returns its output. A daemon is left running, in `daemon`.
fn run_line(bed: &TestBed, line: &str, daemon: &mut Option<Process>) -> String {
    if line != "atlas-audit run" {
        return Run::of(&mut readers_shell(bed, line)).out;
    }

    let process = bed.spawn(&mut readers_shell(bed, &format!("exec {line}")));
    let process = daemon.insert(process);
    process.wait_for("poll finished");
    wait_until("the queue to empty", || bed.rows("deliveries list --undelivered").is_empty());
    process.log()
}

fn append_to_config(bed: &TestBed, lines: &str) {
    let config = fs::read_to_string(bed.path("atlas-audit.toml")).unwrap_or_default();
    bed.write("atlas-audit.toml", config + lines);
}

/// Returns the words of a text, without the times, durations and ids that differ from run to run.
fn stable_words(text: &str) -> Vec<&str> {
    let words: Vec<&str> = text.split_whitespace().collect();
    let mut stable = Vec::new();
    for pair in words.windows(2) {
        let word = pair[0];
        let next_word = pair[1];
        let is_duration = word.starts_with("second") || next_word.starts_with("second");
        let is_time_or_id = word.len() > 2 && word.contains(|character: char| character.is_ascii_digit());
        if !is_duration && !is_time_or_id {
            stable.push(word);
        }
    }
    stable
}

fn follow_guide(name: &str, bed: &TestBed) {
    follow_guide_with_manual_steps(name, bed, |_| {});
}

/// `before_command` is called with each command line, to do what the guide asks of the reader between commands.
fn follow_guide_with_manual_steps(name: &str, bed: &TestBed, before_command: impl Fn(&str)) {
    let file = in_repository(&format!("docs/guides/{name}.md"));
    let guide = fs::read_to_string(&file).unwrap();

    let mut daemon = None;
    let mut parts = Vec::new();
    for part in guide.split(CODE_FENCE) {
        if let Some(lines) = part.strip_prefix("toml\n") {
            append_to_config(bed, lines);
        }
        if !part.starts_with("console\n") {
            parts.push(part.to_owned());
            continue;
        }

        let mut transcript = "console\n".to_owned();
        for line in part.lines().filter_map(|line| line.strip_prefix("$ ")) {
            before_command(line);
            let output = run_line(bed, line, &mut daemon);
            let output = output.replace(&bed.atlas.url(), "https://cloud.mongodb.com");
            transcript += &format!("$ {line}\n{output}");
        }
        parts.push(transcript);
    }

    let rewritten = parts.join(CODE_FENCE);
    if std::env::var_os("ATLAS_AUDIT_REWRITE_GUIDES").is_some() {
        fs::write(file, rewritten).unwrap();
    } else {
        assert!(stable_words(&guide) == stable_words(&rewritten), "the commands of {name}.md now give:\n{rewritten}");
    }
}

// Each test has the name of its guide.

#[test]
fn first_scan() {
    follow_guide("first-scan", &bed_without_config());
}

#[test]
fn run_the_daemon() {
    follow_guide("run-the-daemon", &bed_without_config());
}

#[test]
fn an_alert_has_come() {
    let bed = bed_with_history(|org| org.grant("prod", User, BOB, OWNER));
    follow_guide("an-alert-has-come", &bed);
}

#[test]
fn someone_has_left() {
    let bed = bed_with_history(|org| org.grant("prod", DatabaseUser, &format!("idp/{BOB}"), &["readWrite@sales"]));
    bed.write("people.csv", format!("Work email,Employment status\n{ADA},Active\n{BOB},Dismissed\n"));
    follow_guide("someone-has-left", &bed);
}

#[test]
fn quarterly_review() {
    let bed = bed_with_history(|_| {});
    follow_guide_with_manual_steps("quarterly-review", &bed, |line| {
        if line.contains("--sign") {
            // The revocation is carried out before the review is signed.
            bed.poll_after(|org| org.grant("prod", User, BOB, &[]));
        } else if line.contains("returned/") {
            // Grace returns her sheet. `filled_in` reads the report from the folder "out".
            fs::rename(bed.path("q4"), bed.path("out")).unwrap();
            fs::create_dir(bed.path("returned")).unwrap();
            let sheet = crate::signing::filled_in(&bed, &["bob|direct"]);
            bed.write("returned/grace.xlsx", workbook(&sheet));
        }
    });
}

#[test]
#[ignore = "needs jq"]
fn terraform() {
    let bed = bed_with_history(|org| {
        org.grant("prod", DatabaseUser, "debug", &["atlasAdmin"]);
        org.grant("prod", User, BOB, OWNER);
    });

    // A script stands in for Terraform, and prints the state from before the change.
    let original_state = state(&example_org().terraform_resources());
    bed.write("terraform", format!("#!/bin/sh\ncat <<'STATE'\n{original_state}\nSTATE\n"));
    fs::set_permissions(bed.path("terraform"), fs::Permissions::from_mode(0o755)).unwrap();

    fs::copy(in_repository("deploy/strip-state.jq"), bed.path("strip-state.jq")).unwrap();
    fs::create_dir(bed.path("states")).unwrap();
    follow_guide("terraform", &bed);
}
