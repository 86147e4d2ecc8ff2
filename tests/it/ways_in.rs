//! Tests the ways to gain access that need no new member: secrets, passwords, custom roles, networks, settings and the
//! security entries of the activity feed.

use std::time::Instant;

use atlas_audit::fake_atlas::STAFF;

use crate::harness::*;

/// The simulator's default actor.
const ADMIN: &str = "admin@example.com";

/// Returns Acme with a service account, a database administrator and a database user that has a custom role.
fn acme_with_machine_users() -> Org {
    let mut org = acme();
    org.grant("prod", Account, "terraform", OWNER);
    org.grant("dev", Account, "terraform", READ);
    org.grant("prod", DatabaseUser, "root", &["atlasAdmin"]);
    org.grant("prod", DatabaseUser, "app", &["reporting"]);
    org.set_custom_role("prod", "reporting", &["FIND@sales"]);
    org.age();
    org
}

/// Checks that a change raises exactly one event, with this type and severity and with the admin as its actor.
#[track_caller]
fn expect_by_admin(bed: &TestBed, kind: &str, severity: &str, change: impl FnOnce(&mut Org)) -> Value {
    let event = bed.expect_one(kind, change);
    assert_eq!(event["severity"], severity, "{event}");
    assert_eq!(event["data"]["actor"]["name"], ADMIN, "{event}");
    event
}

#[test]
fn a_service_account_that_atlas_manages_is_reported() {
    let bed = TestBed::watching(acme(), "");
    expect_by_admin(&bed, "member.added", "critical", |org| {
        org.grant("prod", Account, "agent", OWNER);
        org.member(Account, "agent").is_special = true;
    });
}

#[test]
fn a_second_secret_is_one_event_for_all_the_accounts_projects() {
    let bed = TestBed::watching(acme_with_machine_users(), "");
    let event = expect_by_admin(&bed, "member.credential_changed", "critical", |org| org.add_secret("terraform"));
    assert_eq!(data_column(&event, "affected_projects", "/name"), ["dev", "prod"]);

    let events = bed.poll_after(|org| org.member(Account, "terraform").secrets.truncate(1));
    assert_eq!(types(&events), NONE, "deleting a secret is no event");
    assert!(!bed.read("atlas-audit.db").contains("mAsK"), "the masked secret is not stored");
}

#[test]
fn a_credential_with_only_project_roles_detects_a_second_secret() {
    let mut org = acme_with_machine_users();
    org.permit = Permit::Projects(vec![org.project_id("prod")]);
    let bed = TestBed::watching(org, "");

    let event = bed.expect_one("member.credential_changed", |org| org.add_secret("terraform"));
    assert_eq!(event["severity"], "critical");
}

#[test]
fn an_update_that_changes_nothing_visible_is_presumed_to_be_a_new_password() {
    let bed = TestBed::watching(acme_with_machine_users(), "");
    let event = bed.expect_one("member.credential_changed", |org| org.update_database_user("prod", "root", |_| {}));
    assert!(text(&event, "/summary").contains("probably has a new password"));
    assert_eq!(event["severity"], "critical");

    expect_by_admin(&bed, "member.credential_changed", "warning", |org| {
        org.update_database_user("prod", "app", |_| {});
    });

    // A new description explains the update.
    let events = bed.poll_after(|org| {
        org.update_database_user("prod", "root", |user| user.description = Some("new".into()));
    });
    assert_eq!(types(&events), NONE);

    // A change of roles explains it too, even if the feed shows the update one poll late.
    let late_entry_of_app = bed.atlas.edit(|org| {
        org.grant("prod", DatabaseUser, "app", &["read"]);
        org.feed.pop()
    });
    assert_eq!(types(&bed.poll()), ["member.roles_changed"]);

    let late_entry_of_root = bed.atlas.edit(|org| {
        org.feed.extend(late_entry_of_app);
        org.grant("prod", DatabaseUser, "root", &["read"]);
        org.feed.pop()
    });
    assert_eq!(types(&bed.poll()), ["member.roles_changed"], "a late entry is not a new password");

    let events = bed.poll_after(|org| org.feed.extend(late_entry_of_root));
    assert_eq!(types(&events), NONE);
}

/// Makes the database user root expire in so many days, or never. Returns the type and severity of each event.
fn set_expiry_of_root(bed: &TestBed, days: Option<i64>) -> Vec<String> {
    let expires = days.map(|days| chrono::Utc::now() + TimeDelta::days(days));
    let events = bed.poll_after(|org| org.update_database_user("prod", "root", |user| user.expires = expires));
    types_and_severities(&events)
}

#[test]
fn extending_a_temporary_database_user_is_a_gain() {
    let bed = TestBed::watching(acme_with_machine_users(), "");
    assert_eq!(set_expiry_of_root(&bed, Some(3)), NONE);
    assert_eq!(set_expiry_of_root(&bed, Some(2)), NONE);
    assert_eq!(set_expiry_of_root(&bed, Some(5)), ["member.extended critical"]);
    assert_eq!(set_expiry_of_root(&bed, None), ["member.extended critical"]);

    let added = bed.expect_one("member.added", |org| {
        org.grant("prod", DatabaseUser, "lease", &["read"]);
        org.member(DatabaseUser, "lease").expires = Some("2090-01-01T00:00:00Z".parse().unwrap());
    });
    assert_eq!(added["data"]["expires_at"], "2090-01-01T00:00:00Z");
}

#[test]
fn database_roles_are_compared_by_the_clusters_that_they_reach() {
    let bed = TestBed::watching(acme_with_machine_users(), "");
    // A user who is limited to no cluster reaches all of them.
    for (clusters, severity) in [(vec!["eu"], "info"), (vec!["eu", "us"], "critical"), (vec![], "critical")] {
        let clusters = clusters.into_iter().map(str::to_owned).collect();
        expect_by_admin(&bed, "member.roles_changed", severity, |org| {
            org.update_database_user("prod", "root", |user| user.clusters = clusters);
        });
    }
}

#[test]
fn a_database_user_that_stands_for_a_directory_group_is_named_as_one() {
    let bed = TestBed::watching(acme_with_machine_users(), "");
    let event = bed.expect_one("member.added", |org| {
        org.grant("dev", DatabaseUser, "engineers", &["readAnyDatabase"]);
        org.member(DatabaseUser, "engineers").is_special = true;
    });
    assert_eq!(
        event["summary"],
        "Database user engineers (a whole directory group) was added to dev with the role readAnyDatabase"
    );
}

#[test]
fn a_custom_role_is_as_privileged_as_what_it_inherits() {
    let bed = TestBed::watching(acme_with_machine_users(), "");
    let events = bed.poll_after(|org| org.set_custom_role("prod", "admin", &["atlasAdmin"]));
    assert_eq!(types(&events), NONE, "nobody has the new role");

    expect_by_admin(&bed, "role.changed", "warning", |org| org.set_custom_role("prod", "reporting", &["FIND@"]));

    let narrowed =
        bed.expect_one("role.changed", |org| org.set_custom_role("prod", "reporting", &["FIND@sales.orders"]));
    assert_eq!(narrowed["severity"], "info");

    let widened = bed.expect_one("role.changed", |org| org.set_custom_role("prod", "reporting", &["admin"]));
    assert_eq!(widened["severity"], "critical");
    assert_eq!(data_column(&widened, "members", "/principal/name"), ["app"]);

    expect_by_admin(&bed, "member.added", "critical", |org| org.grant("prod", DatabaseUser, "new", &["reporting"]));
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
        assert_eq!(event["data"]["network"]["entry"], block);
        assert_eq!(event["severity"], severity, "{block}");
    }

    expect_by_admin(&bed, "network.removed", "info", |org| org.set_network("prod", "0.0.0.0/0", false));
}

#[test]
fn a_changed_setting_is_one_event_though_the_feed_shows_it_too() {
    let bed = TestBed::watching(acme(), "");
    let mfa = "multiFactorAuthRequired";
    let event = expect_by_admin(&bed, "setting.changed", "critical", |org| org.set_setting(mfa, false));
    assert_eq!(event["data"]["setting"], json!({"name": mfa, "before": true, "after": false}));

    expect_by_admin(&bed, "setting.changed", "warning", |org| org.set_setting("securityContact", EVE));

    let events = bed.poll_after(|org| org.settings["somethingNewInAtlas"] = json!(true));
    assert_eq!(types(&events), NONE);

    // Only the feed shows a setting that is changed and restored between two polls.
    let events = bed.poll_after(|org| {
        org.set_setting("apiAccessListRequired", false);
        org.set_setting("apiAccessListRequired", true);
    });
    assert_eq!(types_and_severities(&events), ["setting.changed critical", "setting.changed info"]);
}

#[test]
fn the_low_rate_limit_of_the_settings_endpoint_is_respected() {
    let bed = TestBed::new(acme());
    bed.configure("schedule = \"1s\"\nwatch_interval = \"1s\"", "", "");
    let started = Instant::now();
    let daemon = bed.daemon();
    wait_until("five polls", || daemon.polls() >= 5);

    let request_count = bed.requests("/settings") as u64;
    let minutes_begun = 1 + started.elapsed().as_secs() / 60;
    assert!(request_count <= 2 * minutes_begun);
    drop(daemon);

    // A throttled request for the settings is not retried, and does not fail the poll.
    bed.fail("/settings", Answer::error(429, "RATE_LIMITED").header("retry-after", 12));
    let requests_before = bed.requests("/settings");
    bed.poll();
    assert_eq!(bed.requests("/settings"), requests_before + 1);
}

/// Logs a security entry on each of three days, by three kinds of actor, and lets a fourth day pass.
fn log_security_entries(org: &mut Org) {
    let prod = org.project_id("prod");

    org.clock = TimeDelta::days(1);
    org.log("ROLE_MAPPING_UPDATED", None, None);
    let entry = &mut org.feed.last_mut().unwrap().0;
    entry["delegatePrincipal"] = json!({"id": "1", "name": "Assistant", "onBehalfOf": ADA});

    org.clock = TimeDelta::days(2);
    org.actor = STAFF.into();
    org.log("EMPLOYEE_ACCESS_GRANTED", Some(&prod), None);

    org.clock = TimeDelta::days(3);
    org.actor = "abcdwxyz".into();
    org.log("MONGODB_USER_X509_CERT_CREATED", Some(&prod), None);

    org.clock = TimeDelta::days(4);
}

#[test]
fn each_security_entry_is_reported_once_with_its_actor_even_after_downtime() {
    let mut org = acme();
    org.grant("dev", Key, "abcdwxyz", READ);
    // This entry is older than the baseline, so it is not reported.
    org.log("DOMAIN_CREATED", None, None);
    let bed = TestBed::watching(org, "");

    let events = bed.poll_after(log_security_entries);
    let expected = ["ROLE_MAPPING_UPDATED", "EMPLOYEE_ACCESS_GRANTED", "MONGODB_USER_X509_CERT_CREATED"];
    assert_eq!(column(&events, "/data/setting/name"), expected);
    assert_eq!(column(&events, "/severity"), ["warning", "critical", "warning"]);
    bed.run("events").says("admin@example.com through Assistant").says("MongoDB staff").says("abcdwxyz (automation)");

    assert_eq!(types(&bed.poll()), NONE);
}

#[test]
fn feed_entries_are_matched_to_service_accounts_by_client_id() {
    let bed = TestBed::watching(acme(), "");
    let events = bed.poll_after(|org| {
        for (actor, account) in [(ADA, "a"), (BOB, "b")] {
            org.actor = actor.into();
            org.grant_org(Account, account, &["ORG_OWNER"]);
        }
    });
    assert_eq!(column(&events, "/data/actor/name"), [ADA, BOB]);

    let transient = bed.expect_one("access.transient", |org| {
        org.grant_org(Account, "c", &["ORG_OWNER"]);
        org.grant_org(Account, "c", &[]);
    });
    assert_eq!(transient["data"]["principal"]["kind"], "service_account");
}

#[test]
fn a_known_organization_role_grants_project_roles_and_an_unknown_one_leaves_access_uncertain() {
    let bed = TestBed::watching(acme(), "");
    expect_by_admin(&bed, "member.roles_changed", "critical", |org| {
        org.grant_org(User, BOB, &["ORG_STREAM_PROCESSING_ADMIN"]);
    });
    bed.run(&format!("access --user {BOB} --project dev")).says("Project Stream Processing Owner");

    bed.poll_after(|org| org.grant_org(User, BOB, &["ORG_FUTURE"]));
    let removed = bed.expect_one("member.removed", |org| org.grant("prod", User, BOB, &[]));
    assert_eq!(removed["data"]["still_has_access"], Value::Null);
}

#[test]
fn a_key_is_shown_with_its_description() {
    let bed = TestBed::watching(acme(), "");
    let event = bed.expect_one("member.added", |org| org.grant("prod", Key, "abcdwxyz", READ));
    assert!(text(&event, "/summary").starts_with("API key abcdwxyz (automation) was"));
    assert_eq!(event["data"]["principal"]["name"], "abcdwxyz");

    let events = bed.poll_after(|org| org.member(Key, "abcdwxyz").description = Some("Backups".into()));
    assert_eq!(types(&events), NONE);
    bed.run("access").says("abcdwxyz (Backups)");
}

#[test]
fn a_project_that_the_feed_shows_as_moved_is_removed() {
    let bed = TestBed::watching(acme(), "");
    expect_by_admin(&bed, "project.removed", "info", |org| org.move_project("dev"));
    assert_eq!(types(&bed.poll()), NONE);
}

#[test]
fn expiry_warnings_scale_to_a_secret_that_lasts_eight_hours() {
    let mut org = acme();
    let now = org.now();
    let own_account = org.member(Account, "audit");
    own_account.id = "mdb_sa_id_0".into();
    own_account.secrets = vec![now];
    own_account.expires = Some(now + TimeDelta::hours(8));
    let bed = TestBed::watching(org, "");

    for (minute, expected_warnings) in [(60, 0), (250, 1), (300, 0), (370, 1), (430, 1)] {
        let events = bed.poll_after(|org| org.clock = TimeDelta::minutes(minute));
        assert_eq!(events.len(), expected_warnings, "minute {minute}");
    }
}

/// Checks that `violate` opens a violation of `rule`, and that `fix` resolves it.
#[track_caller]
fn assert_violated_and_fixed(bed: &TestBed, rule: &str, violate: fn(&mut Org), fix: fn(&mut Org)) {
    let violated = bed.expect_one("policy.violated", violate);
    assert_eq!(violated["data"]["rule"], rule);

    let resolved = bed.expect_one("policy.resolved", fix);
    assert_eq!(resolved["data"]["resolution"], "fixed");
}

#[test]
fn violations_of_the_rules_about_settings_networks_and_secrets_start_and_end() {
    let bed = TestBed::watching(acme_with_machine_users(), "");
    let config = r#"events = ["policy.*"]
[policy]
required_settings = { multiFactorAuthRequired = true }
forbid_open_network = true
unused_secret_after = "90d"
[[policy.exceptions]]
rule = "forbid_open_network"
project = "dev"
reason = "Demos""#;
    bed.configure("", "", config);
    let events = bed.poll_after(|org| org.set_network("dev", "0.0.0.0/0", true));
    assert_eq!(types(&events), NONE, "dev has an exception");

    assert_violated_and_fixed(
        &bed,
        "required_settings",
        |org| org.set_setting("multiFactorAuthRequired", false),
        |org| org.set_setting("multiFactorAuthRequired", true),
    );
    assert_violated_and_fixed(
        &bed,
        "forbid_open_network",
        |org| org.set_network("prod", "0.0.0.0/0", true),
        |org| org.set_network("prod", "0.0.0.0/0", false),
    );
    assert_violated_and_fixed(
        &bed,
        "unused_secret_after",
        |org| org.member(Account, "terraform").last_auth = Some(org.now() - TimeDelta::days(91)),
        |org| org.member(Account, "terraform").last_auth = Some(org.now()),
    );
}

#[test]
fn a_feed_with_a_backlog_keeps_its_progress_when_a_page_fails() {
    let bed = TestBed::watching(acme(), "");
    // The backlog has five pages of up to 500 entries, with one security entry on each.
    bed.atlas.edit(|org| {
        for minute in 0..2400 {
            let entry_type = if minute % 500 == 50 { "DOMAIN_CREATED" } else { "TEAM_NAME_CHANGED" };
            org.clock = TimeDelta::minutes(minute);
            org.log(entry_type, None, None);
        }
        org.clock += TimeDelta::hours(1);
    });

    // Each poll can read two pages, and the next one continues from there.
    bed.fail("pageNum=3", Answer::with(200, "<html>"));
    assert_eq!(bed.failing_poll().len(), 2);
    assert_eq!(bed.failing_poll().len(), 2);
    assert_eq!(bed.poll().len(), 1);
    assert_eq!(bed.poll().len(), 0);
}

#[test]
fn a_role_that_is_both_granted_and_inherited_is_a_gain() {
    let mut org = acme();
    org.set_custom_role("prod", "support", &["atlasAdmin"]);
    org.age();
    let bed = TestBed::watching(org, "");

    let event =
        bed.expect_one("member.added", |org| org.grant("prod", DatabaseUser, "app", &["support", "atlasAdmin"]));
    assert_eq!(event["data"]["gained"], json!(["atlasAdmin@admin", "support@admin"]));
}
