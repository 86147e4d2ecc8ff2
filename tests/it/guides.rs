//! Runs the commands of docs/guides, and holds their output against what the guides show.
//!
//! A `toml` block is added to the config. With ATLAS_AUDIT_REWRITE_GUIDES=1, the guides get the output instead.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use atlas_audit::fake_atlas::terraform::state;

use crate::harness::*;

fn organization() -> Org {
    let mut org = acme();
    org.permit = Permit::OrgReadOnly;
    org.grant("prod", DatabaseUser, "etl", &["atlasAdmin"]);
    org.set_network("prod", "0.0.0.0/0", true);
    org.grant("dev", Key, "deployky", READ);
    org.settings["multiFactorAuthRequired"] = false.into();
    org.age();
    org
}

/// With a history, in which a change has been made since the first poll.
fn after(change: impl FnOnce(&mut Org)) -> TestBed {
    let bed = TestBed::watching(organization(), "");
    bed.atlas.edit(|org| org.actor = "grace@example.com".into());
    bed.poll_after(change);
    bed
}

/// As a user who has set the guides' variables would run it.
fn shell(bed: &TestBed, line: &str) -> Command {
    let mut command = bed.program("sh");
    let path =
        format!("{}:{}:{}", Path::new(BINARY).parent().unwrap().display(), bed.dir.path().display(), env!("PATH"));
    command.args(["-c", &format!("exec 2>&1; {line}")]).envs([("PATH", path.as_str()), ("COLUMNS", "100")]);
    command.env("MONGODB_ATLAS_BASE_URL", bed.atlas.url()).env("ATLAS_AUDIT_WEBHOOK_URL", bed.receiver.url());
    command
        .env("MONGODB_ATLAS_CLIENT_ID", "mdb_sa_id_0")
        .env("MONGODB_ATLAS_CLIENT_SECRET", &bed.atlas.state().auth.secret);
    command
}

/// Its words, without times, durations and ids.
fn steady(text: &str) -> Vec<&str> {
    let words = Vec::from_iter(text.split_whitespace());
    let varies = |word: &str, next: &str| {
        word.starts_with("second")
            || next.starts_with("second")
            || word.len() > 2 && word.contains(|c: char| c.is_ascii_digit())
    };
    words.windows(2).filter(|pair| !varies(pair[0], pair[1])).map(|pair| pair[0]).collect()
}

/// `before` is called with each command, for what the reader is told to do in between.
fn follow(name: &str, bed: &TestBed, before: impl Fn(&str)) {
    let file = in_repository(&format!("docs/guides/{name}.md"));
    let (guide, mut rewritten, mut daemon) = (fs::read_to_string(&file).unwrap(), Vec::new(), None);
    for part in guide.split("```") {
        if let Some(table) = part.strip_prefix("toml\n") {
            bed.write("atlas-audit.toml", fs::read_to_string(bed.path("atlas-audit.toml")).unwrap_or_default() + table);
        }
        let mut block = if part.starts_with("console\n") { "console\n".to_owned() } else { part.to_owned() };
        for line in part.lines().filter_map(|line| line.strip_prefix("$ ")).filter(|_| part.starts_with("console\n")) {
            before(line);
            let output = if line == "atlas-audit run" {
                let daemon = daemon.insert(bed.spawn(&mut shell(bed, &format!("exec {line}"))));
                daemon.wait_for("poll finished");
                wait_until("the queue to empty", || bed.rows("deliveries list --undelivered").is_empty());
                daemon.log()
            } else {
                Run::of(&mut shell(bed, line)).out
            };
            block += &format!("$ {line}\n{}", output.replace(&bed.atlas.url(), "https://cloud.mongodb.com"));
        }
        rewritten.push(block);
    }
    let rewritten = rewritten.join("```");
    if std::env::var_os("ATLAS_AUDIT_REWRITE_GUIDES").is_some() {
        return fs::write(file, rewritten).unwrap();
    }
    assert!(steady(&guide) == steady(&rewritten), "the commands of {name}.md now give:\n{rewritten}");
}

fn untouched() -> TestBed {
    let bed = TestBed::new(organization());
    fs::remove_file(bed.path("atlas-audit.toml")).unwrap();
    bed
}

#[test]
fn first_scan() {
    follow("first-scan", &untouched(), |_| {});
}

#[test]
fn run_the_daemon() {
    follow("run-the-daemon", &untouched(), |_| {});
}

#[test]
fn an_alert_has_come() {
    follow("an-alert-has-come", &after(|org| org.grant("prod", User, BOB, OWNER)), |_| {});
}

#[test]
fn someone_has_left() {
    let bed = after(|org| org.grant("prod", DatabaseUser, &format!("idp/{BOB}"), &["readWrite@sales"]));
    bed.write("people.csv", format!("Work email,Employment status\n{ADA},Active\n{BOB},Dismissed\n"));
    follow("someone-has-left", &bed, |_| {});
}

#[test]
fn quarterly_review() {
    let bed = after(|_| {});
    follow("quarterly-review", &bed, |line| {
        if line.contains("--sign") {
            bed.poll_after(|org| org.grant("prod", User, BOB, &[]));
        } else if line.contains("returned/") {
            fs::rename(bed.path("q4"), bed.path("out")).unwrap();
            fs::create_dir(bed.path("returned")).unwrap();
            bed.write("returned/grace.xlsx", workbook(&crate::signing::filled_in(&bed, &["bob|direct"])));
        }
    });
}

#[test]
#[ignore = "needs jq"]
fn terraform() {
    let bed = after(|org| {
        org.grant("prod", DatabaseUser, "debug", &["atlasAdmin"]);
        org.grant("prod", User, BOB, OWNER);
    });
    bed.write(
        "terraform",
        format!("#!/bin/sh\ncat <<'STATE'\n{}\nSTATE\n", state(&organization().terraform_resources())),
    );
    fs::set_permissions(bed.path("terraform"), fs::Permissions::from_mode(0o755)).unwrap();
    fs::copy(in_repository("deploy/strip-state.jq"), bed.path("strip-state.jq")).unwrap();
    fs::create_dir(bed.path("states")).unwrap();
    follow("terraform", &bed, |_| {});
}
