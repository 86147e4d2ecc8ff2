//! The events for changes to projects, their users and their invitations, and the schema of every event type.

use std::collections::BTreeSet;

use atlas_audit::fake_atlas::Member;

use crate::harness::*;

#[test]
fn a_promotion_is_reported_with_its_project_and_roles() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let promotion =
        bed.expect_one("member.roles_changed", |org| org.grant("prod", User, BOB, &["GROUP_READ_ONLY", "GROUP_OWNER"]));
    assert_eq!(promotion["severity"], "critical");
    assert_eq!(promotion["summary"], "bob@example.com became Project Owner of prod");
    assert_eq!(promotion["data"]["project"], json!({"id": bed.id("prod"), "name": "prod"}));
    assert_eq!(
        promotion["data"]["roles"],
        json!({"before": READ, "after": ["GROUP_OWNER", "GROUP_READ_ONLY"], "added": OWNER, "removed": []})
    );
    assert_eq!(bed.rows("events --type member.*"), [promotion]);

    let after_reordering = bed.poll_after(|org| org.grant("prod", User, BOB, &["GROUP_OWNER", "GROUP_READ_ONLY"]));
    assert_eq!(types(&after_reordering), NONE);

    let demotion = bed.expect_one("member.roles_changed", |org| org.grant("prod", User, BOB, READ));
    assert_eq!(demotion["severity"], "info");
}

#[test]
fn a_new_address_is_a_rename_and_the_old_one_still_finds_the_person() {
    let new_address = "robert@example.com";
    let bed = TestBed::watching(acme(), "");
    let events = bed.poll_after(|org| change_address(org, BOB, new_address));
    assert!(!events.is_empty());
    for event in &events {
        assert_eq!(event["type"], "member.renamed");
        assert_eq!(event["severity"], "info");
        assert_eq!(text(event, "/data/previous_name"), BOB);
        assert_eq!(text(event, "/data/principal/name"), new_address);
    }
    assert_eq!(column(&bed.rows(&format!("access --user {BOB}")), "/principal/name"), [new_address]);

    let later_event = bed.expect_one("member.added", |org| org.grant("dev", User, new_address, READ));
    assert!(later_event["data"]["previous_name"].is_null());
}

#[test]
fn an_unknown_role_is_reported_under_its_atlas_name() {
    let bed = TestBed::watching(acme(), "");
    let event = bed.expect_one("member.added", |org| org.grant("dev", User, BOB, &["GROUP_TIME_TRAVELLER"]));
    assert_eq!(event["severity"], "warning");
    assert_eq!(event["summary"], "bob@example.com was added to dev as GROUP_TIME_TRAVELLER");
}

#[test]
fn an_accepted_invitation_is_one_event() {
    for (sources, is_legacy) in [(USERS_ONLY, false), ("", false), ("", true)] {
        let bed = TestBed::watching(acme(), sources);
        let created = bed.expect_one("invitation.created", |org| {
            org.invite("prod", EVE, OWNER);
            org.member(User, EVE).legacy = is_legacy;
        });
        assert_eq!(created["severity"], "critical");
        assert_eq!(text(&created, "/data/invitation/invited_by"), "admin@example.com");
        assert_eq!(column(&bed.rows("invitations"), "/principal/name"), [EVE]);
        assert_eq!(column(&bed.rows(&format!("access --user {EVE}")), "/status"), ["pending"]);

        bed.expect_one("invitation.accepted", |org| org.answer(EVE, true));
        assert_eq!(types(&bed.poll()), NONE);
        assert!(bed.rows("invitations").is_empty());
    }
}

#[test]
fn a_legacy_invitation_accepted_while_its_list_fails_is_still_one_event() {
    let bed = TestBed::watching(acme(), "");
    bed.expect_one("invitation.created", |org| {
        org.invite("prod", EVE, READ);
        org.member(User, EVE).legacy = true;
    });

    bed.fail("/invites", Answer::with(200, "<html>"));
    bed.atlas.edit(|org| org.answer(EVE, true));
    bed.run("poll").exits(1);

    bed.stop_intercepting();
    assert_eq!(types(&bed.poll()), ["invitation.accepted"]);
}

#[test]
fn a_legacy_invitation_of_an_existing_member_is_ignored() {
    let mut org = acme();
    org.invite("prod", EVE, READ);
    org.age();
    let prod = org.project_id("prod");
    let now = org.now();
    let bed = TestBed::watching(org, "");

    let stale_invitations = json!([{
        "id": "65f0c0de65f0c0de65f0c0de",
        "username": BOB,
        "groupId": prod,
        "roles": READ,
        "createdAt": now,
        "expiresAt": now + TimeDelta::days(30),
        "inviterUsername": ADA,
    }]);
    bed.fail(&format!("{prod}/invites"), Answer::with(200, stale_invitations.to_string()));
    assert_eq!(types(&bed.poll()), NONE);
}

/// Polls with Atlas's clock so many days and hours ahead.
fn poll_later(bed: &TestBed, days: i64, hours: i64) -> Vec<Value> {
    bed.poll_after(|org| org.clock = TimeDelta::days(days) + TimeDelta::hours(hours))
}

#[test]
fn each_warning_and_the_expiry_of_an_invitation_come_once_and_start_again_on_renewal() {
    let bed = TestBed::watching(acme(), "");
    bed.expect_one("invitation.created", |org| org.invite("prod", EVE, READ));

    // The invitation lasts 30 days. One warning comes in its last week, and one on its last day.
    assert_eq!(types(&poll_later(&bed, 22, 0)), NONE);
    assert_eq!(types(&poll_later(&bed, 24, 0)), ["invitation.expiring"]);
    assert_eq!(types(&poll_later(&bed, 25, 0)), NONE);
    assert_eq!(types(&poll_later(&bed, 29, 1)), ["invitation.expiring"]);
    assert_eq!(types(&poll_later(&bed, 29, 2)), NONE);
    assert_eq!(types(&poll_later(&bed, 31, 0)), ["invitation.expired"]);

    // A clock that goes back and forward again repeats nothing.
    assert_eq!(types(&poll_later(&bed, 29, 3)), NONE);
    assert_eq!(types(&poll_later(&bed, 32, 0)), NONE);
    assert!(bed.rows(&format!("access --user {EVE}")).is_empty());

    // When both warnings are due at the same poll, only one is sent.
    bed.expect_one("invitation.renewed", |org| org.invite("prod", EVE, READ));
    assert_eq!(types(&poll_later(&bed, 61, 12)), ["invitation.expiring"]);
    assert_eq!(types(&poll_later(&bed, 61, 13)), NONE);
}

#[test]
fn an_invitation_in_the_baseline_gets_its_expiry_warning() {
    let mut org = acme();
    org.invite("prod", EVE, READ);
    org.clock = TimeDelta::days(25);
    assert_eq!(types(&TestBed::new(org).poll()), ["audit.baseline", "invitation.expiring"]);
}

#[test]
fn adding_or_removing_a_project_is_one_event() {
    let bed = TestBed::watching(acme(), "");
    let added = bed.expect_one("project.added", |org| {
        org.add_project("new");
        org.grant("new", User, BOB, OWNER);
        org.grant("new", User, ADA, READ);
    });
    assert_eq!(data_column(&added, "members", "/principal/name"), [ADA, BOB]);
    assert_eq!(added["data"]["gained"], json!(OWNER));

    bed.expect_one("project.removed", |org| org.delete_project("new"));
    assert_eq!(types(&bed.poll()), NONE);
}

#[test]
fn a_new_project_that_is_open_to_the_internet_is_critical() {
    let bed = TestBed::watching(acme(), "");
    let added = bed.expect_one("project.added", |org| {
        org.add_project("open");
        org.set_network("open", "0.0.0.0/0", true);
    });
    assert_eq!(added["severity"], "critical");
    assert_eq!(added["data"]["gained"], Value::Null);
    assert!(text(&added, "/summary").ends_with("its IP access list is open to the internet"));
}

#[test]
fn the_members_of_a_new_project_are_reported_even_if_its_first_read_fails() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let project_id = bed.atlas.edit(|org| org.add_project("new"));
    bed.fail(&project_id, Answer::with(200, ""));
    bed.atlas.edit(|org| org.grant("new", User, BOB, OWNER));
    bed.run("poll").exits(1);

    bed.stop_intercepting();
    assert_eq!(types(&bed.poll()), ["project.added", "member.added"]);
}

#[test]
fn changing_what_is_watched_is_not_reported_as_a_change_of_access() {
    let bed = TestBed::watching(acme(), &format!("projects = [\"prod\"]\n{USERS_ONLY}"));
    bed.configure("", USERS_ONLY, "");
    bed.expect_one("audit.baseline", |_| {});

    bed.configure("", "", "");
    let baseline = bed.expect_one("audit.baseline", |_| {});
    assert!(baseline["data"]["sources"].as_array().unwrap().contains(&json!("teams")));

    let before_narrowing = mark_time();
    bed.configure("", &format!("exclude_projects = [\"dev\"]\n{USERS_ONLY}"), "");
    assert_eq!(types(&bed.poll()), ["audit.narrowed"]);
    assert_eq!(types(&bed.poll()), NONE);
    assert_eq!(bed.rows("access").len(), 2);
    assert_eq!(bed.rows(&format!("access --at {before_narrowing}")).len(), 3);
}

#[test]
fn renaming_a_project_does_not_take_it_out_of_the_audit() {
    let bed = TestBed::watching(acme(), "projects = [\"pro*\"]");
    let renamed = bed.expect_one("project.renamed", |org| org.rename_project("prod", "hidden"));
    assert_eq!(renamed["data"]["previous_name"], "prod");

    // Neither the organization's filter nor the webhook's matches the new name.
    bed.configure("", "projects = [\"pro*\", \"other\"]", "projects = [\"prod\"]");
    let added = bed.expect_one("member.added", |org| org.grant("hidden", User, EVE, OWNER));
    assert_eq!(added["data"]["project"]["name"], "hidden");
}

/// These changes, with a poll after each, raise every type of event that a change in Atlas can raise.
const CHANGES_OF_EVERY_TYPE: [fn(&mut Org); 9] = [
    |org| {
        for address in ["a@example.com", "b@example.com", "c@example.com", "d@example.com"] {
            org.invite("dev", address, READ);
        }
    },
    |org| {
        org.answer("a@example.com", true);
        org.answer("b@example.com", false);
        org.grant_org(User, "c@example.com", &[]);
        org.set_team("SRE", BOB, true);
        org.grant("dev", User, EVE, READ);
        org.grant("prod", User, BOB, OWNER);
        org.add_project("new");
    },
    |org| {
        org.set_team("SRE", BOB, false);
        org.grant_org(User, EVE, &[]);
        org.delete_project("new");
        org.invite("dev", "b@example.com", READ);
        change_address(org, ADA, "lovelace@example.com");
    },
    |org| {
        org.grant("dev", User, BOB, READ);
        org.grant("dev", User, BOB, &[]);
    },
    |org| {
        org.grant("dev", DatabaseUser, "app", &["custom"]);
        org.member(DatabaseUser, "app").expires = Some(org.now() + TimeDelta::days(99));
        org.grant("dev", Account, "robot", READ);
        org.set_network("dev", "0.0.0.0/0", true);
        org.set_setting("multiFactorAuthRequired", false);
    },
    |org| {
        org.update_database_user("dev", "app", |app| app.expires = None);
        org.add_secret("robot");
        org.set_network("dev", "0.0.0.0/0", false);
        org.set_custom_role("dev", "custom", &["atlasAdmin"]);
        org.rename_project("prod", "live");
    },
    |org| org.invite("dev", "e@example.com", READ),
    |org| {
        org.clock = TimeDelta::days(25);
        let expires = Some(org.now() + TimeDelta::days(2));
        *org.member(Account, "audit") = Member { id: "mdb_sa_id_0".into(), expires, ..Default::default() };
    },
    |org| org.clock = TimeDelta::days(31),
];

/// Runs one poll in which both Atlas and the second webhook fail, and then repairs both.
fn fail_once(bed: &TestBed, other: &Receiver) {
    other.reply(|_| Answer::with(404, ""));
    bed.fail("/v2/", Answer::error(401, "UNEXPECTED_ERROR"));
    bed.run("poll").exits(1);
    bed.stop_intercepting();
    other.reply(|_| Answer::with(200, ""));
}

fn sign_a_review(bed: &TestBed) {
    bed.run("report --from 1d --out out").exits(0);
    let sheet = crate::signing::filled_in(bed, &[]);
    bed.write("back.csv", crate::followup::as_csv(&sheet, b','));
    bed.run("review back.csv --sign Grace").exits(0);
}

fn give_users_an_unknown_status(bed: &TestBed) {
    bed.atlas.intercept(|request, state| {
        let answer = state.answer(request);
        if !request.path().ends_with("/users") {
            return None;
        }
        let body = String::from_utf8_lossy(&answer.body).replace("ACTIVE", "FROZEN");
        Some(Answer::with(200, body))
    });
}

/// Excludes a project while the second webhook is down, and then discards that webhook's queue.
fn narrow_the_audit_and_discard_alerts(bed: &TestBed, other: &Receiver) {
    other.reply(|_| Answer::with(503, ""));
    bed.rewrite_config("[webhooks.main]", "exclude_projects = [\"dev\"]\n[webhooks.main]");
    bed.run("poll").exits(1);
    bed.run("deliveries discard --webhook other").exits(0);
    bed.run("poll");
}

fn field_names(object: &Value) -> Vec<&String> {
    object.as_object().unwrap().keys().collect()
}

#[test]
fn every_event_type_can_be_raised_fits_the_schema_and_is_documented() {
    let bed = TestBed::new(acme());
    let other = Receiver::start().unwrap();
    let webhook = format!("[webhooks.other]\nurl = \"{}\"", other.url());
    bed.configure("", "", &format!("{webhook}\n[policy]\nallowed_domains = [\"example.com\"]"));

    // The test bed checks each event against the schema as it returns it.
    fail_once(&bed, &other);
    let mut events = bed.poll();
    sign_a_review(&bed);
    for change in CHANGES_OF_EVERY_TYPE {
        events.extend(bed.poll_after(change));
    }
    give_users_an_unknown_status(&bed);
    events.extend(bed.poll());
    narrow_the_audit_and_discard_alerts(&bed, &other);
    bed.run("webhooks test main").exits(0);
    events.extend(bed.new_events());

    let schema: Value = serde_json::from_str(include_str!("../../docs/event.schema.json")).unwrap();
    let type_enum = schema["properties"]["type"]["enum"].as_array().unwrap();
    let declared_types: BTreeSet<&str> = type_enum.iter().filter_map(Value::as_str).collect();
    assert_eq!(BTreeSet::from_iter(types(&events)), declared_types);
    assert_eq!(field_names(&events[0]["data"]), field_names(&schema["properties"]["data"]["properties"]));

    let manual = include_str!("../../docs/events.md");
    for event_type in declared_types {
        assert!(manual.contains(&format!("`{event_type}`")), "{event_type}");
    }
}
