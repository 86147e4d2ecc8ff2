//! Tests that `still_has_access` is set only as far as fresh reads support it.

use super::prelude::*;

fn put_bob_in_a_team(org: &mut Org) {
    org.grant("prod", Team, "sre", OWNER);
    org.set_team("sre", BOB, true);
}

/// Removes Bob from prod while `unreadable_path` fails, and returns the event's `still_has_access`.
async fn bob_still_has_access(prepare: Edit, unreadable_path: Option<&str>) -> Value {
    let mut rig = Rig::watching(prepare).await;
    if let Some(path) = unreadable_path {
        rig.make_unreadable(path);
    }

    let events = rig.poll_after(|org| org.grant("prod", User, BOB, &[])).await;
    assert_eq!(types_and_severities(&events), ["member.removed info"]);
    assert!(summaries(&events)[0].starts_with("bob@example.com was removed from prod as Project Read Only"));
    events[0]["data"]["still_has_access"].clone()
}

#[tokio::test(start_paused = true)]
async fn saying_that_no_access_remains_needs_every_listing_that_could_show_some() {
    assert_eq!(bob_still_has_access(|_| {}, None).await, false);
    assert_eq!(bob_still_has_access(|_| {}, Some("groups/prod/teams")).await, Value::Null);
    assert_eq!(bob_still_has_access(|_| {}, Some("orgs/acme/users")).await, Value::Null);
    assert_eq!(bob_still_has_access(|_| {}, Some("groups/prod/apiKeys")).await, false);
}

#[tokio::test(start_paused = true)]
async fn remaining_access_through_a_team_needs_the_teams_and_the_organizations_users() {
    assert_eq!(bob_still_has_access(put_bob_in_a_team, None).await, true);
    assert_eq!(bob_still_has_access(put_bob_in_a_team, Some("groups/prod/teams")).await, Value::Null);
    assert_eq!(bob_still_has_access(put_bob_in_a_team, Some("orgs/acme/users")).await, Value::Null);
}

#[tokio::test(start_paused = true)]
async fn remaining_access_through_an_organization_role_does_not_need_the_teams() {
    let prepare: Edit = |org| org.grant_org(User, BOB, &["ORG_READ_ONLY"]);
    assert_eq!(bob_still_has_access(prepare, Some("groups/prod/teams")).await, true);
}

#[tokio::test(start_paused = true)]
async fn an_unknown_organization_role_makes_only_its_holders_access_uncertain() {
    assert_eq!(bob_still_has_access(|org| org.grant_org(User, BOB, &["ORG_OF_THE_FUTURE"]), None).await, Value::Null);
    assert_eq!(bob_still_has_access(|org| org.grant_org(User, ADA, &["ORG_OF_THE_FUTURE"]), None).await, false);
}

#[tokio::test(start_paused = true)]
async fn a_service_account_with_a_users_name_is_not_that_users_access() {
    assert_eq!(bob_still_has_access(|org| org.grant("prod", Account, BOB, OWNER), None).await, false);
}

#[tokio::test(start_paused = true)]
async fn someone_who_left_the_organization_can_have_access_only_through_a_legacy_invitation() {
    for (unreadable_path, expected) in [("groups/prod/teams", json!(false)), ("groups/prod/invites", Value::Null)] {
        let mut rig = Rig::watching(|_| {}).await;
        rig.make_unreadable(unreadable_path);

        let events = rig.poll_after(|org| org.grant_org(User, BOB, &[])).await;
        assert_data(&events, "member.removed", json!({"still_has_access": expected}));
    }
}

#[tokio::test(start_paused = true)]
async fn remaining_access_is_unknown_if_teams_are_not_read() {
    let mut rig = Rig::new(put_bob_in_a_team);
    rig.select_sources(&[Source::ProjectUsers, Source::OrgUsers]);
    rig.poll().await;

    let events = rig.poll_after(|org| org.grant("prod", User, BOB, &[])).await;
    assert_data(&events, "member.removed", json!({"still_has_access": null}));
}

#[tokio::test(start_paused = true)]
async fn a_service_accounts_remaining_access_is_found_by_its_id() {
    let mut rig = Rig::watching(|org| {
        org.grant("prod", Account, "robot", OWNER);
        org.grant_org(Account, "robot", &["ORG_READ_ONLY"]);
    })
    .await;

    let events = rig.poll_after(|org| org.grant("prod", Account, "robot", &[])).await;
    let data = json!({"still_has_access": true, "remaining_paths": [{"name": "ORG_READ_ONLY"}]});
    assert_data(&events, "member.removed", data);
}
