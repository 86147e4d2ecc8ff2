//! Tests `report`, which writes the evidence for an access review.

use std::time::Duration;

use crate::followup::sheet;
use crate::harness::*;

/// A project name that looks like a spreadsheet formula, is not ASCII and contains HTML.
pub const AWKWARD: &str = "=1+1 Zürich <script>";

/// Returns a test bed with a report in the folder "out". The report's period has a joiner, a leaver, a violation, an
/// exception and a blind spot. One more change follows the period.
pub fn reported() -> TestBed {
    let mut org = acme();
    org.add_project(AWKWARD);
    org.grant(AWKWARD, User, "+plus@example.com", OWNER);
    let bed = TestBed::new(org);
    let policy = r#"[policy]
allowed_domains = ["example.com"]
[[policy.exceptions]]
rule = "max_owners"
project = "dev"
reason = "-Migration""#;
    bed.configure("timezone = \"Europe/Berlin\"", "", policy);
    bed.poll();

    bed.poll_after(|org| {
        org.invite("prod", EVE, READ);
        org.invite("prod", "late@example.com", READ);
    });

    bed.fail("/databaseUsers", Answer::with(200, ""));
    bed.run("poll").exits(1);
    bed.stop_intercepting();

    bed.poll_after(|org| {
        org.answer(EVE, true);
        org.grant("prod", User, BOB, &[]);
    });
    let period_end = mark_time();
    bed.poll_after(|org| org.grant("prod", User, "after@example.com", OWNER));

    bed.run(&format!("report --from 1d --to {period_end} --out out")).exits(0).says("blind spot");
    bed
}

#[test]
fn the_report_contains_the_period_and_nothing_later() {
    let bed = reported();
    let access_parts: &[&str] = &[
        "\u{feff}Organization,",
        "Reviewer,Decision,Review date",
        "'=1+1 Zürich",
        "'+plus@",
        ",admin@example.com,",
        ",,,\n",
    ];
    for (file, expected_parts) in [
        ("access.csv", access_parts),
        ("privileged.csv", &[ADA]),
        ("changes.csv", &["Joiner,eve@example.net", "Leaver,bob@example.com", "admin@example.com,203.0.113.7"]),
        ("invitations.csv", &["late@example.com"]),
        ("violations.csv", &["allowed_domains", "still open"]),
        ("exceptions.csv", &["'-Migration"]),
        ("coverage.csv", &["Before the history", "Blind spot,\"database_users of"]),
        ("summary.csv", &["Europe/Berlin", "4, of which 3 read everything", "Chain check,passed"]),
        ("report.html", &["Zürich &lt;script&gt;", "late@example.com"]),
    ] {
        let content = bed.read(&format!("out/{file}"));
        for part in expected_parts {
            assert!(content.contains(part), "no {part} in {file}:\n{content}");
        }
        assert!(!content.contains("after@example.com"), "{file}");
    }
    assert!(!bed.read("out/privileged.csv").contains(EVE));
    assert!(!bed.read("out/report.html").contains("<script"));

    let summary = bed.read("out/summary.csv");
    let chain_head = summary.lines().find_map(|line| line.strip_prefix("Chain head,")).unwrap();
    bed.run(&format!("verify --head {chain_head}")).exits(0);

    // SHA256SUMS lists every file but itself.
    let file_count = std::fs::read_dir(bed.path("out")).unwrap().count();
    assert_eq!(bed.read("out/SHA256SUMS").lines().count() + 1, file_count);

    bed.run("report --from 1d --out out").exits(2).says("already holds");
    bed.run("report --from 9d --to 8d --out early").exits(1).says("before the history");
}

#[test]
fn coverage_lists_what_was_watched_for_only_part_of_the_period() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let period_start = mark_time();
    bed.configure("", "projects = [\"prod\"]\nsources = [\"project_users\", \"api_keys\"]", "");
    bed.poll();
    bed.run(&format!("report --from {period_start} --out out")).exits(0);

    let rows = sheet(&bed, "out/coverage.csv");
    let coverage: Vec<String> = rows[1..].iter().map(|row| format!("{}: {}", row[0], row[1])).collect();
    assert_eq!(coverage, ["Not yet watched: source api_keys", "No longer watched: dev"]);
}

/// Returns the current time as the report writes it, in whole seconds.
fn now_as_in_report() -> String {
    mark_time()[..19].replace('T', " ")
}

/// Waits for a later second, changes the organization's settings and polls. Returns the times just before and just
/// after the poll.
fn timed_poll(bed: &TestBed, org_settings: &str) -> (String, String) {
    std::thread::sleep(Duration::from_millis(1100));
    bed.configure("", org_settings, "");

    let before = now_as_in_report();
    bed.poll();
    (before, now_as_in_report())
}

#[test]
fn an_unwatched_interval_has_its_own_start_and_end() {
    let bed = TestBed::watching(acme(), "");
    let period_start = mark_time();
    let (before_narrowing, after_narrowing) = timed_poll(&bed, "projects = [\"prod\"]");
    let (before_widening, after_widening) = timed_poll(&bed, "");
    bed.run(&format!("report --from {period_start} --out out")).exits(0);

    let mut rows = sheet(&bed, "out/coverage.csv");
    rows.retain(|row| row[0].contains("watched"));
    assert_eq!(rows.len(), 1, "{rows:?}");
    let interval = &rows[0];
    assert_eq!(interval[..2], ["Not watched", "dev"]);

    let start = &interval[2];
    let end = &interval[3];
    let times = [&before_narrowing, start, &after_narrowing, &before_widening, end, &after_widening];
    assert!(times.is_sorted(), "{times:?}");
}

#[test]
fn a_new_projects_members_are_joiners_and_organization_roles_are_privileged() {
    let mut org = acme();
    org.permit = Permit::OrgReadOnly;
    let bed = TestBed::watching(org, "");
    bed.poll_after(|org| {
        org.add_project("new");
        org.grant("new", User, BOB, READ);
        org.grant_org(User, ADA, &["ORG_OWNER"]);
    });

    bed.run("report --from 90d --out out")
        .exits(0)
        .says("legacy_invitations")
        .does_not_say("warning")
        .does_not_say("blind spot");
    assert!(bed.read("out/changes.csv").contains("Joiner,bob@example.com,new,"));
    assert!(bed.read("out/privileged.csv").contains("Acme,,ada@example.com,user,Organization Owner"));

    // Neither the gap nor the short history deserves a warning.
    let page = bed.read("out/report.html");
    assert!(page.contains("The history starts at"));
    assert!(!page.contains("class=\"warning\""));
}

#[test]
fn the_html_report_links_to_the_csv_files_for_long_lists() {
    let bed = TestBed::watching(Org::sized(0, 40, 500), USERS_ONLY);
    bed.run("report --from 1d --out out").exits(0);

    let page = bed.read("out/report.html");
    assert!(page.len() < 3_000_000);
    assert!(page.contains("of 20000 rows. All are in <a href=\"access.csv\">"));
    assert_eq!(bed.read("out/assignments.csv").lines().count(), 20_001);
}
