//! Tests which replies are confirmed by a second read, and what a failed read means.

use super::prelude::*;
use crate::rules::forbid_unrestricted_credentials::ForbidUnrestrictedCredentials;
use crate::settings::Purpose;

const KEYS: &str = "orgs/acme/apiKeys";
const KEY_ACCESS_LISTS: &str = "orgs/acme/apiKeys/*/accessList";
const SETTINGS: &str = "orgs/acme/settings";

/// Adds an API key that only its own access list restricts to the office.
fn add_restricted_key(org: &mut Org, name: &str) {
    org.grant("prod", Key, name, OWNER);
    org.set_access_list(Key, name, OFFICE, true);
    org.settings["apiAccessListRequired"] = false.into();
}

fn add_robot_key(org: &mut Org) {
    add_restricted_key(org, "robot");
}

/// Polls, and counts the requests whose path matches `glob`.
async fn requests_in_next_poll(rig: &mut Rig, glob: &str) -> usize {
    rig.poll().await;
    rig.request_count(glob)
}

/// Counts the reads of a key's access list in a poll in which the first read has `fault`.
async fn access_list_reads(prepare: Edit, fault: Fault) -> usize {
    let mut rig = Rig::watching(prepare).await;
    rig.inject(KEY_ACCESS_LISTS, fault, 1);
    assert_eq!(rig.poll().await, NO_EVENTS);
    rig.request_count(KEY_ACCESS_LISTS)
}

#[tokio::test(start_paused = true)]
async fn an_access_list_is_read_again_if_it_is_short_or_newly_empty() {
    let add_key_with_empty_list: Edit = |org| {
        add_robot_key(org);
        org.set_access_list(Key, "robot", OFFICE, false);
    };
    let short_page = Fault::page(json!([{"cidrBlock": OFFICE}]), 3);

    assert_eq!(access_list_reads(add_robot_key, Fault::none()).await, 1);
    assert_eq!(access_list_reads(add_key_with_empty_list, Fault::none()).await, 1);
    assert_eq!(access_list_reads(add_robot_key, Fault::empty_page()).await, 2);
    assert_eq!(access_list_reads(add_robot_key, short_page).await, 2);
}

/// Counts the reads of the list of keys in a poll in which every read has `fault`. Two sources need that list.
async fn key_list_reads(prepare: Edit, fault: Fault) -> usize {
    let mut rig = Rig::watching(prepare).await;
    rig.select_sources(&[Source::ApiKeys, Source::CredentialAccessLists]);
    rig.inject(KEYS, fault, ALWAYS);
    requests_in_next_poll(&mut rig, KEYS).await
}

#[tokio::test(start_paused = true)]
async fn the_list_of_keys_is_read_again_for_both_of_its_sources_if_it_is_short_or_newly_empty() {
    let short_page = Fault::page(json!([]), 3);

    assert_eq!(key_list_reads(add_robot_key, Fault::none()).await, 2);
    assert_eq!(key_list_reads(|_| {}, Fault::none()).await, 2);
    assert_eq!(key_list_reads(add_robot_key, Fault::empty_page()).await, 4);
    assert_eq!(key_list_reads(|_| {}, short_page).await, 4);
}

#[tokio::test(start_paused = true)]
async fn a_404_for_the_access_list_of_a_just_deleted_key_is_not_a_failure() {
    for (status, is_complete) in [(404, true), (400, false)] {
        let mut rig = Rig::watching(add_robot_key).await;
        rig.inject(KEY_ACCESS_LISTS, Fault::status(status), ALWAYS);
        rig.poll().await;
        assert_eq!(rig.stats.is_complete(), is_complete, "{status}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_feed_entry_causes_a_read_of_the_access_list_that_it_names_in_one_turn_only() {
    let mut rig = Rig::new(|org| {
        add_restricted_key(org, "one");
        add_restricted_key(org, "two");
    });
    rig.settings.policy.rules.forbid_unrestricted_credentials = Some(ForbidUnrestrictedCredentials);
    assert_eq!(types_and_severities(&rig.poll().await), ["audit.baseline info"]);
    let other_keys_list = KEY_ACCESS_LISTS.replace('*', &rig.member(Key, "two").id);

    // The list has become empty, which a second read confirms.
    rig.edit(|org| org.set_access_list(Key, "one", OFFICE, false)).await;
    assert_data(&rig.fast_lane_turn().await, "policy.violated", json!({"principal": {"name": "one"}}));
    assert_eq!(rig.request_count(KEY_ACCESS_LISTS), 2);
    assert_eq!(rig.request_count(&other_keys_list), 0);

    assert_eq!(rig.fast_lane_turn().await, NO_EVENTS);
    assert_eq!(rig.request_count(KEY_ACCESS_LISTS), 0);

    // An empty reply agrees with the stored list, but it contradicts the feed, so the list is read again.
    rig.edit(|org| org.set_access_list(Key, "one", OFFICE, true)).await;
    rig.inject(KEY_ACCESS_LISTS, Fault::empty_page(), 1);
    assert_data(&rig.fast_lane_turn().await, "policy.resolved", json!({"resolution": "fixed"}));
}

#[tokio::test(start_paused = true)]
async fn a_grant_to_staff_causes_a_read_of_that_projects_clusters_in_one_turn_only() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit(|org| org.grant_staff_access("prod", TimeDelta::days(1))).await;

    rig.fast_lane_turn().await;
    assert!(rig.request_count("groups/prod/clusters") > 0);
    assert_eq!(rig.request_count("groups/dev/clusters"), 0);

    rig.fast_lane_turn().await;
    assert_eq!(rig.request_count("groups/prod/clusters"), 0);
    assert_eq!(rig.request_count("groups/dev/clusters"), 0);
}

#[tokio::test(start_paused = true)]
async fn an_empty_reply_is_read_again_only_if_something_contradicts_it() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.poll().await;
    assert_eq!(rig.request_count("groups/prod/users"), 1);
    assert_eq!(rig.request_count("groups/prod/databaseUsers"), 1);

    // The feed shows a user that the reply lacks.
    rig.edit(|org| org.grant("prod", DatabaseUser, "app", &["read"])).await;
    rig.inject("groups/prod/databaseUsers", Fault::empty_page(), 1);
    assert_eq!(types_and_severities(&rig.fast_lane_turn().await), ["member.added warning"]);
    assert_eq!(rig.request_count("groups/prod/databaseUsers"), 2);

    // The same happens in a new project.
    rig.inject("groups/new/databaseUsers", Fault::empty_page(), 1);
    rig.edit(|org| {
        org.add_project("new");
        org.grant("new", DatabaseUser, "etl", &["read"]);
    })
    .await;
    assert_data(&rig.poll().await, "project.added", json!({"members": [{"principal": {"name": "etl"}}]}));

    // A reply that agrees with the feed is read once.
    rig.poll_after(|org| org.grant("dev", User, BOB, READ)).await;
    assert_eq!(rig.request_count("groups/dev/users"), 1);
}

/// Has one listing of prod end in `fault` after `delay_seconds`, and returns whether another that takes 11 seconds
/// times out.
async fn slow_listing_times_out(delay_seconds: u64, fault: Fault) -> bool {
    let mut rig = Rig::watching(|_| {}).await;
    rig.inject("groups/prod/teams", Fault::Delay(delay_seconds), ALWAYS);
    rig.inject("groups/prod/teams", fault, ALWAYS);
    rig.inject("groups/prod/accessList", Fault::Delay(11), ALWAYS);
    rig.poll().await;

    let timeout = "cannot read network_access of prod: Atlas did not answer in time. The next poll tries again";
    rig.stats.problems().iter().any(|problem| problem == timeout)
}

#[tokio::test(start_paused = true)]
async fn once_a_listing_has_stalled_the_others_of_its_project_get_ten_seconds() {
    assert!(slow_listing_times_out(9, Fault::unreadable()).await);

    // A quicker failure, a denial, a rate limit and a slow success do not count as stalls.
    assert!(!slow_listing_times_out(7, Fault::unreadable()).await);
    assert!(!slow_listing_times_out(9, Fault::status(401)).await);
    assert!(!slow_listing_times_out(9, Fault::status(429)).await);
    assert!(!slow_listing_times_out(9, Fault::none()).await);
}

/// Returns whether a poll counts as complete if `path` answers with `status`, `seconds` after the last good read.
async fn poll_is_complete(path: &str, status: u16, seconds: u64) -> bool {
    let mut rig = Rig::watching(|_| {}).await;
    rig.inject(path, Fault::status(status), ALWAYS);
    wait_seconds(seconds).await;
    rig.poll_now().await;
    rig.stats.is_complete()
}

#[tokio::test(start_paused = true)]
async fn only_the_settings_may_be_rate_limited_without_a_failure_and_only_for_15_minutes() {
    assert!(poll_is_complete(SETTINGS, 429, 890).await);

    assert!(!poll_is_complete(SETTINGS, 429, 900).await);
    assert!(!poll_is_complete(SETTINGS, 400, 60).await);
    assert!(!poll_is_complete("orgs/acme/teams", 429, 60).await);
}

#[tokio::test(start_paused = true)]
async fn polls_in_quick_succession_read_the_settings_twice_a_minute() {
    let mut rig = Rig::watching(|_| {}).await;
    for (seconds_between_polls, expected_requests) in [(10, 1), (10, 0), (45, 1), (1, 0)] {
        wait_seconds(seconds_between_polls).await;
        rig.poll_now().await;
        assert_eq!(rig.request_count(SETTINGS), expected_requests, "{seconds_between_polls}");
    }
}

/// Polls, asserts that nothing counts as a failure, and counts the requests for prod's legacy invitations.
async fn gap_requests_in_next_poll(rig: &mut Rig) -> usize {
    let request_count = requests_in_next_poll(rig, "groups/prod/invites").await;
    assert!(rig.stats.is_complete());
    request_count
}

#[tokio::test(start_paused = true)]
async fn a_gap_is_retried_after_an_hour_or_on_request_or_if_the_last_try_had_no_clear_answer() {
    // This credential may not read the legacy invitations.
    let mut rig = Rig::new(|_| {});
    rig.permits = vec![Permit::OrgReadOnly];
    assert_eq!(gap_requests_in_next_poll(&mut rig).await, 1);
    assert_eq!(gap_requests_in_next_poll(&mut rig).await, 0);

    rig.auditor().retry_gaps();
    assert_eq!(gap_requests_in_next_poll(&mut rig).await, 1);
    assert_eq!(gap_requests_in_next_poll(&mut rig).await, 0);

    wait_seconds(HOUR).await;
    rig.inject("groups/prod/invites", Fault::unreadable(), 1);
    assert_eq!(gap_requests_in_next_poll(&mut rig).await, 1);
    assert_eq!(gap_requests_in_next_poll(&mut rig).await, 1);
    assert_eq!(gap_requests_in_next_poll(&mut rig).await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_410_for_the_legacy_invitations_narrows_the_audit() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.inject("groups/*/invites", Fault::status(410), ALWAYS);
    assert_eq!(types_and_severities(&rig.poll().await), ["audit.narrowed info"]);
    assert!(rig.stats.is_complete());
}

#[tokio::test(start_paused = true)]
async fn a_410_for_another_source_is_a_failure() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.inject("groups/*/teams", Fault::status(410), ALWAYS);
    assert_eq!(rig.poll().await, NO_EVENTS);
    assert!(!rig.stats.is_complete());
}

#[tokio::test(start_paused = true)]
async fn a_query_parameter_that_atlas_has_accepted_is_not_dropped_after_a_400() {
    // Atlas lists this account only with `includeSystemManaged`, so a read without that would report its removal.
    let mut rig = Rig::watching(|org| {
        org.grant("prod", Account, "managed", READ);
        org.member(Account, "managed").is_special = true;
    })
    .await;

    rig.inject("groups/prod/serviceAccounts", Fault::status(400), 2);
    assert_eq!(rig.poll().await, NO_EVENTS);
    assert!(!rig.stats.is_complete());
}

#[tokio::test(start_paused = true)]
async fn flattened_lists_are_read_from_a_denial_of_the_organizations_users_until_those_are_read_again() {
    // A second request for this path is for the flattened list.
    let users = "groups/prod/users";
    let mut rig = Rig::watching(|_| {}).await;

    rig.inject("orgs/acme/users", Fault::unreadable(), 2);
    assert_eq!(requests_in_next_poll(&mut rig, users).await, 1);
    assert_eq!(requests_in_next_poll(&mut rig, users).await, 1);

    rig.inject("orgs/acme/users", Fault::status(401), 1);
    assert_eq!(requests_in_next_poll(&mut rig, users).await, 2);

    rig.inject("orgs/acme/users", Fault::unreadable(), 1);
    assert_eq!(requests_in_next_poll(&mut rig, users).await, 2);
    assert_eq!(requests_in_next_poll(&mut rig, users).await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_scan_reads_no_feed() {
    let mut rig = Rig::new(|_| {});
    rig.settings.purpose = Purpose::Scan;
    rig.poll().await;

    assert_eq!(rig.request_count("*/events"), 0);
    assert_eq!(rig.request_count("groups/*/users"), 2);
}

#[tokio::test(start_paused = true)]
async fn a_polls_statistics_say_what_it_read_and_raised() {
    let mut rig = Rig::new(|_| {});
    rig.select_sources(&[Source::ProjectUsers]);
    rig.poll().await;

    rig.make_unreadable("groups/dev/users");
    rig.poll_after(|org| org.grant("prod", User, EVE, READ)).await;

    assert_eq!(rig.stats.summary(), "2 projects, 1 listing read, 1 failed, 1 event");
    let headline = format!("member.added (warning): {EVE} was added to prod as Project Read Only");
    assert_eq!(rig.stats.headlines(), [headline]);
}
