//! Questions about the past, and how their answers are printed.

use std::process::Stdio;

use chrono::{DateTime, Utc};

use crate::harness::*;

fn held_since(row: &Value) -> DateTime<Utc> {
    text(row, "/since").parse().unwrap()
}

#[test]
fn the_history_keeps_removed_projects_and_old_names() {
    let before_history = mark_time();
    let bed = TestBed::watching(acme(), "");
    let before_changes = mark_time();
    bed.poll_after(|org| {
        org.delete_project("dev");
        org.projects.insert(org.project_id("prod"), "live".into());
        org.grant("live", User, ADA, &["GROUP_OWNER", "GROUP_READ_ONLY"]);
        change_address(org, BOB, "robert@example.com");
    });

    let past = bed.rows(&format!("access --at {before_changes}"));
    assert_eq!(column(&past, "/project/name"), ["dev", "prod", "prod"]);
    let past_by_new_name = bed.rows(&format!("access --at {before_changes} --project live"));
    assert_eq!(column(&past_by_new_name, "/principal/name"), [ADA, BOB]);
    let present_by_old_names = bed.rows(&format!("access --project prod --user {BOB}"));
    assert_eq!(column(&present_by_old_names, "/principal/name"), ["robert@example.com"]);

    let adas_roles = bed.rows(&format!("access --user {ADA}"));
    assert!(held_since(&adas_roles[0]) < held_since(&adas_roles[1]), "a role keeps its date when another is added");

    let diff = bed.rows(&format!("diff --from {before_changes}"));
    assert_eq!(column(&diff, "/change"), ["removed", "added"]);
    assert_eq!(column(&diff, "/project/name"), ["dev", "live"]);

    // A question that the history cannot answer is an error, and not an empty answer.
    let run = bed.run(&format!("access --at {before_history} --format json"));
    let run = run.exits(1).says("before the history starts");
    assert!(run.out.is_empty());
    bed.run("diff --from 30d").exits(1).says("before the history starts");
    bed.run("access --project dev").exits(1).says("was not watched");
    bed.run("access --project prd").exits(2).says("did you mean prod?");
    bed.run("access --at yesterday").exits(2).says("not a time");
}

#[test]
fn an_answer_about_a_moment_inside_a_blind_spot_says_so() {
    let bed = TestBed::new(acme());
    bed.fail(&format!("{}/users", bed.id("dev")), Answer::with(200, ""));
    bed.run("poll").exits(1);
    let during_failure = mark_time();
    bed.stop_intercepting();
    bed.poll();

    bed.run(&format!("access --at {during_failure} --project dev")).exits(1).says("blind spot");
    bed.run(&format!("access --at {during_failure} --project prod")).exits(0).does_not_say("blind spot");
    bed.run("access --project dev").exits(0).does_not_say("blind spot");
    bed.run(&format!("diff --from {during_failure}")).says("at --from, blind spot").does_not_say("added");
}

#[test]
fn diff_does_not_count_newly_watched_projects_and_sources_as_changes() {
    let mut org = acme();
    org.grant_org(User, EVE, &["ORG_OWNER"]);
    let bed = TestBed::watching(org, &format!("projects = [\"prod\"]\n{USERS_ONLY}"));
    let before_widening = mark_time();
    bed.configure("", "", "");
    bed.poll();

    let run = bed.run(&format!("diff --from {before_widening} --format json"));
    let rows = run.says("left out").says("dev").says("org_users").rows();
    assert!(rows.is_empty());
}

#[test]
fn events_are_filtered_by_time_project_user_type_and_severity() {
    let bed = TestBed::watching(acme(), "");
    let after_baseline = mark_time();
    bed.poll_after(|org| org.invite("dev", EVE, READ));
    bed.poll_after(|org| org.grant_org(User, BOB, &["ORG_OWNER"]));

    let cases = [
        (format!("--until {after_baseline}"), vec!["audit.baseline"]),
        (format!("--since {after_baseline} --project prod"), vec!["member.roles_changed"]),
        ("--since 1h --user EVE@example.net".into(), vec!["invitation.created"]),
        ("--type invitation.*".into(), vec!["invitation.created"]),
        ("--min-severity critical".into(), vec!["member.roles_changed"]),
        ("--until 1h".into(), vec![]),
    ];
    for (filter, expected_types) in cases {
        let events = bed.rows(&format!("events {filter}"));
        assert_eq!(types(&events), expected_types, "{filter}");
    }
    bed.run("events --type nothing.*").exits(2);
}

#[test]
fn names_from_atlas_are_escaped_and_a_closed_pipe_is_not_an_error() {
    // The name holds a spreadsheet formula, a terminal escape sequence and a line break.
    let mut org = Org::sized(0, 4, 500);
    org.grant("project-0", User, "=cmd()\u{1b}[2J\n@example.com", READ);
    let bed = TestBed::watching(org, USERS_ONLY);
    bed.run("access").exits(0).says("=cmd() [2J @example.com").does_not_say("\u{1b}");
    bed.run("access --format csv").exits(0).says(",'=cmd()").does_not_say("\u{1b}");

    for format in ["table", "json", "csv"] {
        let mut command = bed.command(&format!("access --format {format}"));
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        drop(child.stdout.take());

        let output = child.wait_with_output().unwrap();
        assert_eq!(output.status.code(), Some(0), "{format}");
        assert_eq!(String::from_utf8_lossy(&output.stderr), "", "{format}");
    }
}

fn is_marked_uncertain(url: &str) -> bool {
    get(url, &[]).headers["atlas-audit-uncertain"] == "true"
}

#[test]
fn an_empty_answer_is_a_failure_if_polls_have_stopped() {
    let bed = TestBed::new(acme());
    bed.configure("schedule = \"1s\"", USERS_ONLY, "");
    bed.poll();
    wait_until("the data to be stale", || bed.run("status").code == Some(1));
    bed.run(&format!("access --user {EVE}")).exits(1).says("no poll ran");
    bed.run(&format!("access --user {BOB}")).exits(0).says("warning: blind spot");
    bed.run("violations").exits(1).says("stale");

    // Once polls run again, only an answer about the time without polls stays uncertain.
    let while_stale = mark_time();
    let (_daemon, site) = crate::site::serving(&bed, "");
    let url = format!("{site}/api/v1/access?user={EVE}");
    assert!(is_marked_uncertain(&format!("{url}&at={while_stale}")));
    wait_until("a certain answer", || !is_marked_uncertain(&url));
}

fn access_of(bed: &TestBed, user: &str, at: &str) -> Run {
    bed.run(&format!("access --user {user} --at {at}"))
}

#[test]
fn an_empty_answer_about_a_time_when_a_project_was_not_watched_is_a_failure() {
    let bed = TestBed::watching(acme(), "");
    let while_watched = mark_time();
    bed.configure("", "projects = [\"dev\"]", "");
    bed.poll();
    let while_unwatched = mark_time();

    // Someone who is not in the organization cannot have access to the unwatched project.
    access_of(&bed, BOB, "now").exits(1).says("not watching prod");
    access_of(&bed, EVE, "now").exits(0);
    bed.poll_after(|org| org.grant_org(User, BOB, &[]));
    access_of(&bed, BOB, "now").exits(0);

    bed.configure("", "", "");
    bed.poll_after(|org| {
        org.add_project("new");
    });
    access_of(&bed, EVE, &while_unwatched).exits(1).says("not watching prod at");
    access_of(&bed, EVE, &while_watched).exits(0);
    access_of(&bed, EVE, "now").exits(0);
}
