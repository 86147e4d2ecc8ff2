//! `still_has_access` is said only as far as fresh reads bear it out.

use super::rig::*;
use crate::model::Source;

fn bob_in_a_team(org: &mut Org) {
    org.grant("prod", Team, "sre", OWNER);
    org.set_team("sre", BOB, true);
}

#[tokio::test(start_paused = true)]
async fn each_way_in_needs_the_listings_that_show_it() {
    type Setup = fn(&mut Org);
    let reader: Setup = |org| org.grant_org(User, BOB, &["ORG_READ_ONLY"]);
    let cases: [(Setup, &str, Option<bool>); 11] = [
        (|_| {}, "", Some(false)),
        (|_| {}, "groups/prod/teams", None),
        (|_| {}, "orgs/acme/users", None),
        (|_| {}, "groups/prod/apiKeys", Some(false)),
        (bob_in_a_team, "", Some(true)),
        (bob_in_a_team, "groups/prod/teams", None),
        (bob_in_a_team, "orgs/acme/users", None),
        (reader, "groups/prod/teams", Some(true)),
        (|org| org.grant_org(User, BOB, &["ORG_OF_THE_FUTURE"]), "", None),
        (|org| org.grant_org(User, ADA, &["ORG_OF_THE_FUTURE"]), "", Some(false)),
        (|org| org.grant("prod", Account, BOB, OWNER), "", Some(false)),
    ];
    for (number, (setup, blind, expected)) in cases.into_iter().enumerate() {
        let mut rig = Rig::watching(setup).await;
        rig.fault(blind, Fault::garbage(), ALWAYS);
        let events = rig.after(|org| org.grant("prod", User, BOB, &[])).await;
        assert_eq!(gist(&events), ["member.removed info"]);
        assert!(summaries(&events)[0].starts_with("bob@example.com was removed from prod as Project Read Only"));
        assert_eq!(events[0]["data"]["still_has_access"], json!(expected), "case {number}");
    }
}

#[tokio::test(start_paused = true)]
async fn whoever_has_left_the_organization_can_only_be_in_a_legacy_invitation() {
    for (blind, expected) in [("groups/prod/teams", Some(false)), ("groups/prod/invites", None)] {
        let mut rig = Rig::watching(|_| {}).await;
        rig.fault(blind, Fault::garbage(), ALWAYS);
        let events = rig.after(|org| org.grant_org(User, BOB, &[])).await;
        assert_data(&events, "member.removed", json!({"still_has_access": expected}));
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_is_said_where_teams_are_not_read() {
    let mut rig = Rig::new(bob_in_a_team);
    rig.configure(|watch| watch.sources = Some(vec![Source::ProjectUsers, Source::OrgUsers]));
    rig.poll().await;
    let events = rig.after(|org| org.grant("prod", User, BOB, &[])).await;
    assert_data(&events, "member.removed", json!({"still_has_access": null}));
}

#[tokio::test(start_paused = true)]
async fn an_account_is_followed_by_its_id() {
    let mut rig = Rig::watching(|org| {
        org.grant("prod", Account, "robot", OWNER);
        org.grant_org(Account, "robot", &["ORG_READ_ONLY"]);
    })
    .await;
    let events = rig.after(|org| org.grant("prod", Account, "robot", &[])).await;
    assert_data(
        &events,
        "member.removed",
        json!({"still_has_access": true, "remaining_paths": [{"name": "ORG_READ_ONLY"}]}),
    );
}
