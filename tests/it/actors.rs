//! What the activity feed adds to a poll: who made a change, and which access came and went between two polls.

use std::time::Duration;

use crate::harness::*;

/// Atlas gives times in whole seconds, so this puts the next read in a later second than the entries so far.
fn wait_for_the_next_second() {
    std::thread::sleep(Duration::from_millis(1100));
}

#[test]
fn the_actor_is_named_only_when_there_is_no_doubt() {
    let bed = TestBed::watching(acme(), "");
    let with_one_entry = bed.expect_one("member.roles_changed", |org| org.grant("prod", User, BOB, OWNER));
    assert_eq!(text(&with_one_entry, "/data/actor/name"), "admin@example.com");
    assert_eq!(text(&with_one_entry, "/data/actor/address"), "203.0.113.7");

    let with_late_entry = bed.expect_one("member.roles_changed", |org| {
        org.grant("prod", User, BOB, READ);
        org.feed.pop();
    });
    assert_eq!(with_late_entry["data"]["actor"], Value::Null, "the earlier entry does not explain this change");

    let with_two_actors = bed.expect_one("member.roles_changed", |org| {
        org.grant("prod", User, BOB, &["GROUP_BACKUP_MANAGER"]);
        org.actor = "other@example.com".into();
        org.grant("prod", User, BOB, OWNER);
    });
    assert_eq!(with_two_actors["data"]["actor"], Value::Null);
}

#[test]
fn a_feed_that_hangs_or_fails_loses_only_the_actor() {
    let hanging = Answer::with(200, "").after(Duration::from_secs(3600));
    let not_json = Answer::with(200, "<html>");
    for answer in [hanging, not_json] {
        let bed = TestBed::watching(acme(), "");
        bed.fail("/events", answer);
        bed.atlas.edit(|org| org.grant("dev", User, BOB, OWNER));
        bed.run("poll").exits(1).says("cannot read activity");

        let events = bed.new_events();
        assert_eq!(types(&events), ["member.added"]);
        assert_eq!(events[0]["data"]["actor"], Value::Null);
    }
}

#[test]
fn transient_access_is_reported_once_even_if_its_entries_are_late() {
    let bed = TestBed::watching(acme(), "");
    let late_entries = bed.atlas.edit(|org| {
        org.grant("prod", User, EVE, OWNER);
        org.grant("prod", User, EVE, &[]);
        org.grant_org(User, EVE, &[]);
        std::mem::take(&mut org.feed)
    });
    wait_for_the_next_second();
    assert_eq!(types(&bed.poll()), NONE);

    let event = bed.expect_one("access.transient", |org| org.feed = late_entries);
    assert_eq!(text(&event, "/data/project/name"), "prod");
    assert_eq!(types(&bed.poll()), NONE);
}

#[test]
fn access_that_a_poll_saw_is_never_reported_as_transient() {
    let mut org = acme();
    org.grant("prod", Team, "A", READ);
    org.grant("prod", Team, "B", READ);
    org.set_team("B", BOB, true);
    org.feed.clear();
    let bed = TestBed::watching(org, "");

    bed.expect_one("member.added", |org| org.grant("dev", User, BOB, READ));
    bed.expect_one("member.removed", |org| org.grant("dev", User, BOB, &[]));
    let events = bed.poll_after(|org| {
        org.set_team("A", BOB, true);
        org.set_team("B", BOB, false);
    });
    assert_eq!(types(&events), ["team.member_removed", "team.member_added"]);

    bed.atlas.edit(|org| {
        org.set_team("A", ADA, true);
        org.set_team("A", ADA, false);
    });
    wait_for_the_next_second();
    assert_eq!(column(&bed.poll(), "/data/principal/name"), [ADA], "only Ada's visit to a team went unseen");
}

#[test]
fn the_actor_of_an_earlier_addition_is_not_named_when_a_removed_member_returns() {
    let bed = TestBed::watching(acme(), "");
    let events = bed.poll_after(|org| {
        org.grant("dev", User, BOB, READ);
        org.grant("dev", User, BOB, &[]);
        org.grant("dev", User, BOB, OWNER);
        // The entry for the return is late.
        org.feed.pop();
    });

    let added = events.iter().find(|event| event["type"] == "member.added").unwrap();
    assert_eq!(added["data"]["actor"], Value::Null);
}

#[test]
fn transient_access_is_one_event_that_names_only_the_principal_who_had_it() {
    let mut org = acme();
    org.grant_org(Team, "SRE", &["ORG_MEMBER"]);
    org.age();
    let bed = TestBed::watching(org, "");

    let team_event = bed.expect_one("access.transient", |org| {
        org.grant("dev", Team, "SRE", OWNER);
        org.grant("dev", Team, "SRE", &[]);
    });
    assert_eq!(text(&team_event, "/data/principal/name"), "SRE");
    assert_eq!(team_event["data"]["team"], Value::Null);

    let outsider_event = bed.expect_one("access.transient", |org| {
        org.grant("dev", User, EVE, OWNER);
        org.grant_org(User, EVE, &[]);
    });
    assert_eq!(text(&outsider_event, "/data/project/name"), "dev");
}
