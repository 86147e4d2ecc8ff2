//! Tests what a turn of the fast lane reads, reports and writes.

use super::prelude::*;
use crate::audit::Storage;
use crate::model::NoteKey;
use crate::rules::dormant_after::DormantAfter;
use crate::rules::forbid_open_network::ForbidOpenNetwork;

fn add_new_project(org: &mut Org) {
    org.add_project("new");
}

#[tokio::test(start_paused = true)]
async fn an_idle_turn_reads_the_members_and_the_feeds_and_writes_nothing() {
    let mut rig = Rig::watching(|_| {}).await;
    let commits_before = rig.storage.commits();

    assert_eq!(rig.fast_lane_turn().await, NO_EVENTS);
    assert_eq!(rig.fast_lane_error, None);
    assert_eq!(rig.storage.commits(), commits_before);

    assert_eq!(rig.request_count("orgs/acme/users"), 1);
    assert_eq!(rig.request_count("orgs/acme/apiKeys"), 1);
    assert_eq!(rig.request_count("*/events"), 3);
    assert_eq!(rig.request_count("*"), 5);
}

#[tokio::test(start_paused = true)]
async fn a_change_of_a_users_roles_is_found_without_a_feed_entry() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit_without_feed_entries(|org| org.grant("prod", User, BOB, OWNER)).await;
    assert_eq!(types_and_severities(&rig.fast_lane_turn().await), ["member.roles_changed critical"]);
}

#[tokio::test(start_paused = true)]
async fn rules_are_applied_after_a_change_and_not_in_an_idle_turn() {
    let mut rig = Rig::new(|_| {});
    rig.settings.policy.rules.forbid_open_network = Some(ForbidOpenNetwork);
    rig.settings.policy.rules.dormant_after = Some(DormantAfter(TimeDelta::days(30)));
    rig.poll().await;

    rig.edit(|org| org.set_network("prod", ANYWHERE, true)).await;
    assert_eq!(types(&rig.fast_lane_turn().await), ["network.added", "policy.violated"]);

    wait_seconds(31 * DAY).await;
    assert_eq!(rig.fast_lane_turn().await, NO_EVENTS);
    assert_eq!(column(&rig.poll().await, "/data/rule"), ["dormant_after"; 2]);
}

#[tokio::test(start_paused = true)]
async fn a_turn_returns_what_it_could_not_read_and_records_no_blind_spot() {
    let cases = [
        ("orgs/acme/users", Fault::unreadable(), "cannot read org_users of Acme: Atlas's reply is unreadable"),
        ("groups/dev/events", Fault::unreadable(), "cannot read activity of dev: Atlas's reply is unreadable"),
        ("orgs/acme/users", Fault::Delay(11), "Atlas did not answer within 10 seconds"),
    ];
    let mut rig = Rig::watching(|_| {}).await;
    let commits_before = rig.storage.commits();

    for (path, fault, expected_error) in cases {
        rig.inject(path, fault, 1);
        assert_eq!(rig.fast_lane_turn().await, NO_EVENTS);
        assert_eq!(rig.storage.commits(), commits_before);
        let error = rig.fast_lane_error.as_ref().expect(expected_error);
        assert!(error.starts_with(expected_error), "{error}");

        assert_eq!(rig.fast_lane_turn().await, NO_EVENTS);
        assert_eq!(rig.fast_lane_error, None);
        assert_eq!(rig.request_count("groups"), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn the_fast_lanes_error_is_stored_only_when_it_changes() {
    let mut rig = Rig::new(|_| {});
    for (error, total_commits) in [(None, 0), (Some("slow"), 1), (Some("slow"), 1), (None, 2)] {
        rig.auditor().note_fast_lane(error).await.unwrap();

        let notes = rig.storage.notes(&[NoteKey::FastLane]).await.unwrap();
        let stored_error: String = notes.into_values().collect();
        assert_eq!(stored_error, error.unwrap_or_default());
        assert_eq!(rig.storage.commits(), total_commits);
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_renamed_or_deleted_project_is_reported_without_reading_the_other_projects() {
    let changes: [(Edit, &str); 3] = [
        (add_new_project, "Project new appeared in Acme with no members"),
        (|org| org.rename_project("new", "old"), "Project new was renamed to old"),
        (|org| org.delete_project("old"), "Project old was deleted from Acme, or moved out of it"),
    ];
    let mut rig = Rig::watching(|_| {}).await;

    for (change, summary) in changes {
        rig.edit(change).await;
        let events = rig.fast_lane_turn().await;
        assert_eq!(summaries(&events), [summary]);
        assert_eq!(column(&events, "/data/actor/name"), ["admin@example.com"]);
        assert_eq!(rig.request_count("groups"), 1);
        assert_eq!(rig.request_count("groups/prod/users"), 0);

        assert_eq!(rig.fast_lane_turn().await, NO_EVENTS);
        assert_eq!(rig.request_count("groups"), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_search_for_projects_that_failed_or_timed_out_is_repeated_in_the_next_turn() {
    for (path, fault) in [("groups", Fault::unreadable()), ("groups/new/users", Fault::Delay(11))] {
        let mut rig = Rig::watching(|_| {}).await;
        rig.edit(add_new_project).await;
        rig.inject(path, fault, 1);

        assert_eq!(rig.fast_lane_turn().await, NO_EVENTS);
        assert_eq!(types_and_severities(&rig.fast_lane_turn().await), ["project.added info"], "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_project_that_cannot_be_read_is_reported_and_its_members_follow_as_gains() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit(|org| {
        org.add_project("new");
        org.grant("new", DatabaseUser, "app", &["atlasAdmin"]);
    })
    .await;
    rig.make_unreadable("groups/new/databaseUsers");

    let events = rig.fast_lane_turn().await;
    assert_eq!(summaries(&events), ["Project new appeared in Acme; its members could not be read yet"]);
    assert_eq!(rig.poll().await, NO_EVENTS);

    rig.clear_faults();
    assert_eq!(types_and_severities(&rig.poll().await), ["member.added critical"]);
}

#[tokio::test(start_paused = true)]
async fn a_feed_entry_is_reported_without_waiting_for_a_slow_listing() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit(|org| org.log("ROLE_MAPPING_CREATED", None, None)).await;
    rig.inject("orgs/acme/users", Fault::Delay(8), 1);

    let events = rig.fast_lane_turn().await;
    assert_eq!(events.len(), 1);
    assert_eq!(rig.seconds_until(&events[0]), 0);
}
