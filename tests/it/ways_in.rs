//! Ways in that need no new member: secrets, passwords, custom roles, networks, settings and security entries.

use atlas_audit::fake_atlas::STAFF;

use crate::harness::*;

fn with_robots() -> Org {
    let mut org = acme();
    org.grant("prod", Account, "terraform", OWNER);
    org.grant("dev", Account, "terraform", READ);
    org.grant("prod", DatabaseUser, "root", &["atlasAdmin"]);
    org.grant("prod", DatabaseUser, "app", &["reporting"]);
    org.set_custom_role("prod", "reporting", &["FIND@sales"]);
    org.age();
    org
}

/// The severity and actor of the one event that a change raises.
#[track_caller]
fn told(bed: &TestBed, kind: &str, change: impl FnOnce(&mut Org)) -> String {
    let event = bed.expect_one(kind, change);
    format!("{} {}", text(&event, "/severity"), text(&event, "/data/actor/name").replace("@example.com", ""))
}

#[test]
fn an_account_that_atlas_manages_is_seen() {
    let bed = TestBed::watching(acme(), "");
    let added = |org: &mut Org| {
        org.grant("prod", Account, "agent", OWNER);
        org.member(Account, "agent").is_special = true;
    };
    assert_eq!(told(&bed, "member.added", added), "critical admin");
}

#[test]
fn a_second_secret_is_one_event_for_all_that_the_account_reaches() {
    let bed = TestBed::watching(with_robots(), "");
    let event = bed.expect_one("member.credential_changed", |org| org.add_secret("terraform"));
    assert_eq!((text(&event, "/severity"), text(&event, "/data/actor/name")), ("critical", "admin@example.com"));
    assert_eq!(data_column(&event, "affected_projects", "/name"), ["dev", "prod"]);
    assert_eq!(types(&bed.poll_after(|org| org.member(Account, "terraform").secrets.truncate(1))), NONE);
    assert!(!bed.read("atlas-audit.db").contains("mAsK"));

    let mut org = with_robots();
    org.permit = Permit::Projects(vec![org.project_id("prod")]);
    assert_eq!(
        TestBed::watching(org, "").expect_one("member.credential_changed", |org| org.add_secret("terraform"))["severity"],
        "critical"
    );
}

#[test]
fn an_update_that_changes_nothing_else_is_presumed_a_new_password() {
    let bed = TestBed::watching(with_robots(), "");
    let event = bed.expect_one("member.credential_changed", |org| org.update_database_user("prod", "root", |_| {}));
    assert!(text(&event, "/summary").contains("probably has a new password") && event["severity"] == "critical");
    assert_eq!(
        told(&bed, "member.credential_changed", |org| org.update_database_user("prod", "app", |_| {})),
        "warning admin"
    );
    assert_eq!(
        types(
            &bed.poll_after(|org| org.update_database_user("prod", "root", |it| it.description = Some("new".into())))
        ),
        NONE
    );

    let late = bed.atlas.edit(|org| {
        org.grant("prod", DatabaseUser, "app", &["read"]);
        org.feed.pop()
    });
    assert_eq!(types(&bed.poll()), ["member.roles_changed"]);
    let next = bed.atlas.edit(|org| {
        org.feed.extend(late);
        org.grant("prod", DatabaseUser, "root", &["read"]);
        org.feed.pop()
    });
    assert_eq!(types(&bed.poll()), ["member.roles_changed"], "an entry that has come late is no password");
    assert_eq!(types(&bed.poll_after(|org| org.feed.extend(next))), NONE);
}

#[test]
fn a_temporary_database_user_that_stays_longer_has_gained() {
    let bed = TestBed::watching(with_robots(), "");
    let end = |days: Option<i64>| {
        let until = days.map(|days| chrono::Utc::now() + TimeDelta::days(days));
        types_and_severities(&bed.poll_after(|org| org.update_database_user("prod", "root", |it| it.expires = until)))
            .concat()
    };
    assert_eq!(
        [Some(3), Some(2), Some(5), None].map(end),
        ["", "", "member.extended critical", "member.extended critical"]
    );
    let temporary = bed.expect_one("member.added", |org| {
        org.grant("prod", DatabaseUser, "lease", &["read"]);
        org.member(DatabaseUser, "lease").expires = Some("2090-01-01T00:00:00Z".parse().unwrap());
    });
    assert_eq!(text(&temporary, "/data/expires_at"), "2090-01-01T00:00:00Z");
}

#[test]
fn database_roles_are_compared_by_what_they_reach() {
    let bed = TestBed::watching(with_robots(), "");
    let limit = |clusters: &[&str]| {
        let clusters = clusters.iter().map(|name| (*name).to_owned()).collect();
        told(&bed, "member.roles_changed", |org| org.update_database_user("prod", "root", |it| it.clusters = clusters))
    };
    assert_eq!([limit(&["eu"]), limit(&["eu", "us"]), limit(&[])], ["info admin", "critical admin", "critical admin"]);
    let group = bed.expect_one("member.added", |org| {
        org.grant("dev", DatabaseUser, "engineers", &["readAnyDatabase"]);
        org.member(DatabaseUser, "engineers").is_special = true;
    });
    assert_eq!(
        group["summary"],
        "Database user engineers (a whole directory group) was added to dev with the role readAnyDatabase"
    );
}

#[test]
fn a_custom_role_is_as_privileged_as_what_it_inherits() {
    let bed = TestBed::watching(with_robots(), "");
    assert_eq!(types(&bed.poll_after(|org| org.set_custom_role("prod", "admin", &["atlasAdmin"]))), NONE);
    assert_eq!(told(&bed, "role.changed", |org| org.set_custom_role("prod", "reporting", &["FIND@"])), "warning admin");
    assert_eq!(
        bed.expect_one("role.changed", |org| org.set_custom_role("prod", "reporting", &["FIND@sales.orders"]))["severity"],
        "info"
    );
    let widened = bed.expect_one("role.changed", |org| org.set_custom_role("prod", "reporting", &["admin"]));
    assert_eq!(
        (text(&widened, "/severity"), data_column(&widened, "members", "/principal/name")),
        ("critical", vec!["app"])
    );
    assert_eq!(
        told(&bed, "member.added", |org| org.grant("prod", DatabaseUser, "new", &["reporting"])),
        "critical admin"
    );
}

#[test]
fn a_network_is_critical_if_it_is_public_and_wide() {
    let bed = TestBed::watching(acme(), "");
    for (block, severity) in [
        ("0.0.0.0/0", "critical"),
        ("::/0", "critical"),
        ("34.0.0.0/8", "critical"),
        ("10.0.0.0/8", "warning"),
        ("34.0.0.0/9", "warning"),
    ] {
        let event = bed.expect_one("network.added", |org| org.set_network("prod", block, true));
        assert_eq!((text(&event, "/data/network/entry"), text(&event, "/severity")), (block, severity));
    }
    assert_eq!(told(&bed, "network.removed", |org| org.set_network("prod", "0.0.0.0/0", false)), "info admin");
}

#[test]
fn a_setting_is_one_event_though_the_feed_shows_it_too() {
    let bed = TestBed::watching(acme(), "");
    let off = bed.expect_one("setting.changed", |org| org.set_setting("multiFactorAuthRequired", false));
    assert_eq!(off["data"]["setting"], json!({"name": "multiFactorAuthRequired", "before": true, "after": false}));
    assert_eq!((text(&off, "/severity"), text(&off, "/data/actor/name")), ("critical", "admin@example.com"));
    assert_eq!(told(&bed, "setting.changed", |org| org.set_setting("securityContact", EVE)), "warning admin");
    assert_eq!(types(&bed.poll_after(|org| org.settings["somethingNewInAtlas"] = json!(true))), NONE);
    let there_and_back =
        bed.poll_after(|org| [false, true].into_iter().for_each(|it| org.set_setting("apiAccessListRequired", it)));
    assert_eq!(types_and_severities(&there_and_back), ["setting.changed critical", "setting.changed info"]);
}

#[test]
fn the_settings_small_rate_limit_is_minded() {
    let bed = TestBed::new(acme());
    bed.configure("schedule = \"1s\"\nwatch_interval = \"1s\"", "", "");
    let (started, daemon) = (std::time::Instant::now(), bed.daemon());
    wait_until("five polls", || daemon.polls() >= 5);
    assert!(bed.requests("/settings") as u64 <= 2 * (1 + started.elapsed().as_secs() / 60));
    drop(daemon);
    bed.fail("/settings", Answer::error(429, "RATE_LIMITED").header("retry-after", 12));
    let before = bed.requests("/settings");
    bed.poll();
    assert_eq!(bed.requests("/settings"), before + 1);
}

#[test]
fn each_security_entry_is_told_once_with_its_actor_also_after_downtime() {
    let mut org = acme();
    org.grant("dev", Key, "abcdwxyz", READ);
    org.log("DOMAIN_CREATED", None, None);
    let bed = TestBed::watching(org, "");
    let events = bed.poll_after(|org| {
        let prod = org.project_id("prod");
        org.clock = TimeDelta::days(1);
        org.log("ROLE_MAPPING_UPDATED", None, None);
        org.feed.last_mut().unwrap().0["delegatePrincipal"] =
            json!({"id": "1", "name": "Assistant", "onBehalfOf": ADA});
        (org.actor, org.clock) = (STAFF.into(), TimeDelta::days(2));
        org.log("EMPLOYEE_ACCESS_GRANTED", Some(&prod), None);
        (org.actor, org.clock) = ("abcdwxyz".into(), TimeDelta::days(3));
        org.log("MONGODB_USER_X509_CERT_CREATED", Some(&prod), None);
        org.clock = TimeDelta::days(4);
    });
    assert_eq!(
        column(&events, "/data/setting/name"),
        ["ROLE_MAPPING_UPDATED", "EMPLOYEE_ACCESS_GRANTED", "MONGODB_USER_X509_CERT_CREATED"]
    );
    assert_eq!(column(&events, "/severity"), ["warning", "critical", "warning"]);
    bed.run("events").says("admin@example.com through Assistant").says("MongoDB staff").says("abcdwxyz (automation)");
    assert_eq!(types(&bed.poll()), NONE);
}

#[test]
fn service_accounts_are_told_apart_by_their_client_id() {
    let bed = TestBed::watching(acme(), "");
    let events = bed.poll_after(|org| {
        for (actor, name) in [(ADA, "a"), (BOB, "b")] {
            org.actor = actor.into();
            org.grant_org(Account, name, &["ORG_OWNER"]);
        }
    });
    assert_eq!(column(&events, "/data/actor/name"), [ADA, BOB]);
    let visit = bed.expect_one("access.transient", |org| {
        [&["ORG_OWNER"][..], &[]].into_iter().for_each(|it| org.grant_org(Account, "c", it))
    });
    assert_eq!(visit["data"]["principal"]["kind"], "service_account");
}

#[test]
fn organization_roles_reach_as_far_as_is_known() {
    let bed = TestBed::watching(acme(), "");
    assert_eq!(
        told(&bed, "member.roles_changed", |org| org.grant_org(User, BOB, &["ORG_STREAM_PROCESSING_ADMIN"])),
        "critical admin"
    );
    bed.run(&format!("access --user {BOB} --project dev")).says("Project Stream Processing Owner");
    bed.poll_after(|org| org.grant_org(User, BOB, &["ORG_FUTURE"]));
    assert_eq!(
        bed.expect_one("member.removed", |org| org.grant("prod", User, BOB, &[]))["data"]["still_has_access"],
        Value::Null
    );
}

#[test]
fn a_key_is_shown_with_its_description() {
    let bed = TestBed::watching(acme(), "");
    let event = bed.expect_one("member.added", |org| org.grant("prod", Key, "abcdwxyz", READ));
    assert!(
        text(&event, "/summary").starts_with("API key abcdwxyz (automation) was")
            && event["data"]["principal"]["name"] == "abcdwxyz"
    );
    assert_eq!(types(&bed.poll_after(|org| org.member(Key, "abcdwxyz").description = Some("Backups".into()))), NONE);
    bed.run("access").says("abcdwxyz (Backups)");
}

#[test]
fn a_project_that_the_feed_shows_moved_is_removed() {
    let bed = TestBed::watching(acme(), "");
    assert_eq!(told(&bed, "project.removed", |org| org.move_project("dev")), "info admin");
    assert_eq!(types(&bed.poll()), NONE);
}

#[test]
fn the_warnings_suit_a_secret_of_eight_hours() {
    let mut org = acme();
    let (now, own) = (org.now(), org.member(Account, "audit"));
    (own.id, own.secrets, own.expires) = ("mdb_sa_id_0".into(), vec![now], Some(now + TimeDelta::hours(8)));
    let bed = TestBed::watching(org, "");
    assert_eq!(
        [60, 250, 300, 370, 430].map(|it| bed.poll_after(|org| org.clock = TimeDelta::minutes(it)).len()),
        [0, 1, 0, 1, 1]
    );
}

#[test]
fn the_rules_about_settings_networks_and_secrets_start_and_end() {
    let bed = TestBed::watching(with_robots(), "");
    let rules = "required_settings = { multiFactorAuthRequired = true }\nforbid_open_network = true\nunused_secret_after = \"90d\"";
    let exception = "[[policy.exceptions]]\nrule = \"forbid_open_network\"\nproject = \"dev\"\nreason = \"Demos\"";
    bed.configure("", "", &format!("events = [\"policy.*\"]\n[policy]\n{rules}\n{exception}"));
    assert_eq!(types(&bed.poll_after(|org| org.set_network("dev", "0.0.0.0/0", true))), NONE);
    type Case = (&'static str, fn(&mut Org, bool));
    let cases: [Case; 3] = [
        ("required_settings", |org, breaks| org.set_setting("multiFactorAuthRequired", !breaks)),
        ("forbid_open_network", |org, breaks| org.set_network("prod", "0.0.0.0/0", breaks)),
        ("unused_secret_after", |org, breaks| {
            org.member(Account, "terraform").last_auth = Some(org.now() - TimeDelta::days(if breaks { 91 } else { 0 }))
        }),
    ];
    for (rule, change) in cases {
        assert_eq!(bed.expect_one("policy.violated", |org| change(org, true))["data"]["rule"], rule);
        assert_eq!(bed.expect_one("policy.resolved", |org| change(org, false))["data"]["resolution"], "fixed");
    }
}

#[test]
fn a_feed_with_a_backlog_keeps_its_progress() {
    let bed = TestBed::watching(acme(), "");
    bed.atlas.edit(|org| {
        for n in 0..2400 {
            org.clock = TimeDelta::minutes(n);
            org.log(if n % 500 == 50 { "DOMAIN_CREATED" } else { "TEAM_NAME_CHANGED" }, None, None);
        }
        org.clock += TimeDelta::hours(1);
    });
    bed.fail("pageNum=3", Answer::with(200, "<html>"));
    assert_eq!(
        [bed.failing_poll(), bed.failing_poll(), bed.poll(), bed.poll()].map(|events| events.len()),
        [2, 2, 1, 0]
    );
}

#[test]
fn a_role_that_is_both_given_and_inherited_is_a_gain() {
    let mut org = acme();
    org.set_custom_role("prod", "support", &["atlasAdmin"]);
    org.age();
    let bed = TestBed::watching(org, "");
    let event =
        bed.expect_one("member.added", |org| org.grant("prod", DatabaseUser, "app", &["support", "atlasAdmin"]));
    assert_eq!(event["data"]["gained"], json!(["atlasAdmin@admin", "support@admin"]));
}
