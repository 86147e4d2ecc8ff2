//! Tests what `check` concludes from Atlas's answers.

use std::collections::BTreeSet;

use super::prelude::*;
use crate::audit::check;
use crate::model::ListingKind;
use crate::sources::activity::type_names;

/// Runs `check`, and returns each row of the check called `name` as "result subject: detail".
///
/// The detail is cut off at its first colon or full stop.
async fn check_rows(rig: &Rig, name: &str) -> Vec<String> {
    let client = rig.client(&rig.permits[0]);

    let mut lines = Vec::new();
    for row in check(&client, &rig.settings.watches[0], 4).await {
        // One row may cover several checks.
        if row.check.split(", ").any(|check_name| check_name == name) {
            let detail = row.detail.split([':', '.']).next().unwrap();
            lines.push(format!("{} {}: {detail}", row.result, row.subject));
        }
    }
    lines
}

#[tokio::test(start_paused = true)]
async fn a_denied_source_is_a_gap_unless_the_config_names_it() {
    let cases = [
        (None, Fault::status(401), "gap dev: Atlas answered 401 AN_ERROR"),
        (Some(vec![Source::Clusters]), Fault::status(401), "failed dev: Atlas answered 401 AN_ERROR"),
        (None, Fault::unreadable(), "failed dev: Atlas's reply is unreadable"),
    ];
    for (sources, fault, expected) in cases {
        let mut rig = Rig::new(|_| {});
        rig.configure(|watch| watch.sources = sources);
        rig.inject("groups/dev/clusters", fault, ALWAYS);

        let rows = check_rows(&rig, "clusters").await;
        assert_eq!(rows.len(), 2, "{rows:?}");
        assert_eq!(rows[0], "ok prod: readable");
        assert!(rows[1].starts_with(expected), "{rows:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn check_reads_the_access_list_of_only_one_key() {
    let rig = Rig::new(|org| {
        org.grant("prod", Key, "one", READ);
        org.grant("prod", Key, "two", READ);
    });
    rig.make_unreadable("orgs/acme/apiKeys/*/accessList");

    let rows = check_rows(&rig, "credential_access_lists").await;
    assert_eq!(rows, ["ok Acme: readable", "failed Acme: Atlas's reply is unreadable"]);
    assert_eq!(rig.request_count("orgs/*/accessList"), 1);
}

/// Returns the rows of the check of feed types, when Atlas lists `known_types`.
async fn check_feed_types(known_types: &BTreeSet<&str>) -> Vec<String> {
    let rig = Rig::new(|_| {});
    let rows = known_types.iter().map(|name| json!({"eventType": name})).collect();
    rig.inject("eventTypes", Fault::page(rows, known_types.len()), 1);
    check_rows(&rig, "feed types").await
}

#[tokio::test(start_paused = true)]
async fn check_compares_the_types_of_feed_entry_with_atlass_list() {
    let rows = check_feed_types(&BTreeSet::new()).await;
    assert_eq!(rows, ["ok acme: not compared, since Atlas gave no list of its types"]);

    let mut known_types = type_names(ListingKind::OrgActivity);
    known_types.extend(type_names(ListingKind::ProjectActivity));
    let rows = check_feed_types(&known_types).await;
    assert_eq!(rows, [format!("ok acme: Atlas knows all {} that are asked for", known_types.len())]);

    known_types.remove("JOINED_ORG");
    let rows = check_feed_types(&known_types).await;
    assert_eq!(rows, ["warning acme: Atlas does not list JOINED_ORG; look for a newer atlas-audit"]);
}

#[tokio::test(start_paused = true)]
async fn check_compares_effective_access_only_where_it_can_compute_it() {
    let cases: [(&str, Fault, &[&str]); 4] = [
        ("groups/prod/teams", Fault::none(), &["ok dev and prod: matches Atlas's own list"]),
        ("groups/prod/teams", Fault::empty_page(), &["ok dev: matches Atlas's own list", "warning prod: differs"]),
        ("groups/prod/teams", Fault::unreadable(), &["ok dev: matches Atlas's own list"]),
        ("orgs/acme/users", Fault::status(401), &[]),
    ];
    for (path, fault, expected) in cases {
        let rig = Rig::new(|org| {
            org.grant("prod", Team, "sre", READ);
            org.set_team("sre", EVE, true);
        });
        rig.inject(path, fault, ALWAYS);
        assert_eq!(check_rows(&rig, "effective access").await, expected, "{path}");

        // Atlas's flattened list is checked as a source only when it has to replace the organization's users.
        let flattened_rows = check_rows(&rig, "inherited project_users").await;
        assert_eq!(flattened_rows.len(), if expected.is_empty() { 1 } else { 0 });
    }
}

#[tokio::test(start_paused = true)]
async fn check_warns_of_a_pattern_that_matches_no_project() {
    let mut rig = Rig::new(|_| {});
    rig.select_projects(&["prod", "stage*"]);
    assert_eq!(check_rows(&rig, "projects").await, ["warning stage*: matches no project that the credential sees"]);
    assert_eq!(check_rows(&rig, "credential").await, ["ok acme: signs in, and watches 1 project"]);
}
