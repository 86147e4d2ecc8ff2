//! Tests the databases that released versions wrote. Each has every source of its version, open violations, a blind
//! spot and two queued alerts.
//!
//! Every later version must keep passing these tests. Never rewrite the fixture files; add others beside them.

use std::fs;

use crate::harness::*;
use crate::released;

/// Returns a test bed with a copy of a fixture's database, and an Atlas as that database last saw it, a few minutes
/// later. The second value is the fixture's JSON, which holds the answers that the released version gave.
fn bed_with_fixture(database: &str, json: &str) -> (TestBed, Value) {
    let (org, fixture) = released::load(json);
    let bed = TestBed::new(org);
    fs::copy(in_repository("tests/fixtures").join(database), bed.path("atlas-audit.db")).unwrap();
    (bed, fixture)
}

/// Returns a test bed with the database of format 1, and the fixture's JSON.
pub fn format_1() -> (TestBed, Value) {
    let (bed, fixture) = bed_with_fixture("format-1.db", released::FORMAT_1);
    bed.configure("", "", "[policy]\nallowed_domains = [\"example.com\"]");
    (bed, fixture)
}

fn format_2() -> (TestBed, Value) {
    let (bed, fixture) = bed_with_fixture("format-2.db", include_str!("../fixtures/format-2.json"));
    bed.configure("", "", "[policy]\nallowed_domains = [\"example.com\"]\nforbid_open_network = true");
    (bed, fixture)
}

/// This database also holds a signed review, a renamed project and database roles whose text is ambiguous.
fn format_3() -> (TestBed, Value) {
    let (bed, fixture) = bed_with_fixture("format-3.db", include_str!("../fixtures/format-3.json"));
    bed.configure("", "", text(&fixture, "/config"));
    bed.write("people.csv", format!("{ADA}\n{BOB}\ncy@example.com\n"));
    (bed, fixture)
}

/// Returns whether `new` equals `old`, except for fields that were added to objects.
fn is_compatible(old: &Value, new: &Value) -> bool {
    match (old, new) {
        (Value::Object(old_fields), Value::Object(new_fields)) => {
            old_fields.iter().all(|(key, old)| new_fields.get(key).is_some_and(|new| is_compatible(old, new)))
        }
        (Value::Array(old_items), Value::Array(new_items)) => {
            old_items.len() == new_items.len()
                && old_items.iter().zip(new_items).all(|(old, new)| is_compatible(old, new))
        }
        _ => old == new,
    }
}

/// Checks that each command in the fixture gives its recorded answer, and that the recorded chain head still verifies.
#[track_caller]
fn assert_same_answers(bed: &TestBed, fixture: &Value) {
    for (command, old) in fixture["answers"].as_object().unwrap() {
        let new = json!(bed.rows(command));
        assert!(is_compatible(old, &new), "{command}: {old:#} became {new:#}");
    }
    bed.run(&format!("verify --head {}", text(fixture, "/head"))).exits(0).says("holds the given head");
}

/// Runs the first poll after the upgrade, which must deliver the two queued alerts first. Returns the other events.
#[track_caller]
fn first_poll(bed: &TestBed, fixture: &Value) -> Vec<Value> {
    let mut events = bed.poll();
    assert_eq!(json!(column(&events[..2], "/id")), fixture["queued"]);
    events.split_off(2)
}

#[test]
fn format_1_answers_every_read_only_command_without_being_changed() {
    let (bed, fixture) = format_1();
    bed.write("people.csv", "ada@example.com\n");
    assert_same_answers(&bed, &fixture);

    bed.run("status").exits(1).says("database_users of dev").says("2 queued");
    assert_eq!(column(&bed.rows("violations"), "/principal/name"), [EVE]);
    bed.run("violations").says("Acme cannot be judged until this version has polled it");
    assert_eq!(json!(column(&bed.rows("deliveries list --undelivered"), "/event_id")), fixture["queued"]);
    bed.run("invitations --format json").rows();
    bed.run("leavers --roster people.csv").exits(1).says(BOB);
    bed.run(&format!("report --from 2026-12-20 --to {} --out out", text(&fixture, "/at"))).exits(0);
    bed.run("review out/assignments.csv").exits(1).says("undecided");
    bed.run("backup copy.db").exits(0);

    let database = fs::read(bed.path("atlas-audit.db")).unwrap();
    let original = fs::read(in_repository("tests/fixtures/format-1.db")).unwrap();
    assert!(database == original, "the database file was changed");
}

/// Adds things that version 0.1.0 did not read, as if they had been there before its last poll.
fn add_what_version_0_1_did_not_read(org: &mut Org) {
    let feed = org.feed.clone();
    org.grant("prod", Account, "agent", OWNER);
    org.member(Account, "agent").is_special = true;
    org.add_secret("terraform");
    org.set_network("prod", "0.0.0.0/0", true);
    org.set_custom_role("prod", "readWrite", &["atlasAdmin"]);
    org.set_setting("multiFactorAuthRequired", false);
    org.feed = feed;

    // The last poll was five minutes ago, so this entry is older than it.
    org.clock -= TimeDelta::minutes(8);
    org.log("ROLE_MAPPING_CREATED", None, None);
    org.clock += TimeDelta::minutes(8);
}

#[test]
fn the_first_poll_of_format_1_delivers_the_queue_and_reports_new_sources_as_one_baseline() {
    let (bed, fixture) = format_1();
    bed.atlas.edit(add_what_version_0_1_did_not_read);

    let events = first_poll(&bed, &fixture);
    assert_eq!(types_and_severities(&events), ["audit.baseline info", "audit.recovered info"]);
    let baseline = &events[0];
    let new_sources =
        ["service_accounts", "custom_roles", "network_access", "org_settings", "credential_access_lists", "clusters"];
    assert_eq!(baseline["data"]["sources"], json!(new_sources));
    assert_eq!(data_column(baseline, "members", "/principal/name"), ["agent", "app", "agent"]);

    assert_eq!(types(&bed.poll()), NONE);
    assert_same_answers(&bed, &fixture);

    let events = bed.poll_after(|org| org.grant_org(User, EVE, &[]));
    assert_eq!(types(&events), ["member.removed", "policy.resolved"], "the open violation is still tracked");
}

#[test]
fn changes_during_the_upgrade_are_reported() {
    let (bed, _) = format_1();
    let events = bed.poll_after(|org| {
        org.grant("ops", Account, "terraform", OWNER);
        org.add_project("new");
        org.grant("new", User, BOB, OWNER);
    });

    // The two queued alerts and the baseline come first.
    assert_eq!(types_and_severities(&events[3..5]), ["project.added critical", "member.added critical"]);
}

#[test]
fn format_2_answers_as_it_did_and_its_first_poll_invents_nothing() {
    let (bed, fixture) = format_2();
    assert_same_answers(&bed, &fixture);
    bed.run("status").exits(1).says("database_users of dev").says("2 queued");
    assert_eq!(column(&bed.rows("violations"), "/rule"), ["allowed_domains", "forbid_open_network"]);

    let mut events = first_poll(&bed, &fixture);
    events.retain(|event| event["type"] != "audit.baseline");
    assert_eq!(types_and_severities(&events), ["audit.recovered info"]);
    assert_eq!(types(&bed.poll()), NONE);
    assert_same_answers(&bed, &fixture);

    let events = bed.poll_after(|org| {
        org.set_network("dev", "0.0.0.0/0", false);
        org.update_database_user("prod", "root", |_| {});
    });
    let expected = ["network.removed info", "policy.resolved info", "member.credential_changed critical"];
    assert_eq!(types_and_severities(&events), expected);
}

/// Format 2 stored neither the type of a database user's scope nor the organization's session timeouts.
#[test]
fn scope_types_and_session_timeouts_are_not_reported_as_changes_at_the_upgrade() {
    let (bed, fixture) = format_2();
    bed.atlas.edit(|org| org.member(DatabaseUser, "root").clusters = vec!["stream:prod".to_owned()]);
    let mut events = first_poll(&bed, &fixture);
    events.retain(|event| event["type"] != "audit.baseline");
    assert_eq!(types(&events), ["audit.recovered"]);

    // Once the type is stored, a change of it is reported.
    let events = bed.poll_after(|org| org.member(DatabaseUser, "root").clusters = vec!["prod".to_owned()]);
    assert_eq!(types_and_severities(&events), ["member.roles_changed critical"]);
}

#[test]
fn format_3_answers_as_it_did_and_its_first_poll_invents_nothing() {
    let (bed, fixture) = format_3();
    assert_same_answers(&bed, &fixture);
    bed.run("status").exits(1).says("database_users of dev").says("2 queued").says("6 violations open");

    // The project "staging" was renamed to "sandbox", a name that has an exception. The upgrade must not bring the
    // project under that exception.
    let events = first_poll(&bed, &fixture);
    assert_eq!(types_and_severities(&events), ["audit.recovered info"]);
    assert_eq!(types(&bed.poll()), NONE);
    assert_eq!(bed.rows("violations").len(), 6);
    assert_same_answers(&bed, &fixture);

    let events = bed.poll_after(|org| org.grant_org(User, EVE, &[]));
    assert_eq!(types(&events), ["invitation.revoked", "policy.resolved", "policy.resolved"]);
}
