//! What a turn of the fast lane reads, tells and writes.

use super::rig::*;
use crate::audit::Storage;
use crate::model::NoteKey;
use crate::rules::dormant_after::DormantAfter;
use crate::rules::forbid_open_network::ForbidOpenNetwork;

#[tokio::test(start_paused = true)]
async fn an_idle_turn_reads_the_members_and_the_feeds_and_writes_nothing() {
    let mut rig = Rig::watching(|_| {}).await;
    let commits = rig.storage.commits();
    assert_eq!((rig.turn().await, &rig.trouble), (vec![], &None));
    let requests = ["orgs/acme/users", "orgs/acme/apiKeys", "*/events", "*"].map(|glob| rig.requests(glob));
    assert_eq!((requests, rig.storage.commits()), ([1, 1, 3, 5], commits));
}

#[tokio::test(start_paused = true)]
async fn a_change_of_members_needs_no_feed_entry() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit_with_delay(None, |org| org.grant("prod", User, BOB, OWNER)).await;
    assert_eq!(gist(&rig.turn().await), ["member.roles_changed critical"]);
}

#[tokio::test(start_paused = true)]
async fn the_rules_are_applied_after_a_change_and_not_in_an_idle_turn() {
    let mut rig = Rig::new(|_| {});
    rig.settings.policy.rules.forbid_open_network = Some(ForbidOpenNetwork);
    rig.settings.policy.rules.dormant_after = Some(DormantAfter(TimeDelta::days(30)));
    rig.poll().await;
    rig.edit(|org| org.set_network("prod", ANYWHERE, true)).await;
    assert_eq!(column(&rig.turn().await, "/type"), ["network.added", "policy.violated"]);
    wait(31 * 86_400).await;
    assert_eq!(gist(&rig.turn().await), NONE);
    assert_eq!(column(&rig.poll().await, "/data/rule"), ["dormant_after"; 2]);
}

#[tokio::test(start_paused = true)]
async fn it_says_what_it_could_not_read_and_calls_nothing_blind() {
    let mut rig = Rig::watching(|_| {}).await;
    let commits = rig.storage.commits();
    for (path, fault, expected) in [
        ("orgs/acme/users", Fault::garbage(), "cannot read org_users of Acme: Atlas's reply is unreadable"),
        ("groups/dev/events", Fault::garbage(), "cannot read activity of dev: Atlas's reply is unreadable"),
        ("orgs/acme/users", Fault::Seconds(11), "Atlas did not answer within 10 seconds"),
    ] {
        rig.fault(path, fault, 1);
        assert_eq!((rig.turn().await, rig.storage.commits()), (vec![], commits));
        assert!(rig.trouble.as_ref().is_some_and(|it| it.starts_with(expected)), "{:?}", rig.trouble);
        assert_eq!((rig.turn().await, &rig.trouble, rig.requests("groups")), (vec![], &None, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn its_trouble_is_written_down_when_it_changes() {
    let mut rig = Rig::new(|_| {});
    for (trouble, commits) in [(None, 0), (Some("slow"), 1), (Some("slow"), 1), (None, 2)] {
        rig.auditor().note_fast_lane(trouble).await.unwrap();
        let note = rig.storage.notes(&[NoteKey::FastLane]).await.unwrap().into_values().collect::<String>();
        assert_eq!((note.as_str(), rig.storage.commits()), (trouble.unwrap_or_default(), commits));
    }
}

#[tokio::test(start_paused = true)]
async fn projects_come_go_and_are_renamed_without_a_read_of_the_others() {
    type Change = fn(&mut Org);
    let changes: [(Change, &str); 3] = [
        (|org| drop(org.add_project("new")), "Project new appeared in Acme with no members"),
        (|org| org.rename_project("new", "old"), "Project new was renamed to old"),
        (|org| org.delete_project("old"), "Project old was deleted from Acme, or moved out of it"),
    ];
    let mut rig = Rig::watching(|_| {}).await;
    for (change, expected) in changes {
        rig.edit(change).await;
        let events = rig.turn().await;
        assert_eq!(
            (summaries(&events), column(&events, "/data/actor/name")),
            (vec![expected], vec!["admin@example.com"])
        );
        assert_eq!([rig.requests("groups"), rig.requests("groups/prod/users")], [1, 0]);
        assert_eq!((rig.turn().await, rig.requests("groups")), (vec![], 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_search_for_projects_that_failed_or_was_cut_short_is_made_again() {
    for (path, fault) in [("groups", Fault::garbage()), ("groups/new/users", Fault::Seconds(11))] {
        let mut rig = Rig::watching(|_| {}).await;
        rig.edit(|org| drop(org.add_project("new"))).await;
        rig.fault(path, fault, 1);
        assert_eq!(gist(&rig.turn().await), NONE);
        assert_eq!(gist(&rig.turn().await), ["project.added info"], "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_project_that_it_cannot_read_is_told_and_its_members_follow_as_gains() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit(|org| (org.add_project("new"), org.grant("new", DatabaseUser, "app", &["atlasAdmin"])).1).await;
    rig.fault("groups/new/databaseUsers", Fault::garbage(), ALWAYS);
    assert_eq!(summaries(&rig.turn().await), ["Project new appeared in Acme; its members could not be read yet"]);
    assert_eq!(gist(&rig.poll().await), NONE);
    rig.heal();
    assert_eq!(gist(&rig.poll().await), ["member.added critical"]);
}

#[tokio::test(start_paused = true)]
async fn an_entry_of_a_feed_does_not_wait_for_a_slow_read() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit(|org| org.log("ROLE_MAPPING_CREATED", None, None)).await;
    rig.fault("orgs/acme/users", Fault::Seconds(8), 1);
    let events = rig.turn().await;
    assert_eq!((events.len(), rig.seconds_until(&events[0])), (1, 0));
}
