//! `report`.

use crate::harness::*;

pub const AWKWARD: &str = "=1+1 Zürich <script>";

/// A period with a joiner, a leaver, a violation, an exception and a blind spot, reported into "out".
pub fn reported() -> TestBed {
    let mut org = acme();
    org.add_project(AWKWARD);
    org.grant(AWKWARD, User, "+plus@example.com", OWNER);
    let bed = TestBed::new(org);
    let exception = "[[policy.exceptions]]\nrule = \"max_owners\"\nproject = \"dev\"\nreason = \"-Migration\"";
    bed.configure(
        "timezone = \"Europe/Berlin\"",
        "",
        &format!("[policy]\nallowed_domains = [\"example.com\"]\n{exception}"),
    );
    bed.poll();
    bed.poll_after(|org| [EVE, "late@example.com"].iter().for_each(|name| org.invite("prod", name, READ)));
    bed.fail("/databaseUsers", Answer::with(200, ""));
    bed.run("poll").exits(1);
    bed.stop_intercepting();
    bed.poll_after(|org| {
        org.answer(EVE, true);
        org.grant("prod", User, BOB, &[]);
    });
    let end = mark_time();
    bed.poll_after(|org| org.grant("prod", User, "after@example.com", OWNER));
    bed.run(&format!("report --from 1d --to {end} --out out")).exits(0).says("blind spot");
    bed
}

#[test]
fn the_report_holds_the_period_and_nothing_later() {
    let bed = reported();
    for (file, parts) in [
        (
            "access.csv",
            &[
                "\u{feff}Organization,",
                "Reviewer,Decision,Review date",
                "'=1+1 Zürich",
                "'+plus@",
                ",admin@example.com,",
                ",,,\n",
            ][..],
        ),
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
        parts.iter().for_each(|part| assert!(content.contains(part), "no {part} in {file}:\n{content}"));
        assert!(!content.contains("after@example.com"));
    }
    assert!(!bed.read("out/privileged.csv").contains(EVE) && !bed.read("out/report.html").contains("<script"));
    let head = bed
        .read("out/summary.csv")
        .lines()
        .find_map(|line| Some(line.strip_prefix("Chain head,")?.to_owned()))
        .unwrap();
    bed.run(&format!("verify --head {head}")).exits(0);
    assert_eq!(bed.read("out/SHA256SUMS").lines().count() + 1, std::fs::read_dir(bed.path("out")).unwrap().count());
    bed.run("report --from 1d --out out").exits(2).says("already holds");
    bed.run("report --from 9d --to 8d --out early").exits(1).says("before the history");
}

#[test]
fn coverage_says_what_was_watched_for_only_part_of_the_period() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let from = mark_time();
    bed.configure("", "projects = [\"prod\"]\nsources = [\"project_users\", \"api_keys\"]", "");
    bed.poll();
    bed.run(&format!("report --from {from} --out out")).exits(0);
    let coverage = bed.read("out/coverage.csv");
    let rows: Vec<_> =
        coverage.lines().skip(1).map(|line| line.split(',').take(2).collect::<Vec<_>>().join(": ")).collect();
    assert_eq!(rows, ["Not yet watched: source api_keys", "No longer watched: dev"]);
}

#[test]
fn a_stretch_without_watching_has_its_own_start_and_end() {
    let bed = TestBed::watching(acme(), "");
    let from = mark_time();
    let mut times = Vec::new();
    for selection in ["projects = [\"prod\"]", ""] {
        std::thread::sleep(std::time::Duration::from_millis(1100));
        bed.configure("", selection, "");
        times.push(mark_time()[..19].replace('T', " "));
        bed.poll();
        times.push(mark_time()[..19].replace('T', " "));
    }
    bed.run(&format!("report --from {from} --out out")).exits(0);
    let rows = crate::followup::sheet(&bed, "out/coverage.csv");
    let rows: Vec<_> = rows.iter().filter(|row| row[0].contains("watched")).collect();
    assert_eq!((rows.len(), &rows[0][..2]), (1, &["Not watched", "dev"].map(String::from)[..]), "{rows:?}");
    assert!([&times[0], &rows[0][2], &times[1], &times[2], &rows[0][3], &times[3]].is_sorted(), "{rows:?} {times:?}");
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
    let page = bed.read("out/report.html");
    assert!(page.contains("The history starts at") && !page.contains("class=\"warning\""));
}

#[test]
fn the_page_points_to_the_files_for_long_lists() {
    let bed = TestBed::watching(Org::sized(0, 40, 500), USERS_ONLY);
    bed.run("report --from 1d --out out").exits(0);
    let page = bed.read("out/report.html");
    assert!(page.len() < 3_000_000 && page.contains("of 20000 rows. All are in <a href=\"access.csv\">"));
    assert_eq!(bed.read("out/assignments.csv").lines().count(), 20_001);
}
