//! The one line that a person reads, and the order in which the lines come.

use crate::harness::*;

const BY_ADMIN: &str = " (by admin@example.com)";

/// The summary of the only event that a change raises, without its actor.
#[track_caller]
fn summary(bed: &TestBed, change: impl FnOnce(&mut Org)) -> String {
    let events = bed.poll_after(change);
    assert_eq!(events.len(), 1, "{events:#?}");
    text(&events[0], "/summary").replace(BY_ADMIN, "")
}

#[test]
fn a_change_of_roles_says_what_came_and_what_went() {
    let bed = TestBed::watching(acme(), "");
    for (roles, expected) in [
        (&["GROUP_OWNER"][..], "became Project Owner of prod, instead of Project Read Only"),
        (&["GROUP_OWNER", "GROUP_READ_ONLY"], "was given Project Read Only in prod"),
        (&["GROUP_READ_ONLY"], "is no longer Project Owner of prod"),
        (&["GROUP_OWNER", "GROUP_READ_ONLY"], "became Project Owner of prod"),
        (&["GROUP_OWNER"], "lost Project Read Only in prod"),
        (&["GROUP_READ_ONLY"], "now has Project Read Only in prod, instead of Project Owner"),
        (&[], "was removed from prod as Project Read Only; no other path remains"),
        (&["GROUP_READ_ONLY"], "was added to prod as Project Read Only"),
    ] {
        assert_eq!(summary(&bed, |org| org.grant("prod", User, BOB, roles)), format!("{BOB} {expected}"));
    }
}

#[test]
fn a_database_user_has_roles_and_is_none() {
    let bed = TestBed::watching(acme(), "");
    for (roles, expected) in [
        (&["read@a"][..], "was added to prod with the role read on a"),
        (&["read@a", "read@b"], "was given read on b in prod"),
        (&[], "was removed from prod, where it had read on a and read on b"),
        (&["read@a", "read@b"], "was added to prod with the roles read on a and read on b"),
    ] {
        let line = summary(&bed, |org| org.grant("prod", DatabaseUser, "app", roles));
        assert!(line.ends_with(&format!("app {expected}")), "{line}");
    }
}

#[test]
fn a_team_is_named_with_what_it_gives() {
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
        assert_eq!(summary(&bed, |org| org.set_team(team, BOB, is_member)), format!("{BOB} {expected}"));
    }
}

#[test]
fn a_baseline_counts_each_person_and_each_open_invitation_once() {
    let mut org = acme();
    ["prod", "dev"].into_iter().for_each(|project| org.invite(project, EVE, READ));
    org.invite("dev", "no@example.com", READ);
    org.answer("no@example.com", false);
    org.grant("prod", Key, "robot", READ);
    org.age();
    let events = TestBed::new(org).poll();
    let line = text(&events[0], "/summary");
    assert!(line.starts_with("Now auditing 2 projects in Acme: 2 people, 1 open invitation ("), "{line}");
}

#[test]
fn the_organization_is_told_before_its_projects_and_those_by_name() {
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
    ["DBA", "SRE", "Web"].into_iter().for_each(|team| org.grant_org(Team, team, &["ORG_MEMBER"]));
    org.set_team("SRE", BOB, true);
    org.age();
    let events = TestBed::watching(org, "").poll_after(|org| org.grant_org(Team, "SRE", &[]));
    assert_eq!(column(&events, "/data/team/name"), ["SRE"]);
}

#[test]
fn a_new_secret_names_what_it_opens_and_the_log_has_the_same_line() {
    let mut org = acme();
    org.grant_org(Account, "robot", &["ORG_OWNER"]);
    org.age();
    let bed = TestBed::watching(org, "");
    bed.atlas.edit(|org| org.add_secret("robot"));
    let (run, events) = (bed.run("poll").exits(0), bed.new_events());
    let line = text(&events[0], "/summary");
    assert!(line.starts_with("Service account robot got another secret. It is Organization Owner of"), "{line}");
    run.says(line);
}
