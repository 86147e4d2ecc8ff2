//! Questions about the past, and how answers are printed.

use std::process::Stdio;

use crate::harness::*;

#[test]
fn the_past_keeps_removed_projects_and_old_names() {
    let early = mark_time();
    let bed = TestBed::watching(acme(), "");
    let then = mark_time();
    bed.poll_after(|org| {
        org.delete_project("dev");
        org.projects.insert(org.project_id("prod"), "live".into());
        org.grant("live", User, ADA, &["GROUP_OWNER", "GROUP_READ_ONLY"]);
        let bob = org.members.remove(&(User, BOB.into())).unwrap();
        org.members.insert((User, "robert@example.com".into()), bob);
    });
    assert_eq!(column(&bed.rows(&format!("access --at {then}")), "/project/name"), ["dev", "prod", "prod"]);
    assert_eq!(column(&bed.rows(&format!("access --at {then} --project live")), "/principal/name"), [ADA, BOB]);
    assert_eq!(
        column(&bed.rows(&format!("access --project prod --user {BOB}")), "/principal/name"),
        ["robert@example.com"]
    );
    let since = |row: &Value| text(row, "/since").parse::<chrono::DateTime<chrono::Utc>>().unwrap();
    let ada = bed.rows(&format!("access --user {ADA}"));
    assert!(since(&ada[0]) < since(&ada[1]), "a role keeps its date when another is added");

    let diff = bed.rows(&format!("diff --from {then}"));
    assert_eq!(
        (column(&diff, "/change"), column(&diff, "/project/name")),
        (vec!["removed", "added"], vec!["dev", "live"])
    );
    assert!(
        bed.run(&format!("access --at {early} --format json"))
            .exits(1)
            .says("before the history starts")
            .out
            .is_empty()
    );
    bed.run("diff --from 30d").exits(1).says("before the history starts");
    bed.run("access --project dev").exits(1).says("was not watched");
    bed.run("access --project prd").exits(2).says("did you mean prod?");
    bed.run("access --at yesterday").exits(2).says("not a time");
}

#[test]
fn a_moment_inside_a_blind_spot_is_said_to_be_so() {
    let bed = TestBed::new(acme());
    bed.fail(&format!("{}/users", bed.id("dev")), Answer::with(200, ""));
    bed.run("poll").exits(1);
    let blind = mark_time();
    bed.stop_intercepting();
    bed.poll();
    bed.run(&format!("access --at {blind} --project dev")).exits(1).says("blind spot");
    bed.run(&format!("access --at {blind} --project prod")).exits(0).does_not_say("blind spot");
    bed.run("access --project dev").exits(0).does_not_say("blind spot");
    bed.run(&format!("diff --from {blind}")).says("at --from, blind spot").does_not_say("added");
}

#[test]
fn starting_to_look_is_no_change_of_access() {
    let mut org = acme();
    org.grant_org(User, EVE, &["ORG_OWNER"]);
    let bed = TestBed::watching(org, &format!("projects = [\"prod\"]\n{USERS_ONLY}"));
    let then = mark_time();
    bed.configure("", "", "");
    bed.poll();
    assert!(
        bed.run(&format!("diff --from {then} --format json"))
            .says("left out")
            .says("dev")
            .says("org_users")
            .rows()
            .is_empty()
    );
}

#[test]
fn events_are_filtered() {
    let bed = TestBed::watching(acme(), "");
    let then = mark_time();
    bed.poll_after(|org| org.invite("dev", EVE, READ));
    bed.poll_after(|org| org.grant_org(User, BOB, &["ORG_OWNER"]));
    for (filter, expected) in [
        (format!("--until {then}"), "audit.baseline"),
        (format!("--since {then} --project prod"), "member.roles_changed"),
        ("--since 1h --user EVE@example.net".into(), "invitation.created"),
        ("--type invitation.*".into(), "invitation.created"),
        ("--min-severity critical".into(), "member.roles_changed"),
        ("--until 1h".into(), ""),
    ] {
        assert_eq!(types(&bed.rows(&format!("events {filter}"))).join(" "), expected, "{filter}");
    }
    bed.run("events --type nothing.*").exits(2);
}

#[test]
fn outside_text_stays_text_and_a_closed_pipe_is_no_error() {
    let mut org = Org::sized(0, 4, 500);
    org.grant("project-0", User, "=cmd()\u{1b}[2J\n@example.com", READ);
    let bed = TestBed::watching(org, USERS_ONLY);
    bed.run("access").exits(0).says("=cmd() [2J @example.com").does_not_say("\u{1b}");
    bed.run("access --format csv").exits(0).says(",'=cmd()").does_not_say("\u{1b}");
    for format in ["table", "json", "csv"] {
        let mut child = bed
            .command(&format!("access --format {format}"))
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        drop(child.stdout.take());
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), output.stderr.as_slice()), (Some(0), &b""[..]), "{format}");
    }
}

#[test]
fn an_empty_answer_from_a_dead_daemon_is_a_failure() {
    let bed = TestBed::new(acme());
    bed.configure("schedule = \"1s\"", USERS_ONLY, "");
    bed.poll();
    wait_until("staleness", || bed.run("status").code == Some(1));
    bed.run(&format!("access --user {EVE}")).exits(1).says("no poll ran");
    bed.run(&format!("access --user {BOB}")).exits(0).says("warning: blind spot");
    bed.run("violations").exits(1).says("stale");

    let stale = mark_time();
    let (_daemon, site) = crate::site::serving(&bed, "");
    let uncertain = |query: &str| {
        get(&format!("{site}/api/v1/access?user={EVE}{query}"), &[]).headers["atlas-audit-uncertain"] == "true"
    };
    assert!(uncertain(&format!("&at={stale}")));
    wait_until("a sure answer", || !uncertain(""));
}

#[test]
fn an_empty_answer_about_a_time_without_watching_is_a_failure() {
    let bed = TestBed::watching(acme(), "");
    let (before, access) = (mark_time(), |user: &str, at: &str| bed.run(&format!("access --user {user} --at {at}")));
    bed.configure("", "projects = [\"dev\"]", "");
    bed.poll();
    let during = mark_time();
    access(BOB, "now").exits(1).says("not watching prod");
    access(EVE, "now").exits(0);
    bed.poll_after(|org| org.grant_org(User, BOB, &[]));
    access(BOB, "now").exits(0);

    bed.configure("", "", "");
    bed.poll_after(|org| drop(org.add_project("new")));
    access(EVE, &during).exits(1).says("not watching prod at");
    access(EVE, &before).exits(0);
    access(EVE, "now").exits(0);
}
