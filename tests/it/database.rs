//! The database file: its one writer, damage, trouble with the disk, copies, and earlier versions.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::harness::*;

#[test]
fn there_is_one_writer_and_any_number_of_readers() {
    let bed = TestBed::new(acme());
    bed.run("status").exits(1).says("no database");
    let daemon = bed.daemon();
    daemon.wait_for("poll finished");
    ["run", "poll"].iter().for_each(|command| drop(bed.run(command).exits(1).says("already writing")));
    assert_eq!(bed.rows("access").len(), 3);
    for file in ["atlas-audit.db", "atlas-audit.db-wal", "atlas-audit.db-shm"] {
        assert_eq!(bed.path(file).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn a_corrupt_foreign_or_newer_database_is_refused_and_left_untouched() {
    type Damage = (&'static str, fn(&TestBed));
    let damages: [Damage; 5] = [
        ("not an atlas-audit database", |bed| bed.write("atlas-audit.db", "notes")),
        ("not an atlas-audit database", |bed| {
            fs::remove_file(bed.path("atlas-audit.db")).unwrap();
            bed.sql("CREATE TABLE recipes (name)");
        }),
        ("newer atlas-audit", |bed| bed.sql("INSERT INTO _sqlx_migrations VALUES (9999, 'later', 0, 1, x'00', 0)")),
        ("corrupt", |bed| bed.write("atlas-audit.db", &fs::read(bed.path("atlas-audit.db")).unwrap()[..30_000])),
        ("corrupt", |bed| {
            let mut bytes = fs::read(bed.path("atlas-audit.db")).unwrap();
            bytes[40_960..49_152].fill(0xff);
            bed.write("atlas-audit.db", bytes);
        }),
    ];
    for (message, damage) in damages {
        let bed = TestBed::watching(acme(), USERS_ONLY);
        damage(&bed);
        let before = fs::read(bed.path("atlas-audit.db")).unwrap();
        ["poll", "run"].iter().for_each(|command| drop(bed.run(command).exits(1).says(message).says("left untouched")));
        assert!(before == fs::read(bed.path("atlas-audit.db")).unwrap(), "{message}");
    }
}

#[test]
fn a_locked_database_fails_that_poll_and_loses_nothing() {
    let bed = TestBed::new(acme());
    bed.configure("schedule = \"1s\"", USERS_ONLY, "");
    let daemon = bed.daemon();
    bed.wait_for("audit.baseline");
    block_on(async {
        let mut other = bed.connect().await;
        sqlx::query("BEGIN IMMEDIATE").execute(&mut other).await.unwrap();
        bed.atlas.edit(|org| org.grant("dev", User, BOB, READ));
        daemon.wait_for("poll failed: the database is locked");
    });
    assert_eq!(types(&bed.wait_for("member.added")), ["member.added"]);
}

#[test]
fn a_full_disk_fails_that_poll_and_loses_nothing() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.atlas.edit(|org| (0..400).for_each(|n| org.grant("dev", User, &format!("p{n}@example.com"), READ)));
    Run::of(bed.program("sh").args(["-c", &format!("ulimit -f 400 && exec {BINARY} poll")]))
        .exits(1)
        .says("cannot write the database");
    assert_eq!((bed.new_events().len(), bed.poll().len()), (0, 400));
    bed.run("verify").exits(0);
}

#[test]
fn a_backup_taken_while_running_can_be_restored() {
    let bed = TestBed::new(acme());
    let mut daemon = bed.daemon();
    bed.wait_for("audit.baseline");
    wait_until("the delivery's record", || bed.rows("deliveries list --undelivered").is_empty());
    bed.run("backup copy.db").exits(0);
    bed.run("backup copy.db").exits(2).says("already exists");
    assert_eq!(bed.path("copy.db").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    daemon.stop("TERM");

    // The steps of docs/operating.md.
    ["", "-wal", "-shm"].iter().for_each(|suffix| drop(fs::remove_file(bed.path(&format!("atlas-audit.db{suffix}")))));
    fs::copy(bed.path("copy.db"), bed.path("atlas-audit.db")).unwrap();
    bed.run("verify").exits(0);
    bed.expect_one("member.added", |org| org.grant("dev", User, BOB, READ));
}

#[test]
fn an_unchanged_poll_adds_next_to_nothing() {
    let bed = TestBed::watching(Org::sized(0, 5, 20), "");
    let size = || bed.path("atlas-audit.db").metadata().unwrap().len();
    let before = size();
    for days in 0..40 {
        assert!(
            bed.poll_after(
                |org| org.member(User, "user001@example.com").last_auth = Some(org.now() + TimeDelta::days(days))
            )
            .is_empty()
        );
    }
    assert!(size() - before <= 40 * 500);
}

/// Every later version must keep passing this. Never rewrite the file; add another beside it.
#[test]
fn the_database_of_version_0_1_opens_whole() {
    let bed = TestBed::new(Org::new(1, "Another"));
    bed.atlas.edit(|org| org.add_project("new"));
    fs::copy(in_repository("tests/fixtures/v0.1.db"), bed.path("atlas-audit.db")).unwrap();
    let expected: Value =
        serde_json::from_slice(&fs::read(in_repository("tests/fixtures/v0.1.json")).unwrap()).unwrap();
    bed.rewrite_config("webhooks.main", "webhooks.demo");
    bed.rewrite_config("organizations.acme", "organizations.another");
    bed.run("poll").exits(0);
    assert_eq!(bed.new_events()[0]["id"], expected["undelivered"], "its queue is delivered");
    let at = text(&expected, "/at");
    bed.run(&format!("verify --head {}", text(&expected, "/head"))).exits(0);
    assert_eq!(json!(as_access(&bed.rows(&format!("access --at {at}")))), expected["access"]);
    assert_eq!(json!(column(&bed.rows(&format!("events --until {at}")), "/summary")), expected["events"]);
}
