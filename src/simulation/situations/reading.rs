//! Which replies are doubted, and what a failed read means.

use super::rig::*;
use crate::model::Source;
use crate::rules::forbid_unrestricted_credentials::ForbidUnrestrictedCredentials;
use crate::settings::Purpose;

const KEYS: &str = "orgs/acme/apiKeys";
const KEY_LISTS: &str = "orgs/acme/apiKeys/*/accessList";
const SETTINGS: &str = "orgs/acme/settings";

fn key_for_the_office(org: &mut Org, name: &str) {
    org.grant("prod", Key, name, OWNER);
    org.set_access_list(Key, name, OFFICE, true);
    org.settings["apiAccessListRequired"] = false.into();
}

#[tokio::test(start_paused = true)]
async fn an_access_list_is_read_again_if_it_is_short_or_newly_empty() {
    let short = Fault::page(json!([{"cidrBlock": OFFICE}]), 3);
    for (was_empty, fault, requests) in
        [(false, Fault::Seconds(0), 1), (true, Fault::Seconds(0), 1), (false, Fault::empty(), 2), (false, short, 2)]
    {
        let mut rig = Rig::watching(|org| {
            key_for_the_office(org, "robot");
            org.set_access_list(Key, "robot", OFFICE, !was_empty);
        })
        .await;
        rig.fault(KEY_LISTS, fault, 1);
        assert_eq!((rig.poll().await, rig.requests(KEY_LISTS)), (vec![], requests), "{was_empty}");
    }
}

#[tokio::test(start_paused = true)]
async fn so_is_the_list_of_keys_for_both_of_its_uses() {
    let short = Fault::page(json!([]), 3);
    for (has_a_key, fault, requests) in
        [(true, Fault::Seconds(0), 2), (false, Fault::Seconds(0), 2), (true, Fault::empty(), 4), (false, short, 4)]
    {
        let mut rig = Rig::watching(|org| {
            if has_a_key {
                key_for_the_office(org, "robot")
            }
        })
        .await;
        rig.configure(|watch| watch.sources = Some(vec![Source::ApiKeys, Source::CredentialAccessLists]));
        rig.fault(KEYS, fault, ALWAYS);
        rig.poll().await;
        assert_eq!(rig.requests(KEYS), requests, "{has_a_key}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_access_list_of_a_key_that_has_just_been_deleted_is_no_failure() {
    for (status, is_complete) in [(404, true), (400, false)] {
        let mut rig = Rig::watching(|org| key_for_the_office(org, "robot")).await;
        rig.fault(KEY_LISTS, Fault::status(status), ALWAYS);
        rig.poll().await;
        assert_eq!(rig.stats.is_complete(), is_complete, "{status}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_feed_entry_has_the_access_list_that_it_names_read_at_once_and_only_once() {
    let mut rig = Rig::new(|org| ["one", "two"].into_iter().for_each(|name| key_for_the_office(org, name)));
    rig.settings.policy.rules.forbid_unrestricted_credentials = Some(ForbidUnrestrictedCredentials);
    assert_eq!(gist(&rig.poll().await), ["audit.baseline info"]);
    let of_the_other = KEY_LISTS.replace('*', &rig.org().member(Key, "two").id);

    rig.edit(|org| org.set_access_list(Key, "one", OFFICE, false)).await;
    assert_data(&rig.turn().await, "policy.violated", json!({"principal": {"name": "one"}}));
    assert_eq!([rig.requests(KEY_LISTS), rig.requests(&of_the_other)], [2, 0]);
    assert_eq!((rig.turn().await, rig.requests(KEY_LISTS)), (vec![], 0));

    // The list was empty before, and the feed says otherwise.
    rig.edit(|org| org.set_access_list(Key, "one", OFFICE, true)).await;
    rig.fault(KEY_LISTS, Fault::empty(), 1);
    assert_data(&rig.turn().await, "policy.resolved", json!({"resolution": "fixed"}));
}

#[tokio::test(start_paused = true)]
async fn a_grant_to_staff_has_the_clusters_read_once() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit(|org| org.grant_staff_access("prod", TimeDelta::days(1))).await;
    for expected in [1, 0] {
        rig.turn().await;
        assert_eq!(
            [rig.requests("groups/prod/clusters"), rig.requests("groups/dev/clusters")].map(|it| it.min(1)),
            [expected, 0]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_empty_reply_is_read_again_only_if_something_speaks_against_it() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.poll().await;
    assert_eq!([rig.requests("groups/prod/users"), rig.requests("groups/prod/databaseUsers")], [1, 1]);

    rig.edit(|org| org.grant("prod", DatabaseUser, "app", &["read"])).await;
    rig.fault("groups/prod/databaseUsers", Fault::empty(), 1);
    assert_eq!(gist(&rig.turn().await), ["member.added warning"]);
    assert_eq!(rig.requests("groups/prod/databaseUsers"), 2);

    rig.fault("groups/new/databaseUsers", Fault::empty(), 1);
    let events = rig.after(|org| (org.add_project("new"), org.grant("new", DatabaseUser, "etl", &["read"])).1).await;
    assert_data(&events, "project.added", json!({"members": [{"principal": {"name": "etl"}}]}));

    rig.after(|org| org.grant("dev", User, BOB, READ)).await;
    assert_eq!(rig.requests("groups/dev/users"), 1);
}

#[tokio::test(start_paused = true)]
async fn once_a_listing_has_stalled_the_others_of_its_project_get_ten_seconds() {
    for (seconds, fault, is_cut_short) in [
        (9, Fault::garbage(), true),
        (7, Fault::garbage(), false),
        (9, Fault::status(401), false),
        (9, Fault::status(429), false),
        (9, Fault::Seconds(0), false),
    ] {
        let mut rig = Rig::watching(|_| {}).await;
        [Fault::Seconds(seconds), fault].into_iter().for_each(|it| rig.fault("groups/prod/teams", it, ALWAYS));
        rig.fault("groups/prod/accessList", Fault::Seconds(11), ALWAYS);
        rig.poll().await;
        let problem = "cannot read network_access of prod: Atlas did not answer in time. The next poll tries again";
        assert_eq!(rig.stats.problems().contains(&problem.to_owned()), is_cut_short, "{:?}", rig.stats.problems());
    }
}

#[tokio::test(start_paused = true)]
async fn the_settings_may_be_throttled_for_15_minutes_and_nothing_else_may() {
    for (path, status, seconds, is_complete) in [
        (SETTINGS, 429, 890, true),
        (SETTINGS, 429, 900, false),
        (SETTINGS, 400, 60, false),
        ("orgs/acme/teams", 429, 60, false),
    ] {
        let mut rig = Rig::watching(|_| {}).await;
        rig.fault(path, Fault::status(status), ALWAYS);
        wait(seconds).await;
        rig.poll_now().await;
        assert_eq!(rig.stats.is_complete(), is_complete, "{path} {status} {seconds}");
    }
}

#[tokio::test(start_paused = true)]
async fn polls_in_quick_succession_read_the_settings_twice_a_minute() {
    let mut rig = Rig::watching(|_| {}).await;
    for (seconds, expected) in [(10, 1), (10, 0), (45, 1), (1, 0)] {
        wait(seconds).await;
        rig.poll_now().await;
        assert_eq!(rig.requests(SETTINGS), expected, "{seconds}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_gap_waits_an_hour_unless_a_retry_is_asked_for_or_atlas_gave_no_answer() {
    let mut rig = Rig::new(|_| {});
    rig.permits = vec![Permit::OrgReadOnly];
    let asks = async |rig: &mut Rig| {
        rig.poll().await;
        assert!(rig.stats.is_complete());
        rig.requests("groups/prod/invites")
    };
    assert_eq!([asks(&mut rig).await, asks(&mut rig).await], [1, 0]);
    rig.auditor().retry_gaps();
    assert_eq!([asks(&mut rig).await, asks(&mut rig).await], [1, 0]);
    wait(3600).await;
    rig.fault("groups/prod/invites", Fault::garbage(), 1);
    assert_eq!([asks(&mut rig).await, asks(&mut rig).await, asks(&mut rig).await], [1, 1, 0]);
}

#[tokio::test(start_paused = true)]
async fn only_the_legacy_invitations_may_be_retired() {
    for (path, expected, is_complete) in
        [("groups/*/invites", &["audit.narrowed info"][..], true), ("groups/*/teams", &[], false)]
    {
        let mut rig = Rig::watching(|_| {}).await;
        rig.fault(path, Fault::status(410), ALWAYS);
        assert_eq!(gist(&rig.poll().await), expected);
        assert_eq!(rig.stats.is_complete(), is_complete);
    }
}

#[tokio::test(start_paused = true)]
async fn a_filter_that_atlas_has_accepted_is_never_dropped() {
    let mut rig = Rig::watching(|org| {
        org.grant("prod", Account, "managed", READ);
        org.member(Account, "managed").is_special = true;
    })
    .await;
    rig.fault("groups/prod/serviceAccounts", Fault::status(400), 2);
    assert_eq!((rig.poll().await, rig.stats.is_complete()), (vec![], false));
}

#[tokio::test(start_paused = true)]
async fn the_flattened_lists_are_read_for_as_long_as_the_organizations_users_are_denied() {
    let mut rig = Rig::watching(|_| {}).await;
    let lists = async |rig: &mut Rig| (rig.poll().await, rig.requests("groups/prod/users")).1;
    rig.fault("orgs/acme/users", Fault::garbage(), 2);
    assert_eq!([lists(&mut rig).await, lists(&mut rig).await], [1, 1]);
    rig.fault("orgs/acme/users", Fault::status(401), 1);
    assert_eq!(lists(&mut rig).await, 2);
    rig.fault("orgs/acme/users", Fault::garbage(), 1);
    assert_eq!([lists(&mut rig).await, lists(&mut rig).await], [2, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_scan_reads_no_feed() {
    let mut rig = Rig::new(|_| {});
    rig.settings.purpose = Purpose::Scan;
    rig.poll().await;
    assert_eq!([rig.requests("*/events"), rig.requests("groups/*/users")], [0, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_poll_says_what_it_read_and_raised() {
    let mut rig = Rig::new(|_| {});
    rig.configure(|watch| watch.sources = Some(vec![Source::ProjectUsers]));
    rig.poll().await;
    rig.fault("groups/dev/users", Fault::garbage(), ALWAYS);
    rig.after(|org| org.grant("prod", User, EVE, READ)).await;
    assert_eq!(rig.stats.summary(), "2 projects, 1 listing read, 1 failed, 1 event");
    assert_eq!(
        rig.stats.headlines(),
        [format!("member.added (warning): {EVE} was added to prod as Project Read Only")]
    );
}
