//! Databases that the released versions wrote, each with every source, open violations, a blind spot and queued alerts.
//! Every later version must keep passing these. Never rewrite the files; add others beside them.

use std::fs;

use crate::harness::*;

/// The database, and an Atlas that is as it last saw it, a few minutes on.
pub fn format_1() -> (TestBed, Value) {
    let (org, kept) = crate::released::load(crate::released::FORMAT_1);
    let bed = TestBed::new(org);
    bed.configure("", "", "[policy]\nallowed_domains = [\"example.com\"]");
    fs::copy(in_repository("tests/fixtures/format-1.db"), bed.path("atlas-audit.db")).unwrap();
    (bed, kept)
}

pub fn format_2() -> (TestBed, Value) {
    let (org, kept) = crate::released::load(include_str!("../fixtures/format-2.json"));
    let bed = TestBed::new(org);
    bed.configure("", "", "[policy]\nallowed_domains = [\"example.com\"]\nforbid_open_network = true");
    fs::copy(in_repository("tests/fixtures/format-2.db"), bed.path("atlas-audit.db")).unwrap();
    (bed, kept)
}

/// This database also holds a signed review, a renamed project and database roles whose text is ambiguous.
pub fn format_3() -> (TestBed, Value) {
    let (org, kept) = crate::released::load(include_str!("../fixtures/format-3.json"));
    let bed = TestBed::new(org);
    bed.configure("", "", text(&kept, "/config"));
    bed.write("people.csv", format!("{ADA}\n{BOB}\ncy@example.com\n"));
    fs::copy(in_repository("tests/fixtures/format-3.db"), bed.path("atlas-audit.db")).unwrap();
    (bed, kept)
}

/// Whether `new` has all that `old` has. Fields may be added.
fn keeps(old: &Value, new: &Value) -> bool {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => {
            old.iter().all(|(key, old)| new.get(key).is_some_and(|new| keeps(old, new)))
        }
        (Value::Array(old), Value::Array(new)) => {
            old.len() == new.len() && old.iter().zip(new).all(|(old, new)| keeps(old, new))
        }
        _ => old == new,
    }
}

fn gives_the_same_answers(bed: &TestBed, kept: &Value) {
    for (command, old) in kept["answers"].as_object().unwrap() {
        let new = json!(bed.rows(command));
        assert!(keeps(old, &new), "{command}: {old:#} became {new:#}");
    }
    bed.run(&format!("verify --head {}", text(kept, "/head"))).exits(0).says("holds the given head");
}

#[test]
fn it_answers_every_reading_command_without_being_changed() {
    let (bed, kept) = format_1();
    bed.write("people.csv", "ada@example.com\n");
    gives_the_same_answers(&bed, &kept);
    bed.run("status").exits(1).says("database_users of dev").says("2 queued");
    assert_eq!(column(&bed.rows("violations"), "/principal/name"), [EVE]);
    assert_eq!(json!(column(&bed.rows("deliveries list --undelivered"), "/event_id")), kept["queued"]);
    bed.run("invitations --format json").rows();
    bed.run("leavers --roster people.csv").exits(1).says(BOB);
    bed.run(&format!("report --from 2026-12-20 --to {} --out out", text(&kept, "/at"))).exits(0);
    bed.run("review out/assignments.csv").exits(1).says("undecided");
    bed.run("backup copy.db").exits(0);
    assert!(
        fs::read(bed.path("atlas-audit.db")).unwrap() == fs::read(in_repository("tests/fixtures/format-1.db")).unwrap()
    );
}

#[test]
fn the_first_poll_delivers_the_queue_and_tells_what_is_newly_seen_as_one_baseline() {
    let (bed, kept) = format_1();
    bed.atlas.edit(|org| {
        // All of this was there before, and version 0.1.0 did not look.
        let feed = org.feed.clone();
        org.grant("prod", Account, "agent", OWNER);
        org.member(Account, "agent").is_special = true;
        org.add_secret("terraform");
        org.set_network("prod", "0.0.0.0/0", true);
        org.set_custom_role("prod", "readWrite", &["atlasAdmin"]);
        org.set_setting("multiFactorAuthRequired", false);
        org.feed = feed;
        org.clock -= TimeDelta::minutes(8);
        org.log("ROLE_MAPPING_CREATED", None, None);
        org.clock += TimeDelta::minutes(8);
    });
    let events = bed.poll();
    assert_eq!(json!(column(&events[..2], "/id")), kept["queued"]);
    assert_eq!(types_and_severities(&events[2..]), ["audit.baseline info", "audit.recovered info"]);
    assert_eq!(
        events[2]["data"]["sources"],
        json!([
            "service_accounts",
            "custom_roles",
            "network_access",
            "org_settings",
            "credential_access_lists",
            "clusters"
        ])
    );
    assert_eq!(data_column(&events[2], "members", "/principal/name"), ["agent", "app", "agent"]);
    assert_eq!(types(&bed.poll()), NONE);
    gives_the_same_answers(&bed, &kept);

    let events = bed.poll_after(|org| org.grant_org(User, EVE, &[]));
    assert_eq!(types(&events), ["member.removed", "policy.resolved"], "its open violation is still followed");
}

#[test]
fn what_happened_during_the_upgrade_is_told() {
    let (bed, _) = format_1();
    let events = bed.poll_after(|org| {
        org.grant("ops", Account, "terraform", OWNER);
        org.add_project("new");
        org.grant("new", User, BOB, OWNER);
    });
    assert_eq!(types_and_severities(&events[3..5]), ["project.added critical", "member.added critical"]);
}

#[test]
fn format_2_answers_as_it_did_and_its_first_poll_invents_nothing() {
    let (bed, kept) = format_2();
    gives_the_same_answers(&bed, &kept);
    bed.run("status").exits(1).says("database_users of dev").says("2 queued");
    assert_eq!(column(&bed.rows("violations"), "/rule"), ["allowed_domains", "forbid_open_network"]);

    let mut events = bed.poll();
    assert_eq!(json!(column(&events[..2], "/id")), kept["queued"]);
    events.retain(|event| event["type"] != "audit.baseline");
    assert_eq!(types_and_severities(&events[2..]), ["audit.recovered info"]);
    assert_eq!(types(&bed.poll()), NONE);
    gives_the_same_answers(&bed, &kept);

    let events = bed.poll_after(|org| {
        org.set_network("dev", "0.0.0.0/0", false);
        org.update_database_user("prod", "root", |_| {});
    });
    assert_eq!(
        types_and_severities(&events),
        ["network.removed info", "policy.resolved info", "member.credential_changed critical"]
    );
}

#[test]
fn a_scopes_type_and_the_session_timeouts_are_no_change_at_the_upgrade() {
    let (bed, _) = format_2();
    let mut events = bed.poll_after(|org| org.member(DatabaseUser, "root").clusters = vec!["stream:prod".to_owned()]);
    events.retain(|event| event["type"] != "audit.baseline");
    assert_eq!(types(&events[2..]), ["audit.recovered"], "after the two that were queued");
    let events = bed.poll_after(|org| org.member(DatabaseUser, "root").clusters = vec!["prod".to_owned()]);
    assert_eq!(types_and_severities(&events), ["member.roles_changed critical"]);
}

#[test]
fn format_3_answers_as_it_did_and_its_first_poll_invents_nothing() {
    let (bed, kept) = format_3();
    gives_the_same_answers(&bed, &kept);
    bed.run("status").exits(1).says("database_users of dev").says("2 queued").says("6 violations open");

    // The project "staging" was renamed to "sandbox", which has an exception. The upgrade must not excuse it.
    let events = bed.poll();
    assert_eq!(json!(column(&events[..2], "/id")), kept["queued"]);
    assert_eq!(types_and_severities(&events[2..]), ["audit.recovered info"]);
    assert_eq!(types(&bed.poll()), NONE);
    assert_eq!(bed.rows("violations").len(), 6);
    gives_the_same_answers(&bed, &kept);

    let events = bed.poll_after(|org| org.grant_org(User, EVE, &[]));
    assert_eq!(types(&events), ["invitation.revoked", "policy.resolved", "policy.resolved"]);
}
