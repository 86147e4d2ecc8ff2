//! The filters of webhooks and of `events` keep what concerns a project or a person indirectly, as through a team.

use crate::harness::*;

const PROD_ONLY: &str = "projects = [\"prod\"]";

/// Returns a test bed in which the team SRE owns prod, and whose webhook gets `filter` after the first poll.
fn with_team(filter: &str) -> TestBed {
    let mut org = acme();
    org.grant("prod", Team, "SRE", OWNER);
    org.age();
    let bed = TestBed::watching(org, "");
    bed.configure("", "", filter);
    bed
}

fn types_of_events_about(bed: &TestBed, user: &str) -> Vec<String> {
    types(&bed.rows(&format!("events --user {user}"))).into_iter().map(str::to_owned).collect()
}

#[test]
fn a_project_gets_the_warning_and_the_expiry_of_an_invitation_that_reaches_it_through_a_team() {
    let bed = with_team(PROD_ONLY);
    let events = bed.poll_after(|org| {
        org.invite("dev", EVE, READ);
        org.set_team("SRE", EVE, true);
    });
    assert_eq!(types(&events), ["team.member_added"]);

    assert_eq!(types(&bed.poll_after(|org| org.clock = TimeDelta::days(25))), ["invitation.expiring"]);
    assert_eq!(types(&bed.poll_after(|org| org.clock = TimeDelta::days(31))), ["invitation.expired"]);
}

/// Lets Bob join a team and leave it again. With `names_team`, the feed's entries say which team it was.
fn visit_team(org: &mut Org, team: &str, names_team: bool) {
    let team_id = org.member(Team, team).id.clone();
    for is_member in [true, false] {
        org.set_team(team, BOB, is_member);
        if names_team {
            org.feed.last_mut().unwrap().0["teamId"] = json!(team_id);
        }
    }
}

#[test]
fn a_project_hears_of_a_brief_membership_of_a_team_that_may_be_its_own() {
    let bed = with_team(PROD_ONLY);
    bed.expect_one("access.transient", |org| visit_team(org, "SRE", false));

    let bed = with_team(PROD_ONLY);
    let event = bed.expect_one("access.transient", |org| visit_team(org, "SRE", true));
    assert_eq!(data_column(&event, "affected_projects", "/name"), ["prod"]);

    let bed = with_team("projects = [\"dev\"]");
    assert_eq!(types(&bed.poll_after(|org| visit_team(org, "SRE", true))), NONE);
}

#[test]
fn an_events_filter_lets_through_a_new_project_that_comes_with_what_it_asks_for() {
    let invitee: fn(&mut Org) = |org| org.invite("new", EVE, OWNER);
    let member: fn(&mut Org) = |org| org.grant("new", User, BOB, READ);
    let open_network: fn(&mut Org) = |org| org.set_network("new", "0.0.0.0/0", true);

    for (filter, content, is_wanted) in [
        (r#"["invitation.*", "member.*"]"#, invitee, true),
        (r#"["member.added"]"#, member, true),
        (r#"["network.*"]"#, open_network, true),
        (r#"["invitation.*", "network.*"]"#, member, false),
    ] {
        let bed = with_team(&format!("events = {filter}"));
        let events = bed.poll_after(|org| {
            org.add_project("new");
            content(org);
        });
        assert_eq!(types(&events).contains(&"project.added"), is_wanted, "{filter}");
    }
}

#[test]
fn a_persons_events_include_those_of_a_team_while_they_were_in_it() {
    let bed = with_team("");
    bed.poll_after(|org| org.grant("dev", Team, "SRE", READ));
    bed.poll_after(|org| org.set_team("SRE", BOB, true));
    let promotion = bed.expect_one("member.roles_changed", |org| org.grant("dev", Team, "SRE", OWNER));
    bed.poll_after(|org| org.set_team("SRE", BOB, false));
    bed.poll_after(|org| org.grant("dev", Team, "SRE", &[]));

    assert_eq!(types_of_events_about(&bed, BOB), ["team.member_added", "member.roles_changed", "team.member_removed"]);
    assert_eq!(bed.rows("events --user BOB@example.com --type member.*"), [promotion]);
    assert_eq!(types_of_events_about(&bed, ADA), NONE);
}

#[test]
fn a_persons_events_include_the_projects_and_custom_roles_that_they_had() {
    let bed = with_team("");
    bed.poll_after(|org| {
        org.add_project("new");
        org.grant("new", User, ADA, OWNER);
        org.set_custom_role("prod", "reporting", &["read"]);
        org.grant("prod", DatabaseUser, "app", &["reporting"]);
    });
    bed.expect_one("role.changed", |org| org.set_custom_role("prod", "reporting", &["readWrite"]));
    assert_eq!(types_of_events_about(&bed, "app"), ["member.added", "role.changed", "role.changed"]);

    bed.poll_after(|org| org.delete_project("new"));
    assert_eq!(types_of_events_about(&bed, ADA), ["project.added", "project.removed"]);
    assert_eq!(types_of_events_about(&bed, BOB), NONE);

    bed.poll_after(|org| org.grant("dev", Team, "SRE", READ));
    bed.poll_after(|org| org.set_team("SRE", BOB, true));
    bed.poll_after(|org| org.delete_project("dev"));
    assert_eq!(types_of_events_about(&bed, BOB), ["team.member_added", "project.removed"]);
}

#[test]
fn following_a_persons_events_includes_a_team_that_they_join_meanwhile() {
    let bed = with_team("");
    let follower = bed.spawn(&mut bed.command(&format!("events --follow --format jsonl --user {BOB}")));
    bed.poll_after(|org| org.set_team("SRE", BOB, true));
    follower.wait_for("team.member_added");

    bed.poll_after(|org| org.grant("dev", Team, "SRE", OWNER));
    follower.wait_for("\"member.added\"");
}

#[test]
fn events_warns_if_the_period_starts_before_the_history() {
    let bed = with_team("");
    assert!(bed.run("events --since 7d").exits(0).err.contains("warning: the history starts at"));
    bed.run(&format!("events --since {}", mark_time())).exits(0).does_not_say("warning: the history");
}
