//! Tests the one-line summary of each event, and the order in which events are reported.

use crate::harness::*;

const BY_ADMIN: &str = " (by admin@example.com)";

/// Returns the summary of the only event that a change raises, without its actor.
#[track_caller]
fn summary_after(bed: &TestBed, change: impl FnOnce(&mut Org)) -> String {
    let events = bed.poll_after(change);
    assert_eq!(events.len(), 1, "{events:#?}");
    text(&events[0], "/summary").replace(BY_ADMIN, "")
}

#[test]
fn a_change_of_roles_names_the_roles_gained_and_lost() {
    let bed = TestBed::watching(acme(), "");
    let owner_and_read: &[&str] = &["GROUP_OWNER", "GROUP_READ_ONLY"];

    // Each step starts from the roles of the one before.
    for (roles, expected) in [
        (OWNER, "became Project Owner of prod, instead of Project Read Only"),
        (owner_and_read, "was given Project Read Only in prod"),
        (READ, "is no longer Project Owner of prod"),
        (owner_and_read, "became Project Owner of prod"),
        (OWNER, "lost Project Read Only in prod"),
        (READ, "now has Project Read Only in prod, instead of Project Owner"),
        (&[], "was removed from prod as Project Read Only; no other path remains"),
        (READ, "was added to prod as Project Read Only"),
    ] {
        let summary = summary_after(&bed, |org| org.grant("prod", User, BOB, roles));
        assert_eq!(summary, format!("{BOB} {expected}"));
    }
}

#[test]
fn a_database_user_is_added_with_roles_and_not_as_a_role() {
    let bed = TestBed::watching(acme(), "");
    let one_role: &[&str] = &["read@a"];
    let two_roles: &[&str] = &["read@a", "read@b"];

    for (roles, expected) in [
        (one_role, "was added to prod with the role read on a"),
        (two_roles, "was given read on b in prod"),
        (&[], "was removed from prod, where it had read on a and read on b"),
        (two_roles, "was added to prod with the roles read on a and read on b"),
    ] {
        let summary = summary_after(&bed, |org| org.grant("prod", DatabaseUser, "app", roles));
        assert!(summary.ends_with(&format!("app {expected}")), "{summary}");
    }
}

#[test]
fn a_team_is_named_with_the_access_that_it_gives() {
    let mut org = acme();
    org.grant_org(Team, "Idle", &["ORG_MEMBER"]);
    org.grant("dev", Team, "SRE", OWNER);
    org.age();
    let bed = TestBed::watching(org, "");

    for (team, is_member, expected) in [
        ("Idle", true, "joined team Idle"),
        ("Idle", false, "left team Idle"),
        ("SRE", true, "joined team SRE, which gives Project Owner in dev"),
        ("SRE", false, "left team SRE, which gave Project Owner in dev; no other path remains"),
    ] {
        let summary = summary_after(&bed, |org| org.set_team(team, BOB, is_member));
        assert_eq!(summary, format!("{BOB} {expected}"));
    }
}

#[test]
fn a_baseline_counts_each_person_and_each_open_invitation_once() {
    let mut org = acme();
    org.invite("prod", EVE, READ);
    org.invite("dev", EVE, READ);
    // Neither a declined invitation nor a key is counted.
    org.invite("dev", "no@example.com", READ);
    org.answer("no@example.com", false);
    org.grant("prod", Key, "robot", READ);
    org.age();

    let events = TestBed::new(org).poll();
    let summary = text(&events[0], "/summary");
    assert!(summary.starts_with("Now auditing 2 projects in Acme: 2 people, 1 open invitation ("), "{summary}");
}

#[test]
fn the_organization_is_reported_first_and_then_its_projects_by_name() {
    let bed = TestBed::watching(acme(), "");
    let events = bed.poll_after(|org| {
        org.set_network("dev", "198.51.100.0/24", true);
        org.grant("prod", User, BOB, OWNER);
        org.grant("dev", User, BOB, READ);
        org.grant_org(User, ADA, &["ORG_BILLING_ADMIN"]);
    });

    assert_eq!(types(&events), ["member.roles_changed", "member.added", "member.roles_changed", "network.added"]);
    assert_eq!(column(&events, "/data/project/name"), ["", "dev", "prod", "dev"]);
}

#[test]
fn a_team_that_was_deleted_is_still_named() {
    let mut org = acme();
    for team in ["DBA", "SRE", "Web"] {
        org.grant_org(Team, team, &["ORG_MEMBER"]);
    }
    org.set_team("SRE", BOB, true);
    org.age();
    let bed = TestBed::watching(org, "");

    let events = bed.poll_after(|org| org.grant_org(Team, "SRE", &[]));
    assert_eq!(column(&events, "/data/team/name"), ["SRE"]);
}

#[test]
fn a_new_secret_names_the_accounts_access_and_the_log_has_the_same_summary() {
    let mut org = acme();
    org.grant_org(Account, "robot", &["ORG_OWNER"]);
    org.age();
    let bed = TestBed::watching(org, "");

    bed.atlas.edit(|org| org.add_secret("robot"));
    let run = bed.run("poll").exits(0);

    let events = bed.new_events();
    let summary = text(&events[0], "/summary");
    assert!(summary.starts_with("Service account robot got another secret. It is Organization Owner of"), "{summary}");
    run.says(summary);
}
