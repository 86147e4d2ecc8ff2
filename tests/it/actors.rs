//! Who did it, and what happened between two polls.

use std::time::Duration;

use crate::harness::*;

#[test]
fn the_actor_is_named_only_when_there_is_no_doubt() {
    let bed = TestBed::watching(acme(), "");
    let actor = |change: fn(&mut Org)| bed.expect_one("member.roles_changed", change)["data"]["actor"].clone();
    let clear = actor(|org| org.grant("prod", User, BOB, OWNER));
    assert_eq!((text(&clear, "/name"), text(&clear, "/address")), ("admin@example.com", "203.0.113.7"));
    let not_yet_on_the_feed = actor(|org| {
        org.grant("prod", User, BOB, READ);
        org.feed.pop();
    });
    assert_eq!(not_yet_on_the_feed, Value::Null, "the earlier entry does not explain this change");
    let two_hands = actor(|org| {
        org.grant("prod", User, BOB, &["GROUP_BACKUP_MANAGER"]);
        org.actor = "other@example.com".into();
        org.grant("prod", User, BOB, OWNER);
    });
    assert_eq!(two_hands, Value::Null);
}

#[test]
fn a_feed_that_hangs_or_fails_loses_only_the_actor() {
    for answer in [Answer::with(200, "").after(Duration::from_secs(3600)), Answer::with(200, "<html>")] {
        let bed = TestBed::watching(acme(), "");
        bed.fail("/events", answer);
        bed.atlas.edit(|org| org.grant("dev", User, BOB, OWNER));
        bed.run("poll").exits(1).says("cannot read activity");
        let events = bed.new_events();
        assert_eq!((types(&events), &events[0]["data"]["actor"]), (vec!["member.added"], &Value::Null));
    }
}

#[test]
fn access_that_came_and_went_is_told_once_even_if_its_entries_are_late() {
    let bed = TestBed::watching(acme(), "");
    let late = bed.atlas.edit(|org| {
        org.grant("prod", User, EVE, OWNER);
        org.grant("prod", User, EVE, &[]);
        org.grant_org(User, EVE, &[]);
        std::mem::take(&mut org.feed)
    });
    std::thread::sleep(Duration::from_millis(1100));
    assert_eq!(types(&bed.poll()), NONE);
    let event = bed.expect_one("access.transient", |org| org.feed = late);
    assert_eq!(column(&[event], "/data/project/name"), ["prod"]);
    assert_eq!(types(&bed.poll()), NONE);
}

#[test]
fn what_a_snapshot_saw_is_never_transient() {
    let mut org = acme();
    org.grant("prod", Team, "A", READ);
    org.grant("prod", Team, "B", READ);
    org.set_team("B", BOB, true);
    org.feed.clear();
    let bed = TestBed::watching(org, "");
    bed.expect_one("member.added", |org| org.grant("dev", User, BOB, READ));
    bed.expect_one("member.removed", |org| org.grant("dev", User, BOB, &[]));
    let moved = bed.poll_after(|org| {
        [("A", true), ("B", false)].into_iter().for_each(|(team, joins)| org.set_team(team, BOB, joins))
    });
    assert_eq!(types(&moved), ["team.member_removed", "team.member_added"]);
    bed.atlas.edit(|org| [true, false].into_iter().for_each(|joins| org.set_team("A", ADA, joins)));
    std::thread::sleep(Duration::from_millis(1100));
    assert_eq!(column(&bed.poll(), "/data/principal/name"), [ADA], "only Ada's visit to a team went unseen");
}

#[test]
fn whoever_added_someone_who_then_left_is_not_named_for_their_return() {
    let bed = TestBed::watching(acme(), "");
    let events = bed.poll_after(|org| {
        [READ, &[]].into_iter().for_each(|roles| org.grant("dev", User, BOB, roles));
        org.grant("dev", User, BOB, OWNER);
        org.feed.pop();
    });
    let added = events.iter().find(|event| event["type"] == "member.added").unwrap();
    assert_eq!(added["data"]["actor"], Value::Null);
}

#[test]
fn a_short_stay_is_told_once_and_names_only_who_stayed() {
    let mut org = acme();
    org.grant_org(Team, "SRE", &["ORG_MEMBER"]);
    org.age();
    let bed = TestBed::watching(org, "");
    let team = bed.expect_one("access.transient", |org| {
        [OWNER, &[]].into_iter().for_each(|it| org.grant("dev", Team, "SRE", it))
    });
    assert_eq!((text(&team, "/data/principal/name"), &team["data"]["team"]), ("SRE", &Value::Null));
    let stranger = bed.expect_one("access.transient", |org| {
        org.grant("dev", User, EVE, OWNER);
        org.grant_org(User, EVE, &[]);
    });
    assert_eq!(text(&stranger, "/data/project/name"), "dev");
}
