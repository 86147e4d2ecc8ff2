//! Tests the fields and the wording of events about members.

use chrono::NaiveTime;

use super::prelude::*;

fn rename_user(org: &mut Org, old_name: &str, new_name: &str) {
    let user = org.members.remove(&(User, old_name.to_owned())).unwrap();
    org.members.insert((User, new_name.to_owned()), user);
}

/// Returns an existing user's row in a project's list of users, with a status and roles of the test's choice.
fn user_row(rig: &Rig, name: &str, status: &str, roles: &[&str]) -> Value {
    json!({"id": rig.member(User, name).id, "username": name, "orgMembershipStatus": status, "roles": roles})
}

#[tokio::test(start_paused = true)]
async fn only_a_rename_has_a_previous_name() {
    let mut rig = Rig::watching(|_| {}).await;
    let events = rig.poll_after(|org| rename_user(org, BOB, "rob@example.com")).await;
    assert_eq!(summaries(&events), ["bob@example.com is now rob@example.com in prod"]);
    assert_data(&events, "member.renamed", json!({"previous_name": BOB}));

    let events = rig.poll_after(|org| org.grant("dev", User, ADA, READ)).await;
    assert_data(&events, "member.roles_changed", json!({"previous_name": null}));
}

#[tokio::test(start_paused = true)]
async fn a_team_is_named_even_when_it_is_new_or_has_just_been_deleted() {
    let mut rig = Rig::watching(|org| org.grant_org(Team, "data", &["ORG_MEMBER"])).await;
    rig.edit(|org| org.grant("prod", Team, "sre", OWNER)).await;
    assert_eq!(summaries(&rig.fast_lane_turn().await), ["Team sre was added to prod as Project Owner"]);

    let events = rig.poll_after(|org| org.set_team("sre", BOB, true)).await;
    let data = json!({"team": {"name": "sre"}, "roles": {"before": [], "after": OWNER}, "gained": OWNER});
    assert_data(&events, "team.member_added", data);

    let events = rig.poll_after(|org| org.grant_org(Team, "sre", &[])).await;
    let data = json!({"team": {"name": "sre"}, "roles": {"before": OWNER, "after": []}, "gained": null});
    assert_data(&events, "team.member_removed", data);
    assert_data(&events, "member.removed", json!({"principal": {"name": "sre"}}));
}

#[tokio::test(start_paused = true)]
async fn the_fast_lane_reads_the_teams_only_to_name_one_that_it_does_not_know() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit_without_feed_entries(|org| org.grant_org(Team, "sre", &["ORG_MEMBER"])).await;
    rig.edit(|org| org.grant("prod", Team, "sre", READ)).await;
    assert_data(&rig.fast_lane_turn().await, "member.added", json!({"principal": {"name": "sre"}}));

    rig.edit(|org| org.grant("prod", Key, "robot", READ)).await;
    rig.fast_lane_turn().await;
    assert_eq!(rig.request_count("orgs/acme/teams"), 0);
}

#[tokio::test(start_paused = true)]
async fn deleting_a_service_account_causes_a_read_of_only_its_own_projects() {
    let mut rig = Rig::watching(|org| {
        org.grant("prod", Account, "robot", READ);
        org.grant("dev", Account, "other", READ);
    })
    .await;

    rig.edit(|org| org.grant_org(Account, "robot", &[])).await;
    assert_data(&rig.fast_lane_turn().await, "member.removed", json!({"project": {"name": "prod"}}));
    assert_eq!(rig.request_count("groups/dev/serviceAccounts"), 0);
}

#[tokio::test(start_paused = true)]
async fn joining_a_team_raises_no_event_if_teams_are_not_read() {
    let mut rig = Rig::new(|org| org.grant("prod", Team, "sre", OWNER));
    rig.select_sources(&[Source::ProjectUsers, Source::OrgUsers]);
    rig.poll().await;
    assert_eq!(rig.poll_after(|org| org.set_team("sre", BOB, true)).await, NO_EVENTS);
}

#[tokio::test(start_paused = true)]
async fn a_database_user_gains_the_roles_that_its_custom_role_inherits() {
    let mut rig = Rig::watching(|org| org.set_custom_role("prod", "almighty", &["atlasAdmin"])).await;
    let last_midnight = rig.now().date_naive().and_time(NaiveTime::MIN).and_utc();
    let expires_at = last_midnight + TimeDelta::days(3);
    rig.edit(|org| org.member(DatabaseUser, "app").expires = Some(expires_at)).await;

    let events = rig.poll_after(|org| org.grant("prod", DatabaseUser, "app", &["almighty"])).await;
    assert_eq!(types_and_severities(&events), ["member.added critical"]);
    let data = json!({"gained": ["almighty@admin", "atlasAdmin@admin"], "expires_at": expires_at});
    assert_data(&events, "member.added", data);
    assert!(summaries(&events)[0].ends_with(", which includes atlasAdmin"), "{:?}", summaries(&events));
}

#[tokio::test(start_paused = true)]
async fn a_new_secret_a_new_password_and_a_recreated_user_each_have_their_own_summary() {
    let mut rig = Rig::watching(|org| {
        org.grant("prod", Account, "robot", OWNER);
        org.grant("prod", DatabaseUser, "app", &["read@shop"]);
    })
    .await;

    let events = rig.poll_after(|org| org.add_secret("robot")).await;
    let summary = "Service account robot got another secret. \
                   It is Organization Member of organization Acme, and has Project Owner in prod";
    assert_eq!(summaries(&events), [summary]);

    let events = rig.poll_after(|org| org.update_database_user("prod", "app", |_| {})).await;
    let summary = "Database user app in prod probably has a new password: an update changed nothing that shows. \
                   It has read on shop";
    assert_eq!(summaries(&events), [summary]);

    rig.edit(|org| {
        org.grant("prod", DatabaseUser, "app", &[]);
        org.grant("prod", DatabaseUser, "app", &["read@shop"]);
    })
    .await;
    let summary = "Database user app in prod was deleted and made again, so whoever made it can sign in. \
                   It has read on shop";
    assert_eq!(summaries(&rig.poll().await), [summary]);

    // An update that visibly changes something else is not taken for a new password.
    rig.edit(|org| org.update_database_user("prod", "app", |user| user.description = Some("a note".into()))).await;
    assert_eq!(rig.poll().await, NO_EVENTS);
}

#[tokio::test(start_paused = true)]
async fn an_actor_that_is_an_api_key_has_its_description() {
    let mut rig = Rig::watching(|org| {
        org.member(Key, "aaaaaaaa").description = Some("backups".to_owned());
        org.member(Key, "bbbbbbbb").description = Some("terraform".to_owned());
    })
    .await;

    rig.edit(|org| {
        org.actor = "bbbbbbbb".into();
        org.grant("dev", User, BOB, READ);
    })
    .await;
    assert_data(&rig.poll().await, "member.added", json!({"actor": {"name": "bbbbbbbb", "description": "terraform"}}));
}

#[tokio::test(start_paused = true)]
async fn an_unknown_status_counts_as_access() {
    let mut rig = Rig::watching(|org| org.invite("dev", EVE, OWNER)).await;
    let rows = json!([user_row(&rig, ADA, "LOCKED", OWNER), user_row(&rig, EVE, "LOCKED", OWNER)]);
    rig.inject("groups/dev/users", Fault::page(rows, 2), ALWAYS);

    let expected = ["member.status_changed warning", "member.status_changed critical"];
    assert_eq!(types_and_severities(&rig.poll().await), expected);
}

/// Returns a text such as "member.removed direct".
fn type_and_path(event: &Value) -> String {
    let event_type = event["type"].as_str().unwrap();
    let path = event["data"]["via"]["kind"].as_str().unwrap_or("direct");
    format!("{event_type} {path}")
}

#[tokio::test(start_paused = true)]
async fn the_flattened_list_reports_only_changes_that_the_direct_list_does_not_show() {
    let changes: [(Edit, &[&str]); 7] = [
        (|org| org.grant("prod", User, BOB, &["GROUP_CLUSTER_MANAGER"]), &["member.roles_changed direct"]),
        (|org| org.grant("prod", User, BOB, &[]), &["member.removed direct"]),
        (|org| org.set_team("sre", BOB, true), &["member.roles_changed indirect"]),
        (|org| org.set_team("sre", EVE, false), &["member.roles_changed indirect"]),
        (|org| org.grant("prod", User, EVE, &[]), &["member.removed direct"]),
        (
            |org| {
                org.grant("prod", User, BOB, &[]);
                org.set_team("sre", BOB, true);
            },
            &["member.removed direct", "member.roles_changed indirect"],
        ),
        (
            |org| {
                org.grant("dev", User, EVE, &[]);
                org.set_team("sre", EVE, false);
            },
            &["member.removed direct", "member.roles_changed indirect"],
        ),
    ];

    for (index, (change, expected)) in changes.into_iter().enumerate() {
        let mut rig = Rig::new(|org| {
            org.grant("prod", Team, "sre", OWNER);
            org.grant("prod", User, EVE, READ);
            org.grant("dev", User, EVE, OWNER);
            org.set_team("sre", EVE, true);
        });
        // Without access to the organization's users, the audit reads Atlas's flattened lists instead.
        rig.permits[0] = rig.permit_for_projects(&["prod", "dev"]);
        rig.poll().await;

        let events = rig.poll_after(change).await;
        let reported: Vec<String> = events.iter().map(type_and_path).collect();
        assert_eq!(reported, expected, "change {index}");
    }
}

#[tokio::test(start_paused = true)]
async fn switching_to_a_flattened_list_that_omits_roles_reports_no_loss_of_them() {
    let mut rig = Rig::watching(|org| org.grant_org(User, EVE, &["ORG_OWNER"])).await;
    rig.inject("orgs/acme/users", Fault::status(401), ALWAYS);

    // Both lists have this path. The flattened one is read first, so it gets the fault.
    let rows = json!([user_row(&rig, ADA, "ACTIVE", OWNER), user_row(&rig, EVE, "ACTIVE", &[])]);
    rig.inject("groups/dev/users", Fault::page(rows, 2), 1);
    assert_eq!(rig.poll().await, NO_EVENTS);
}

#[tokio::test(start_paused = true)]
async fn leaving_the_organization_is_reported_as_leaving_a_team_for_a_member_but_not_for_an_invitee() {
    let mut rig = Rig::watching(|org| {
        org.grant("dev", Team, "sre", OWNER);
        org.invite("prod", EVE, READ);
        org.set_team("sre", BOB, true);
        org.set_team("sre", EVE, true);
    })
    .await;

    let events = rig.poll_after(|org| org.grant_org(User, BOB, &[])).await;
    assert_eq!(types(&events), ["team.member_removed", "member.removed"]);

    // One event is for the team's project, and one for the project that she was invited to.
    let events = rig.poll_after(|org| org.grant_org(User, EVE, &[])).await;
    assert_eq!(types(&events), ["invitation.revoked", "invitation.revoked"]);
    assert_data(&events[..1], "invitation.revoked", json!({"affected_projects": [{"name": "dev"}]}));
}

#[tokio::test(start_paused = true)]
async fn an_organization_role_affects_every_project_when_it_takes_effect_and_when_it_is_lost() {
    let mut rig = Rig::watching(|org| {
        org.grant("dev", Team, "sre", OWNER);
        org.invite("prod", EVE, READ);
        org.grant_org(User, EVE, &["ORG_READ_ONLY"]);
        org.set_team("sre", EVE, true);
    })
    .await;
    let both_projects = json!([{"name": "dev"}, {"name": "prod"}]);

    let events = rig.poll_after(|org| org.answer(EVE, true)).await;
    let data = json!({
        "affected_projects": both_projects,
        "paths": [{"name": "sre"}],
        "gained": ["GROUP_OWNER", "ORG_READ_ONLY"],
    });
    assert_data(&events[..1], "invitation.accepted", data);

    let events = rig.poll_after(|org| org.grant_org(User, EVE, &["ORG_MEMBER"])).await;
    assert_data(&events, "member.roles_changed", json!({"affected_projects": both_projects, "paths": null}));
}
