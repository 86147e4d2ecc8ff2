//! The events of a project's own users.

use std::collections::BTreeSet;

use crate::harness::*;

#[test]
fn a_promotion_is_told_in_full() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let event =
        bed.expect_one("member.roles_changed", |org| org.grant("prod", User, BOB, &["GROUP_READ_ONLY", "GROUP_OWNER"]));
    assert_eq!(
        (text(&event, "/severity"), text(&event, "/summary")),
        ("critical", "bob@example.com became Project Owner of prod")
    );
    assert_eq!(event["data"]["project"], json!({"id": bed.id("prod"), "name": "prod"}));
    assert_eq!(
        event["data"]["roles"],
        json!({"before": READ, "after": ["GROUP_OWNER", "GROUP_READ_ONLY"], "added": OWNER, "removed": []})
    );
    assert_eq!(bed.rows("events --type member.*"), [event]);
    assert_eq!(types(&bed.poll_after(|org| org.grant("prod", User, BOB, &["GROUP_OWNER", "GROUP_READ_ONLY"]))), NONE);
    assert_eq!(bed.expect_one("member.roles_changed", |org| org.grant("prod", User, BOB, READ))["severity"], "info");
}

#[test]
fn a_new_address_is_a_rename_and_the_old_one_still_finds_the_person() {
    let (bed, new) = (TestBed::watching(acme(), ""), "robert@example.com");
    let events = bed.poll_after(|org| {
        let bob = org.members.remove(&(User, BOB.to_owned())).unwrap();
        org.members.insert((User, new.to_owned()), bob);
    });
    assert_eq!(BTreeSet::from_iter(types_and_severities(&events)), ["member.renamed info".to_owned()].into());
    for event in &events {
        assert_eq!((text(event, "/data/previous_name"), text(event, "/data/principal/name")), (BOB, new));
    }
    assert_eq!(column(&bed.rows(&format!("access --user {BOB}")), "/principal/name"), [new]);
    assert!(bed.expect_one("member.added", |org| org.grant("dev", User, new, READ))["data"]["previous_name"].is_null());
}

#[test]
fn a_role_that_nobody_has_heard_of_is_kept() {
    let bed = TestBed::watching(acme(), "");
    let event = bed.expect_one("member.added", |org| org.grant("dev", User, BOB, &["GROUP_TIME_TRAVELLER"]));
    assert_eq!(
        (text(&event, "/severity"), text(&event, "/summary")),
        ("warning", "bob@example.com was added to dev as GROUP_TIME_TRAVELLER")
    );
}

#[test]
fn an_accepted_invitation_is_one_event() {
    for (sources, legacy) in [(USERS_ONLY, false), ("", false), ("", true)] {
        let bed = TestBed::watching(acme(), sources);
        let created = bed.expect_one("invitation.created", |org| {
            org.invite("prod", EVE, OWNER);
            org.member(User, EVE).legacy = legacy;
        });
        assert_eq!(
            (text(&created, "/severity"), text(&created, "/data/invitation/invited_by")),
            ("critical", "admin@example.com")
        );
        assert_eq!(column(&bed.rows("invitations"), "/principal/name"), [EVE]);
        assert_eq!(column(&bed.rows(&format!("access --user {EVE}")), "/status"), ["pending"]);
        bed.expect_one("invitation.accepted", |org| org.answer(EVE, true));
        assert_eq!((bed.poll().len(), bed.rows("invitations").len()), (0, 0));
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
fn each_warning_and_the_expiry_come_once_and_start_afresh_on_renewal() {
    let bed = TestBed::watching(acme(), "");
    bed.expect_one("invitation.created", |org| org.invite("prod", EVE, READ));
    let at = |hours| types(&bed.poll_after(|org| org.clock = TimeDelta::hours(hours))).join(" ");
    let days = [22 * 24, 24 * 24, 25 * 24, 29 * 24 + 1, 29 * 24 + 2, 31 * 24, 29 * 24 + 3, 32 * 24].map(at);
    assert_eq!(days, ["", "invitation.expiring", "", "invitation.expiring", "", "invitation.expired", "", ""]);
    assert!(bed.rows(&format!("access --user {EVE}")).is_empty());
    bed.expect_one("invitation.renewed", |org| org.invite("prod", EVE, READ));
    assert_eq!(
        [at(61 * 24 + 12), at(61 * 24 + 13)],
        ["invitation.expiring", ""],
        "of two windows entered at once, one warns"
    );
}

#[test]
fn warnings_apply_to_the_baseline_too() {
    let mut org = acme();
    org.invite("prod", EVE, READ);
    org.clock = TimeDelta::days(25);
    assert_eq!(types(&TestBed::new(org).poll()), ["audit.baseline", "invitation.expiring"]);
}

#[test]
fn a_project_comes_and_goes_as_one_event() {
    let bed = TestBed::watching(acme(), "");
    let added = bed.expect_one("project.added", |org| {
        org.add_project("new");
        org.grant("new", User, BOB, OWNER);
        org.grant("new", User, ADA, READ);
    });
    assert_eq!(column(added["data"]["members"].as_array().unwrap(), "/principal/name"), [ADA, BOB]);
    assert_eq!(added["data"]["gained"], json!(OWNER));
    bed.expect_one("project.removed", |org| org.delete_project("new"));
    assert_eq!(types(&bed.poll()), NONE);

    let open = bed.expect_one("project.added", |org| {
        org.add_project("open");
        org.set_network("open", "0.0.0.0/0", true);
    });
    assert_eq!((text(&open, "/severity"), &open["data"]["gained"]), ("critical", &Value::Null));
    assert!(text(&open, "/summary").ends_with("its IP access list is open to the internet"));
}

#[test]
fn the_members_of_a_new_project_are_told_even_if_its_first_read_fails() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.fail(&bed.atlas.edit(|org| org.add_project("new")), Answer::with(200, ""));
    bed.atlas.edit(|org| org.grant("new", User, BOB, OWNER));
    bed.run("poll").exits(1);
    bed.stop_intercepting();
    assert_eq!(types(&bed.poll()), ["project.added", "member.added"]);
}

#[test]
fn changing_the_config_raises_no_alarm() {
    let bed = TestBed::watching(acme(), &format!("projects = [\"prod\"]\n{USERS_ONLY}"));
    bed.configure("", USERS_ONLY, "");
    bed.expect_one("audit.baseline", |_| {});
    bed.configure("", "", "");
    assert!(bed.expect_one("audit.baseline", |_| {})["data"]["sources"].as_array().unwrap().contains(&json!("teams")));
    let before = mark_time();
    bed.configure("", &format!("exclude_projects = [\"dev\"]\n{USERS_ONLY}"), "");
    assert_eq!([bed.poll(), bed.poll()].map(|events| types(&events).join(" ")), ["audit.narrowed", ""]);
    assert_eq!((bed.rows("access").len(), bed.rows(&format!("access --at {before}")).len()), (2, 3));
}

#[test]
fn renaming_a_project_does_not_take_it_out_of_the_audit() {
    let bed = TestBed::watching(acme(), "projects = [\"pro*\"]");
    let renamed = bed.expect_one("project.renamed", |org| org.rename_project("prod", "hidden"));
    assert_eq!(renamed["data"]["previous_name"], "prod");
    bed.configure("", "projects = [\"pro*\", \"other\"]", "projects = [\"prod\"]");
    assert_eq!(
        bed.expect_one("member.added", |org| org.grant("hidden", User, EVE, OWNER))["data"]["project"]["name"],
        "hidden"
    );
}

#[test]
fn every_event_type_fits_the_schema() {
    let (bed, other) = (TestBed::new(acme()), Receiver::start().unwrap());
    bed.configure(
        "",
        "",
        &format!("[webhooks.other]\nurl = \"{}\"\n[policy]\nallowed_domains = [\"example.com\"]", other.url()),
    );
    other.reply(|_| Answer::with(404, ""));
    bed.fail("/v2/", Answer::error(401, "UNEXPECTED_ERROR"));
    bed.run("poll").exits(1);
    bed.stop_intercepting();
    other.reply(|_| Answer::with(200, ""));
    let steps: [fn(&mut Org); 9] = [
        |org| ["a", "b", "c", "d"].iter().for_each(|name| org.invite("dev", &format!("{name}@example.com"), READ)),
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
            let ada = org.members.remove(&(User, ADA.into())).unwrap();
            org.members.insert((User, "lovelace@example.com".into()), ada);
        },
        |org| [READ, &[]].into_iter().for_each(|roles| org.grant("dev", User, BOB, roles)),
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
            *org.member(Account, "audit") =
                atlas_audit::fake_atlas::Member { id: "mdb_sa_id_0".into(), expires, ..Default::default() };
        },
        |org| org.clock = TimeDelta::days(31),
    ];
    let mut events = bed.poll();
    bed.run("report --from 1d --out out").exits(0);
    bed.write("back.csv", crate::followup::as_csv(&crate::signing::filled_in(&bed, &[]), b','));
    bed.run("review back.csv --sign Grace").exits(0);
    events.extend(steps.into_iter().flat_map(|step| bed.poll_after(step)));
    bed.atlas.intercept(|request, state| {
        let answer = state.answer(request);
        request
            .path()
            .ends_with("/users")
            .then(|| Answer::with(200, String::from_utf8_lossy(&answer.body).replace("ACTIVE", "FROZEN")))
    });
    events.extend(bed.poll());
    other.reply(|_| Answer::with(503, ""));
    bed.rewrite_config("[webhooks.main]", "exclude_projects = [\"dev\"]\n[webhooks.main]");
    bed.run("poll").exits(1);
    bed.run("deliveries discard --webhook other").exits(0);
    bed.run("poll");
    bed.run("webhooks test main").exits(0);
    events.extend(bed.new_events());

    let schema: Value = serde_json::from_str(include_str!("../../docs/event.schema.json")).unwrap();
    let declared: BTreeSet<&str> =
        schema["properties"]["type"]["enum"].as_array().unwrap().iter().filter_map(Value::as_str).collect();
    assert_eq!(BTreeSet::from_iter(types(&events)), declared);
    let fields = |object: &Value| object.as_object().unwrap().keys().cloned().collect::<Vec<_>>();
    assert_eq!(fields(&events[0]["data"]), fields(&schema["properties"]["data"]["properties"]));
    assert!(declared.iter().all(|kind| include_str!("../../docs/events.md").contains(&format!("`{kind}`"))));
}

#[test]
fn a_legacy_invitation_of_someone_who_is_already_in_is_none() {
    let mut org = acme();
    org.invite("prod", EVE, READ);
    org.age();
    let (prod, now) = (org.project_id("prod"), org.now());
    let bed = TestBed::watching(org, "");
    let stale = json!([{"id": "65f0c0de65f0c0de65f0c0de", "username": BOB, "groupId": prod, "roles": READ,
        "createdAt": now, "expiresAt": now + TimeDelta::days(30), "inviterUsername": ADA}]);
    bed.fail(&format!("{prod}/invites"), Answer::with(200, stale.to_string()));
    assert_eq!(types(&bed.poll()), NONE);
}
