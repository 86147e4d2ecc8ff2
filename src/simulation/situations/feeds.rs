//! Tests the changes that only a feed shows, and what becomes of feed entries that are late or early.

use super::prelude::*;

#[tokio::test(start_paused = true)]
async fn an_invitation_that_no_readable_list_shows_is_reported_from_the_feed() {
    // Only an Organization Owner may read the legacy invitations, and only that list has the roles.
    for (permit, roles) in [(Permit::OrgReadOnly, json!(null)), (Permit::OrgOwner, json!({"after": OWNER}))] {
        let mut rig = Rig::new(|_| {});
        rig.permits[0] = permit;
        rig.poll().await;

        rig.edit(|org| {
            org.invite("prod", EVE, OWNER);
            org.member(User, EVE).legacy = true;
        })
        .await;

        let data = json!({"project": {"name": "prod"}, "status": {"before": null, "after": "pending"}, "roles": roles});
        assert_data(&rig.fast_lane_turn().await, "invitation.created", data);
        assert_eq!(rig.poll_times(3).await, NO_EVENTS);
    }
}

#[tokio::test(start_paused = true)]
async fn a_changed_setting_is_reported_once_and_from_the_feed_alone_if_the_settings_cannot_be_read() {
    for (can_read_settings, new_value) in [(true, json!(false)), (false, json!(null))] {
        let mut rig = Rig::watching(|_| {}).await;
        if !can_read_settings {
            rig.make_unreadable("orgs/acme/settings");
        }
        rig.poll().await;

        rig.edit(|org| org.set_setting("multiFactorAuthRequired", false)).await;
        let events = rig.fast_lane_turn().await;
        assert_eq!(types_and_severities(&events), ["setting.changed critical"], "{can_read_settings}");
        assert_data(&events, "setting.changed", json!({"setting": {"after": new_value}, "detail": null}));
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_to_a_keys_access_list_names_the_key_and_the_network() {
    let mut rig = Rig::watching(|org| org.grant("prod", Key, "robot", READ)).await;
    let events = rig.poll_after(|org| org.set_access_list(Key, "robot", ANYWHERE, true)).await;
    assert_eq!(types_and_severities(&events), ["setting.changed critical"]);
    assert_data(&events, "setting.changed", json!({"detail": "robot, 0.0.0.0/0"}));
}

#[tokio::test(start_paused = true)]
async fn a_late_feed_entry_is_matched_with_its_change_and_not_taken_for_a_new_password() {
    let mut rig = Rig::watching(|org| org.grant("prod", DatabaseUser, "app", &["read"])).await;
    let feed_delay = Some(TimeDelta::seconds(200));
    for role in ["readWrite", "read"] {
        rig.edit_with_feed_delay(feed_delay, |org| org.grant("prod", DatabaseUser, "app", &[role])).await;
        assert_data(&rig.poll().await, "member.roles_changed", json!({"actor": null}));
        assert_eq!(rig.poll_times(2).await, NO_EVENTS);
    }
    assert_eq!(rig.poll_times(3).await, NO_EVENTS);

    let events = rig.poll_after(|org| org.update_database_user("prod", "app", |_| {})).await;
    assert_eq!(types_and_severities(&events), ["member.credential_changed warning"]);
}

#[tokio::test(start_paused = true)]
async fn changes_before_a_first_read_are_not_reported_except_a_new_password_on_a_watched_feed() {
    use Source::{Activity, DatabaseUsers, ProjectUsers};
    let cases: [(Source, &[&str]); 2] =
        [(DatabaseUsers, &[]), (Activity, &["audit.baseline info", "member.credential_changed warning"])];

    for (source_read_all_along, expected) in cases {
        let mut rig = Rig::new(|org| org.grant("prod", DatabaseUser, "app", &["read"]));
        rig.select_sources(&[ProjectUsers, source_read_all_along]);
        rig.poll().await;

        rig.edit(|org| {
            org.grant("prod", DatabaseUser, "visitor", READ);
            org.grant("prod", DatabaseUser, "visitor", &[]);
            org.update_database_user("prod", "app", |_| {});
        })
        .await;

        rig.select_sources(&[ProjectUsers, Activity, DatabaseUsers]);
        assert_eq!(types_and_severities(&rig.poll_times(3).await), expected, "{source_read_all_along}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_single_empty_reply_that_contradicts_the_feed_is_not_trusted() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit(|org| org.grant("prod", DatabaseUser, "app", &["read"])).await;
    wait_seconds(300).await;

    rig.inject("groups/prod/databaseUsers", Fault::empty_page(), 1);
    rig.inject_from_second_request("groups/prod/databaseUsers", Fault::unreadable());
    assert_eq!(rig.poll().await, NO_EVENTS);

    rig.clear_faults();
    assert_eq!(types_and_severities(&rig.poll().await), ["member.added warning"]);
}

#[tokio::test(start_paused = true)]
async fn a_feed_that_was_read_before_the_listing_gives_no_actor_except_for_a_new_project() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit(|org| org.grant("prod", DatabaseUser, "app", &["read"])).await;
    rig.inject_from_second_request("groups/prod/events", Fault::unreadable());
    assert_data(&rig.fast_lane_turn().await, "member.added", json!({"actor": null}));

    // A project is created only once, so no later entry could name another actor.
    rig.edit(|org| {
        org.add_project("new");
    })
    .await;
    rig.inject_from_second_request("orgs/acme/events", Fault::unreadable());
    assert_data(&rig.fast_lane_turn().await, "project.added", json!({"actor": {"name": "admin@example.com"}}));
}
