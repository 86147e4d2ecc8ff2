//! Database users and custom roles are judged and named by what they are, and not by how their text reads.

use serde_json::{Value, json};

use crate::harness::*;

#[test]
fn a_collection_with_on_in_its_name_is_not_taken_for_a_cluster() {
    let mut org = acme();
    org.grant("prod", DatabaseUser, "app", &["readWrite@sales.orders"]);
    let bed = TestBed::watching(org, "");

    let event = bed.expect_one("member.roles_changed", |org| {
        org.grant("prod", DatabaseUser, "app", &["readWrite@sales.orders", "readWrite@sales.orders on hold"]);
    });
    assert_eq!(event["severity"], "warning");
    assert_eq!(event["summary"], "Database user app was given readWrite on sales.orders on hold in prod");
    assert_eq!(bed.poll(), [] as [Value; 0]);
}

#[test]
fn two_roles_with_the_same_text_are_different_roles() {
    let mut org = acme();
    org.grant("prod", DatabaseUser, "app", &["read@sales.orders"]);
    org.member(DatabaseUser, "app").clusters = vec!["hold".to_owned()];
    let bed = TestBed::watching(org, "");

    let event = bed.expect_one("member.roles_changed", |org| {
        org.member(DatabaseUser, "app").clusters.clear();
        org.grant("prod", DatabaseUser, "app", &["read@sales.orders on hold"]);
    });
    assert_eq!(event["severity"], "warning");
    assert_eq!(
        event["summary"],
        "Database user app now has read on sales.orders on hold in prod, instead of read on sales.orders (cluster hold)"
    );
}

#[test]
fn a_custom_role_that_reaches_further_is_reported_as_widened() {
    let mut org = acme();
    org.set_custom_role("prod", "reporting", &["FIND@sales.orders"]);
    org.grant("prod", DatabaseUser, "app", &["reporting"]);
    let bed = TestBed::watching(org, "");

    for (action, severity, expected) in [
        ("FIND@sales", "warning", "was widened from FIND on sales.orders to FIND on sales"),
        ("FIND@", "warning", "was widened from FIND on sales to FIND on every database"),
        ("FIND@sales", "info", "now gives FIND on sales, and no longer gives FIND on every database"),
    ] {
        let event = bed.expect_one("role.changed", |org| org.set_custom_role("prod", "reporting", &[action]));
        assert_eq!(event["summary"], format!("Custom role reporting in prod {expected}; it is held by app"));
        assert_eq!(event["severity"], severity);
    }
}

#[test]
fn a_custom_role_is_a_gain_only_if_it_allows_more() {
    let mut org = acme();
    org.set_custom_role("prod", "finder", &["FIND@sales"]);
    org.set_custom_role("prod", "reader", &["read@sales"]);
    org.set_custom_role("prod", "novel", &["A_FUTURE_ACTION@sales"]);
    org.grant("prod", DatabaseUser, "app", &["atlasAdmin"]);
    let bed = TestBed::watching(org, "");

    for (role, severity) in
        [("reader", "info"), ("read@sales", "info"), ("finder", "info"), ("reader", "warning"), ("novel", "warning")]
    {
        let event = bed.expect_one("member.roles_changed", |org| org.grant("prod", DatabaseUser, "app", &[role]));
        assert_eq!(event["severity"], severity, "{role}");
    }
}

#[test]
fn moving_between_two_custom_roles_while_both_are_widened_is_a_gain() {
    let mut org = acme();
    org.set_custom_role("prod", "first", &["read@sales"]);
    org.set_custom_role("prod", "second", &["readWrite@sales"]);
    org.grant("prod", DatabaseUser, "app", &["first"]);
    let bed = TestBed::watching(org, "");

    let events = bed.poll_after(|org| {
        org.set_custom_role("prod", "first", &["readWrite@sales"]);
        org.grant("prod", DatabaseUser, "app", &["second"]);
    });
    assert_eq!(types_and_severities(&events), ["member.roles_changed warning", "role.changed info"]);
}

fn user(auth_database: &str, role: &str) -> Value {
    json!({
        "databaseName": auth_database,
        "username": "app",
        "x509Type": if auth_database == "admin" { "NONE" } else { "MANAGED" },
        "roles": [{"roleName": role, "databaseName": "admin"}],
    })
}

/// Makes these the database users of prod. The stand-in itself has no users in `$external`.
fn serve_users(bed: &TestBed, users: &[Value]) {
    let page = json!({"results": users, "totalCount": users.len()});
    bed.fail(&format!("{}/databaseUsers", bed.id("prod")), Answer::with(200, page.to_string()));
}

fn log_about_app(org: &mut Org, activity_type: &str) {
    let prod = org.project_id("prod");
    org.log_with(activity_type, Some(&prod), &[("dbUserUsername", "app")]);
}

#[test]
fn of_two_users_with_one_name_the_event_says_which() {
    let bed = TestBed::new(acme());
    serve_users(&bed, &[user("admin", "atlasAdmin"), user("$external", "readAnyDatabase")]);
    bed.poll();

    let event = bed.expect_one("member.credential_changed", |org| log_about_app(org, "MONGODB_USER_UPDATED"));
    assert_eq!(joined_fields(&event, &["/severity", "/data/principal/id"]), "critical admin/app");
    assert!(text(&event, "/summary").starts_with("Database user app (admin) in prod probably has a new password"));

    serve_users(&bed, &[user("admin", "atlasAdmin")]);
    let event = bed.expect_one("member.removed", |org| log_about_app(org, "MONGODB_USER_DELETED"));
    assert_eq!(event["summary"], "Database user app ($external) was removed from prod, where it had readAnyDatabase");
}

#[test]
fn an_update_to_a_user_with_a_certificate_is_no_new_password() {
    let bed = TestBed::new(acme());
    serve_users(&bed, &[user("$external", "atlasAdmin")]);
    bed.poll();
    assert_eq!(bed.poll_after(|org| log_about_app(org, "MONGODB_USER_UPDATED")), [] as [Value; 0]);

    let event = bed.expect_one("access.transient", |org| {
        log_about_app(org, "MONGODB_USER_UPDATED");
        log_about_app(org, "MONGODB_USER_UPDATED");
    });
    assert!(
        text(&event, "/summary").starts_with("The roles of Database user app in prod were changed, and changed back")
    );
}
