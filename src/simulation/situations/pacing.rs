//! Tests what an alert waits for, and for how long.

use std::time::Duration;

use super::prelude::*;
use crate::audit::Storage;
use crate::model::ListingKind;
use crate::rules::forbid_open_network::ForbidOpenNetwork;

/// Returns a rig that has the additional projects p1, p2 and so on, and that reads only the projects' users.
fn rig_with_projects(project_count: u64, users_per_project: usize) -> Rig {
    let mut rig = Rig::new(|org| {
        for project_number in 1..=project_count {
            let project = format!("p{project_number}");
            org.add_project(&project);
            for user_number in 0..users_per_project {
                org.grant(&project, User, &format!("u{user_number}@example.com"), READ);
            }
        }
    });
    rig.select_sources(&[Source::ProjectUsers]);
    rig
}

#[tokio::test(start_paused = true)]
async fn neither_a_change_nor_its_violation_waits_for_a_slow_project() {
    let changes: [(Edit, &[&str]); 4] = [
        (|org| org.set_network("prod", ANYWHERE, true), &["network.added", "policy.violated"]),
        (
            |org| {
                org.add_project("new");
            },
            &["project.added"],
        ),
        (|org| org.delete_project("prod"), &["project.removed"]),
        (|org| org.log("ROLE_MAPPING_CREATED", None, None), &["setting.changed"]),
    ];

    for (change, expected_types) in changes {
        let mut rig = Rig::new(|_| {});
        rig.settings.policy.rules.forbid_open_network = Some(ForbidOpenNetwork);
        rig.poll().await;

        rig.inject("groups/dev/users", Fault::Delay(100), 1);
        let events = rig.poll_after(change).await;
        assert_eq!(types(&events), expected_types);
        assert!(events.iter().all(|event| rig.seconds_until(event) < 5), "{expected_types:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn changes_are_batched_while_replies_keep_arriving_but_for_at_most_20_seconds() {
    let mut rig = rig_with_projects(28, 1);
    rig.poll().await;

    // One project answers each second, so the first change is read after three seconds.
    for number in 1..=28 {
        rig.inject(&format!("groups/p{number}/users"), Fault::Delay(number), 1);
    }
    rig.edit(|org| {
        org.grant("p3", User, EVE, READ);
        org.grant("p9", User, EVE, READ);
    })
    .await;

    let events = rig.poll().await;
    let seconds: Vec<i64> = events.iter().map(|event| rig.seconds_until(event)).collect();
    assert_eq!(seconds, [23, 23]);
}

/// Interrupts a first poll that waits for one slow project, and returns whether any project's users were stored.
async fn stores_users_before_the_poll_ends(mut rig: Rig) -> bool {
    rig.inject("groups/dev/users", Fault::Delay(100), 1);
    let poll = tokio::time::timeout(Duration::from_secs(50), rig.poll_now()).await;
    assert!(poll.is_err());

    let known_orgs = rig.storage.known().await.unwrap();
    known_orgs.values().flat_map(|listings| listings.all()).any(|(_, kind, _)| kind == ListingKind::ProjectUsers)
}

#[tokio::test(start_paused = true)]
async fn a_first_read_is_stored_in_parts_only_if_it_has_both_many_projects_and_many_users() {
    assert!(stores_users_before_the_poll_ends(rig_with_projects(17, 35)).await);
    assert!(!stores_users_before_the_poll_ends(rig_with_projects(17, 1)).await);
    assert!(!stores_users_before_the_poll_ends(rig_with_projects(2, 260)).await);
}

#[tokio::test(start_paused = true)]
async fn an_alert_waits_less_than_five_seconds_for_its_actor() {
    let cases = [(3, json!({"name": "admin@example.com"}), 3..5), (6, Value::Null, 4..6)];
    for (feed_delay_seconds, actor, expected_seconds) in cases {
        let mut rig = Rig::watching(|_| {}).await;
        rig.inject("groups/prod/events", Fault::Delay(feed_delay_seconds), 1);

        let events = rig.poll_after(|org| org.grant("prod", User, BOB, OWNER)).await;
        assert_data(&events, "member.roles_changed", json!({"actor": actor}));
        assert!(expected_seconds.contains(&rig.seconds_until(&events[0])));
    }
}

fn promote_bob_in_prod_and_the_organization(org: &mut Org) {
    org.grant("prod", User, BOB, OWNER);
    org.grant_org(User, BOB, &["ORG_OWNER"]);
}

#[tokio::test(start_paused = true)]
async fn a_failing_feed_is_read_only_once_for_an_actor() {
    for feed in ["groups/prod/events", "orgs/acme/events"] {
        let mut rig = Rig::watching(|_| {}).await;
        rig.make_unreadable(feed);
        assert_eq!(rig.poll_after(promote_bob_in_prod_and_the_organization).await.len(), 2);

        // One request is for the actor, and the other is the poll's regular read of the feed.
        assert_eq!(rig.request_count(feed), 2, "{feed}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_feed_that_has_no_entry_for_a_change_is_read_only_once_for_an_actor() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit_without_feed_entries(promote_bob_in_prod_and_the_organization).await;
    assert_eq!(rig.poll().await.len(), 2);

    // One request is for the actor, and the other is the poll's regular read of the feed.
    assert_eq!(rig.request_count("groups/prod/events"), 2);
}

#[tokio::test(start_paused = true)]
async fn a_credential_that_hangs_times_out_after_30_seconds_only_if_there_is_another() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.inject("groups", Fault::Delay(100), 1);
    rig.poll().await;
    assert_eq!(rig.seconds_taken(), 100);
    assert!(rig.stats.is_complete());

    rig.add_credential(Permit::OrgOwner);
    rig.inject("groups", Fault::Delay(100), ALWAYS);
    rig.poll().await;
    assert_eq!(rig.seconds_taken(), 30);
    assert_eq!(rig.request_count("groups/*"), 0);
    assert!(!rig.stats.is_complete());
    assert!(rig.stats.problems().iter().all(|problem| problem.contains("Atlas did not answer in time")));
}
