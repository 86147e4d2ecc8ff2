//! The database file: its single writer, damage, trouble with the disk, backups, and earlier versions.

use std::fs;

use crate::harness::*;

const DATABASE: &str = "atlas-audit.db";
/// The database, its write-ahead log, and the log's index.
const DATABASE_FILES: [&str; 3] = [DATABASE, "atlas-audit.db-wal", "atlas-audit.db-shm"];

#[test]
fn there_is_one_writer_and_any_number_of_readers() {
    let bed = TestBed::new(acme());
    bed.run("status").exits(1).says("no database");

    let daemon = bed.daemon();
    daemon.wait_for("poll finished");
    bed.run("run").exits(1).says("already writing");
    bed.run("poll").exits(1).says("already writing");
    assert_eq!(bed.rows("access").len(), 3);
    for file in DATABASE_FILES {
        assert_eq!(permission_bits(&bed.path(file)), 0o600);
    }
}

/// Damages a working database, and expects both commands that write to refuse it with `message`.
#[track_caller]
fn assert_refused_and_untouched(message: &str, damage: impl FnOnce(&TestBed)) {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    damage(&bed);

    let before = bed.read_bytes(DATABASE);
    for command in ["poll", "run"] {
        bed.run(command).exits(1).says(message).says("left untouched");
    }
    assert!(before == bed.read_bytes(DATABASE), "{message}");
}

#[test]
fn a_file_of_another_program_is_refused_and_left_untouched() {
    assert_refused_and_untouched("not an atlas-audit database", |bed| bed.write(DATABASE, "notes"));
    assert_refused_and_untouched("not an atlas-audit database", |bed| {
        fs::remove_file(bed.path(DATABASE)).unwrap();
        bed.sql("CREATE TABLE recipes (name)");
    });
}

#[test]
fn a_newer_database_is_refused_and_left_untouched() {
    assert_refused_and_untouched("newer atlas-audit", |bed| {
        bed.sql("INSERT INTO _sqlx_migrations VALUES (9999, 'later', 0, 1, x'00', 0)");
    });
}

#[test]
fn a_corrupt_database_is_refused_and_left_untouched() {
    assert_refused_and_untouched("corrupt", |bed| {
        let bytes = bed.read_bytes(DATABASE);
        bed.write(DATABASE, &bytes[..30_000]);
    });
    assert_refused_and_untouched("corrupt", |bed| {
        let mut bytes = bed.read_bytes(DATABASE);
        bytes[40_960..49_152].fill(0xff);
        bed.write(DATABASE, bytes);
    });
}

#[test]
fn a_locked_database_fails_that_poll_and_loses_nothing() {
    let bed = TestBed::new(acme());
    bed.configure("schedule = \"1s\"", USERS_ONLY, "");
    let daemon = bed.daemon();
    bed.wait_for("audit.baseline");

    // The lock is released when the connection is dropped, at the end of the block.
    block_on(async {
        let mut connection = bed.connect().await;
        sqlx::query("BEGIN IMMEDIATE").execute(&mut connection).await.unwrap();
        bed.atlas.edit(|org| org.grant("dev", User, BOB, READ));
        daemon.wait_for("poll failed: the database is locked");
    });
    assert_eq!(types(&bed.wait_for("member.added")), ["member.added"]);
}

#[test]
fn a_full_disk_fails_that_poll_and_loses_nothing() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.atlas.edit(|org| {
        for number in 0..400 {
            org.grant("dev", User, &format!("p{number}@example.com"), READ);
        }
    });

    // A limit on the size of files stands in for a full disk.
    let script = format!("ulimit -f 400 && exec {BINARY} poll");
    Run::of(bed.program("sh").args(["-c", &script])).exits(1).says("cannot write the database");
    assert_eq!(bed.new_events().len(), 0);

    assert_eq!(bed.poll().len(), 400);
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
    assert_eq!(permission_bits(&bed.path("copy.db")), 0o600);
    daemon.stop("TERM");

    // These are the steps of docs/operating.md. After a clean stop, not all of the files exist.
    for file in DATABASE_FILES {
        let _ = fs::remove_file(bed.path(file));
    }
    fs::copy(bed.path("copy.db"), bed.path(DATABASE)).unwrap();
    bed.run("verify").exits(0);
    bed.expect_one("member.added", |org| org.grant("dev", User, BOB, READ));
}

#[test]
fn a_poll_without_changes_adds_at_most_500_bytes() {
    let bed = TestBed::watching(Org::sized(0, 5, 20), "");
    let database_size = || bed.path(DATABASE).metadata().unwrap().len();
    let size_before = database_size();

    // A new time of sign-in is not a change.
    for days in 0..40 {
        let events = bed.poll_after(|org| {
            let signed_in = org.now() + TimeDelta::days(days);
            org.member(User, "user001@example.com").last_auth = Some(signed_in);
        });
        assert_eq!(types(&events), NONE);
    }
    assert!(database_size() - size_before <= 40 * 500);
}

/// Every later version must keep passing this. Never rewrite the fixture; add another beside it.
#[test]
fn the_database_of_version_0_1_keeps_its_queue_and_history() {
    let bed = TestBed::new(Org::new(1, "Another"));
    bed.atlas.edit(|org| org.add_project("new"));
    fs::copy(in_repository("tests/fixtures/v0.1.db"), bed.path(DATABASE)).unwrap();
    let expected = fs::read(in_repository("tests/fixtures/v0.1.json")).unwrap();
    let expected: Value = serde_json::from_slice(&expected).unwrap();
    bed.rewrite_config("webhooks.main", "webhooks.demo");
    bed.rewrite_config("organizations.acme", "organizations.another");

    assert_eq!(bed.poll()[0]["id"], expected["undelivered"], "its queue is delivered");
    bed.run(&format!("verify --head {}", text(&expected, "/head"))).exits(0);

    let at = text(&expected, "/at");
    let access = bed.rows(&format!("access --at {at}"));
    assert_eq!(json!(as_access(&access)), expected["access"]);
    let events = bed.rows(&format!("events --until {at}"));
    assert_eq!(json!(column(&events, "/summary")), expected["events"]);
}
