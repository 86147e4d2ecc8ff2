//! Tamper evidence.

use crate::harness::*;

#[test]
fn verify_finds_each_edited_removed_or_inserted_row() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.poll_after(|org| org.grant("prod", User, EVE, OWNER));
    bed.poll_after(|org| org.grant("prod", User, EVE, &[]));
    bed.run("backup good.db").exits(0);
    let eve = "name = 'eve@example.net'";
    for (tampering, place) in [
        (
            "UPDATE events SET body = replace(body, 'eve', 'ivy') WHERE seq = 2".into(),
            "events row 2 (commit 3) was edited",
        ),
        ("DELETE FROM events WHERE seq = 2".into(), "events row 2 was removed"),
        ("DELETE FROM events WHERE seq = 3".into(), "commit 5 ("),
        (
            "INSERT INTO events (commit_seq, body, seal) SELECT 6, body, seal FROM events LIMIT 1".into(),
            "events row 4 (commit 6) was edited or inserted",
        ),
        (
            format!("UPDATE entries SET body = replace(body, 'OWNER', 'READ_ONLY') WHERE {eve}"),
            "entries row 7 (commit 3)",
        ),
        (format!("UPDATE entries SET until_commit = 4 WHERE {eve}"), "commit 4 ("),
        (format!("DELETE FROM entries WHERE {eve}"), "commit 3 ("),
        ("UPDATE entries SET until_commit = 99 WHERE seq = 1".into(), "entries row 1 refers to commit 99"),
        ("UPDATE listings SET kind = 'database_users' WHERE kind = 'project_users'".into(), "was edited"),
        ("DELETE FROM coverage WHERE seq = 2".into(), "coverage row 2 was removed"),
        ("UPDATE commits SET at_ms = at_ms - 1 WHERE seq = 3".into(), "commit 3 ("),
        ("UPDATE commits SET poll_failed = 1 WHERE seq = 2".into(), "commit 2 ("),
        ("DELETE FROM commits WHERE seq = 6".to_owned(), "commits row 6 was removed"),
    ] {
        std::fs::copy(bed.path("good.db"), bed.path("atlas-audit.db")).unwrap();
        bed.run("verify").exits(0);
        bed.sql(&tampering);
        bed.run("verify").exits(1).says(place);
    }
}

#[test]
fn a_head_kept_elsewhere_exposes_a_rolled_back_history() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.run("backup earlier.db").exits(0);
    let event = bed.expect_one("member.added", |org| org.grant("prod", User, EVE, OWNER));
    let verify = format!("verify --head {}", text(&event, "/chain_head").to_uppercase());
    bed.poll();
    bed.run(&verify).exits(0).says("holds the given head");
    std::fs::copy(bed.path("earlier.db"), bed.path("atlas-audit.db")).unwrap();
    bed.run("verify").exits(0);
    bed.run(&verify).exits(1).says("no commit has that head");
}

#[test]
fn an_edited_schema_is_found() {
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
fn working_state_cannot_silence_an_event() {
    for edit in ["digest = NULL", "first_ms = NULL, read_ms = NULL, digest = NULL", r#"memo = '{"debt":"widened"}'"#] {
        let bed = TestBed::watching(acme(), USERS_ONLY);
        bed.sql(&format!("UPDATE listings SET {edit} WHERE kind = 'project_users'"));
        bed.run("verify").exits(1).says("working state");
        assert_eq!(
            types_and_severities(&bed.poll_after(|org| org.grant("prod", User, EVE, OWNER))),
            ["member.added critical"],
            "{edit}"
        );
    }
}

#[test]
fn commits_that_were_cut_off_stay_missed() {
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
fn a_commit_dated_before_the_head_that_it_follows_is_found() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let head = bed.run("verify --format json").exits(0).rows().remove(0);
    bed.atlas.edit(|org| org.grant("prod", User, EVE, OWNER));
    // The real binary writes it, so its hash and seals are right.
    Run::of(bed.program("faketime").args(["-f", "-90", BINARY, "poll"])).exits(0);
    bed.run(&format!("verify --head {}", text(&head, "/head"))).exits(1).says("before the given head");
    bed.run("verify").says("was the clock set back?");
}
