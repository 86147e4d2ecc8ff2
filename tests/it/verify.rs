//! Tests that `verify` detects tampering with the database.

use crate::harness::*;

/// Replaces the database with a backup in the test's folder.
fn restore(bed: &TestBed, backup: &str) {
    std::fs::copy(bed.path(backup), bed.path("atlas-audit.db")).unwrap();
}

#[test]
fn verify_finds_each_edited_removed_or_inserted_row() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.poll_after(|org| org.grant("prod", User, EVE, OWNER));
    bed.poll_after(|org| org.grant("prod", User, EVE, &[]));
    bed.run("backup good.db").exits(0);

    for (tampering, expected_message) in [
        ("UPDATE events SET body = replace(body, 'eve', 'ivy') WHERE seq = 2", "events row 2 (commit 3) was edited"),
        ("DELETE FROM events WHERE seq = 2", "events row 2 was removed"),
        ("DELETE FROM events WHERE seq = 3", "commit 5 ("),
        (
            "INSERT INTO events (commit_seq, body, seal) SELECT 6, body, seal FROM events LIMIT 1",
            "events row 4 (commit 6) was edited or inserted",
        ),
        (
            "UPDATE entries SET body = replace(body, 'OWNER', 'READ_ONLY') WHERE name = 'eve@example.net'",
            "entries row 7 (commit 3)",
        ),
        ("UPDATE entries SET until_commit = 4 WHERE name = 'eve@example.net'", "commit 4 ("),
        ("DELETE FROM entries WHERE name = 'eve@example.net'", "commit 3 ("),
        ("UPDATE entries SET until_commit = 99 WHERE seq = 1", "entries row 1 refers to commit 99"),
        ("UPDATE listings SET kind = 'database_users' WHERE kind = 'project_users'", "was edited"),
        ("DELETE FROM coverage WHERE seq = 2", "coverage row 2 was removed"),
        ("UPDATE commits SET at_ms = at_ms - 1 WHERE seq = 3", "commit 3 ("),
        ("UPDATE commits SET poll_failed = 1 WHERE seq = 2", "commit 2 ("),
        ("DELETE FROM commits WHERE seq = 6", "commits row 6 was removed"),
    ] {
        restore(&bed, "good.db");
        bed.run("verify").exits(0);

        bed.sql(tampering);
        bed.run("verify").exits(1).says(expected_message);
    }
}

#[test]
fn a_chain_head_kept_elsewhere_exposes_a_rolled_back_history() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.run("backup earlier.db").exits(0);
    let event = bed.expect_one("member.added", |org| org.grant("prod", User, EVE, OWNER));
    let verify_with_head = format!("verify --head {}", text(&event, "/chain_head").to_uppercase());
    bed.poll();
    bed.run(&verify_with_head).exits(0).says("holds the given head");

    restore(&bed, "earlier.db");
    bed.run("verify").exits(0);
    bed.run(&verify_with_head).exits(1).says("no commit has that head");
}

#[test]
fn verify_finds_an_edited_schema() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.sql(
        "PRAGMA writable_schema = ON;
         UPDATE sqlite_schema SET sql = replace(sql, '$.severity', '$.nothing') WHERE name = 'events'",
    );

    let rows = bed.run("verify --format json").exits(1).rows();
    assert_eq!(column(&rows, "/result"), ["failed"]);
    assert!(text(&rows[0], "/detail").contains("schema was edited: events"));
}

#[test]
fn edited_working_state_is_detected_and_suppresses_no_event() {
    for edit in ["digest = NULL", "first_ms = NULL, read_ms = NULL, digest = NULL", r#"memo = '{"debt":"widened"}'"#] {
        let bed = TestBed::watching(acme(), USERS_ONLY);
        bed.sql(&format!("UPDATE listings SET {edit} WHERE kind = 'project_users'"));
        bed.run("verify").exits(1).says("working state");

        let events = bed.poll_after(|org| org.grant("prod", User, EVE, OWNER));
        assert_eq!(types_and_severities(&events), ["member.added critical"], "{edit}");
    }
}

#[test]
fn deleted_final_commits_are_still_reported_after_another_poll() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.poll();
    bed.poll();
    bed.sql("DELETE FROM commits WHERE seq > 2; UPDATE sqlite_sequence SET seq = 2 WHERE name = 'commits'");

    for _ in 0..2 {
        bed.run("verify").exits(1).says("commits rows 3 to 4 were removed");
        bed.poll();
    }
}

#[test]
#[ignore = "needs faketime"]
fn verify_finds_a_commit_dated_before_the_head_that_it_follows() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let rows = bed.run("verify --format json").exits(0).rows();
    let head = text(&rows[0], "/head");

    // The real binary writes the backdated commit, so its hash and seals are valid.
    bed.atlas.edit(|org| org.grant("prod", User, EVE, OWNER));
    Run::of(bed.program("faketime").args(["-f", "-90", BINARY, "poll"])).exits(0);

    bed.run(&format!("verify --head {head}")).exits(1).says("before the given head");
    bed.run("verify").says("was the clock set back?");
}
