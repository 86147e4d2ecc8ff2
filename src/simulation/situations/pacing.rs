//! What an alert waits for, and for how long.

use std::time::Duration;

use super::rig::*;
use crate::audit::Storage;
use crate::model::{ListingKind, Source};
use crate::rules::forbid_open_network::ForbidOpenNetwork;

/// With the projects p1 and so on, of which only the users are read.
fn with_projects(count: u64, users_in_each: usize) -> Rig {
    let mut rig = Rig::new(|org| {
        for project in (1..=count).map(|number| format!("p{number}")) {
            org.add_project(&project);
            (0..users_in_each).for_each(|user| org.grant(&project, User, &format!("u{user}@example.com"), READ));
        }
    });
    rig.configure(|watch| watch.sources = Some(vec![Source::ProjectUsers]));
    rig
}

#[tokio::test(start_paused = true)]
async fn neither_a_change_nor_its_violation_waits_for_a_slow_project() {
    type Change = fn(&mut Org);
    let changes: [(Change, &[&str]); 4] = [
        (|org| org.set_network("prod", ANYWHERE, true), &["network.added", "policy.violated"]),
        (|org| drop(org.add_project("new")), &["project.added"]),
        (|org| org.delete_project("prod"), &["project.removed"]),
        (|org| org.log("ROLE_MAPPING_CREATED", None, None), &["setting.changed"]),
    ];
    for (change, expected) in changes {
        let mut rig = Rig::new(|_| {});
        rig.settings.policy.rules.forbid_open_network = Some(ForbidOpenNetwork);
        rig.poll().await;
        rig.fault("groups/dev/users", Fault::Seconds(100), 1);
        let events = rig.after(change).await;
        assert_eq!(column(&events, "/type"), expected);
        assert!(events.iter().all(|event| rig.seconds_until(event) < 5), "{expected:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn changes_wait_for_each_other_while_replies_keep_coming_but_no_longer_than_20_seconds() {
    let mut rig = with_projects(28, 1);
    rig.poll().await;
    (1..=28).for_each(|number| rig.fault(&format!("groups/p{number}/users"), Fault::Seconds(number), 1));
    let events = rig.after(|org| ["p3", "p9"].into_iter().for_each(|it| org.grant(it, User, EVE, READ))).await;
    assert_eq!(Vec::from_iter(events.iter().map(|event| rig.seconds_until(event))), [23, 23]);
}

#[tokio::test(start_paused = true)]
async fn a_first_read_is_stored_in_parts_only_if_it_is_large() {
    for (projects, users, is_stored_early) in [(17, 35, true), (17, 1, false), (2, 260, false)] {
        let mut rig = with_projects(projects, users);
        rig.fault("groups/dev/users", Fault::Seconds(100), 1);
        assert!(tokio::time::timeout(Duration::from_secs(50), rig.poll_now()).await.is_err());
        let known = rig.storage.known().await.unwrap();
        let has_users = known.values().flat_map(|it| it.all()).any(|(_, kind, _)| kind == ListingKind::ProjectUsers);
        assert_eq!(has_users, is_stored_early, "{projects} × {users}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_alert_waits_less_than_five_seconds_for_its_actor() {
    for (seconds, actor, waited) in [(3, json!({"name": "admin@example.com"}), 3), (6, json!(null), 4)] {
        let mut rig = Rig::watching(|_| {}).await;
        rig.fault("groups/prod/events", Fault::Seconds(seconds), 1);
        let events = rig.after(|org| org.grant("prod", User, BOB, OWNER)).await;
        assert_data(&events, "member.roles_changed", json!({"actor": actor}));
        assert!((waited..waited + 2).contains(&rig.seconds_until(&events[0])));
    }
}

#[tokio::test(start_paused = true)]
async fn a_feed_is_asked_for_an_actor_once_even_if_it_fails_or_names_nobody() {
    for (feed, delay, fault) in [
        ("groups/prod/events", Some(0), Fault::garbage()),
        ("orgs/acme/events", Some(0), Fault::garbage()),
        ("groups/prod/events", None, Fault::Seconds(0)),
    ] {
        let mut rig = Rig::watching(|_| {}).await;
        rig.fault(feed, fault, ALWAYS);
        rig.edit_with_delay(delay, |org| {
            org.grant("prod", User, BOB, OWNER);
            org.grant_org(User, BOB, &["ORG_OWNER"]);
        })
        .await;
        assert_eq!(rig.poll().await.len(), 2);
        // The other is the poll's own.
        assert_eq!(rig.requests(feed), 2, "{feed}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_credential_that_hangs_is_given_up_after_30_seconds_only_if_there_is_another() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.fault("groups", Fault::Seconds(100), 1);
    rig.poll().await;
    assert_eq!((rig.seconds_taken(), rig.stats.is_complete()), (100, true));

    rig.add_credential(Permit::OrgOwner);
    rig.fault("groups", Fault::Seconds(100), ALWAYS);
    rig.poll().await;
    assert_eq!((rig.seconds_taken(), rig.requests("groups/*")), (30, 0));
    assert!(
        rig.stats.problems().iter().all(|it| it.contains("Atlas did not answer in time")) && !rig.stats.is_complete()
    );
}
