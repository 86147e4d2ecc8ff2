//! What is reported from the activity feeds alone, and which types of entry are left out.

use std::collections::BTreeSet;

use wildmatch::WildMatch;

use crate::harness::*;

/// The Atlas event types that a poll requests from each kind of feed.
struct RequestedTypes {
    organization: BTreeSet<String>,
    project: BTreeSet<String>,
}

impl RequestedTypes {
    /// Runs a poll, and takes the types from its requests.
    fn observe() -> Self {
        let bed = TestBed::watching(acme(), "");
        Self { organization: types_in_feed_request(&bed, "/orgs/"), project: types_in_feed_request(&bed, "/groups/") }
    }

    fn all(&self) -> BTreeSet<String> {
        self.organization.union(&self.project).cloned().collect()
    }
}

/// Returns the `eventType` parameters of the first feed request whose path contains `scope`.
fn types_in_feed_request(bed: &TestBed, scope: &str) -> BTreeSet<String> {
    let state = bed.atlas.state();
    let target = state.requests.iter().find(|target| target.contains(scope) && target.contains("/events")).unwrap();
    assert!(target.contains("includeCount=false"), "{target}");
    assert!(target.len() < 7000, "{target}");
    target.split('&').filter_map(|parameter| parameter.strip_prefix("eventType=")).map(str::to_owned).collect()
}

/// A row of the recorded table of Atlas's event types.
#[derive(Debug)]
struct RecordedType {
    feed: String,
    family: String,
    name: String,
}

fn recorded_types() -> Vec<RecordedType> {
    let folder = std::env::var("ATLAS_AUDIT_RECORDINGS").unwrap();
    let table = std::fs::read_to_string(format!("{folder}/standing/event-types.tsv")).unwrap();
    let mut rows = Vec::new();
    for line in table.lines().skip(1) {
        let cells: Vec<&str> = line.split('\t').collect();
        rows.push(RecordedType { feed: cells[0].to_owned(), family: cells[1].to_owned(), name: cells[2].to_owned() });
    }
    rows
}

// `.ci/run` skips this test by the word "recordings" in its name when the recordings are missing.
#[test]
#[ignore = "needs the recordings"]
fn every_type_in_the_recordings_is_requested_on_its_feed_or_left_out_for_a_documented_reason() {
    let recorded = recorded_types();
    let requested = RequestedTypes::observe();

    // The manual's table leaves out whole families, in italics, and patterns of names, in backticks.
    let left_out = include_str!("../../docs/feed.md").split("| Why | Types |").nth(1).unwrap();
    let patterns: Vec<WildMatch> = left_out.split('`').skip(1).step_by(2).map(WildMatch::new).collect();

    let all_requested = requested.all();
    for row in &recorded {
        let is_family_left_out = left_out.contains(&format!(" *{}*", row.family));
        let is_name_left_out = patterns.iter().any(|pattern| pattern.matches(&row.name));
        assert_ne!(is_family_left_out || is_name_left_out, all_requested.contains(&row.name), "{row:?}");
    }

    for (feed, names) in [("organization", &requested.organization), ("project", &requested.project)] {
        let available: BTreeSet<String> =
            recorded.iter().filter(|row| row.feed == feed).map(|row| row.name.clone()).collect();
        assert_eq!(names - &available, BTreeSet::new(), "the {feed} feed does not have these");
    }
}

#[test]
fn an_entry_that_opens_a_way_in_is_reported_in_plain_words() {
    let bed = TestBed::watching(acme(), "");
    let prod_id = bed.id("prod");
    let prod = Some(prod_id.as_str());
    let cases = [
        ("RESTRICT_ORG_MEMBERSHIP_DISABLED", None, "critical", "organizations outside it"),
        ("ORG_EDITED_UI_IP_ACCESS_LIST_ENTRIES", None, "warning", "console's IP access list"),
        ("OAUTH_CLIENT_SECRET_CREATED", None, "warning", "new secret"),
        ("RESTRICTED_EMPLOYEE_ACCESS_BYPASS", prod, "critical", "MongoDB staff"),
        ("PEER_CREATED", prod, "warning", "peered"),
        ("DATA_EXPLORER_ENABLED", prod, "warning", "Data Explorer"),
        ("CLOUD_PROVIDER_ACCESS_AWS_IAM_ROLE_UPDATED", prod, "info", "IAM role"),
    ];
    for (entry_type, project, severity, words) in cases {
        let event = bed.expect_one("setting.changed", |org| org.log(entry_type, project, None));
        assert_eq!(text(&event, "/data/setting/name"), entry_type);
        assert_eq!(event["severity"], severity);
        assert!(text(&event, "/summary").contains(words), "{event}");
    }

    let after_unrelated_entry = bed.poll_after(|org| org.log("CLUSTER_READY", prod, None));
    assert_eq!(types(&after_unrelated_entry), NONE);
}

#[test]
fn a_change_to_federation_is_not_mistaken_for_a_change_to_a_setting() {
    let mut org = acme();
    org.settings["multiFactorAuthRequired"] = json!(false);
    let bed = TestBed::watching(org, "");

    let events = bed.poll_after(|org| {
        org.log("ORG_SETTINGS_UPDATED", None, None);
        org.set_setting("multiFactorAuthRequired", true);
    });
    assert_eq!(types_and_severities(&events), ["setting.changed info", "setting.changed warning"]);
    assert!(text(&events[1], "/summary").contains("federation"));
}

#[test]
fn settings_that_are_objects_or_unset_are_compared_and_have_an_actor() {
    let bed = TestBed::watching(acme(), "");
    let events = bed.poll_after(|org| {
        org.set_setting("customSessionTimeouts", json!({"idleSessionTimeoutInSeconds": 43200}));
        org.set_setting("operationsContact", "ops@example.com");
        org.set_setting("maxServiceAccountSecretValidityInHours", 8760);
    });

    let names = ["customSessionTimeouts", "maxServiceAccountSecretValidityInHours", "operationsContact"];
    assert_eq!(column(&events, "/data/setting/name"), names);
    assert_eq!(column(&events, "/data/actor/name"), ["admin@example.com"; 3]);
}

#[test]
fn an_invitation_that_no_readable_list_shows_is_reported_once() {
    let mut org = acme();
    org.permit = Permit::OrgReadOnly;
    let bed = TestBed::watching(org, "");

    let event = bed.expect_one("invitation.created", |org| {
        org.invite("prod", EVE, OWNER);
        org.member(User, EVE).legacy = true;
    });
    assert_eq!(text(&event, "/data/principal/name"), EVE);
    assert_eq!(event["data"]["roles"], Value::Null);

    let later_events = bed.poll_after(|org| org.clock += TimeDelta::minutes(5));
    assert_eq!(types(&later_events), NONE);
}

#[test]
fn an_invitation_that_ended_before_the_next_read_is_not_reported_as_open() {
    let bed = TestBed::watching(acme(), "");
    let mut events = bed.poll_after(|org| {
        org.invite("prod", EVE, OWNER);
        org.grant_org(User, EVE, &[]);
        org.feed.retain(|(entry, ..)| entry["eventTypeName"] == "INVITED_TO_GROUP");
    });
    events.extend(bed.poll_after(|org| org.clock += TimeDelta::minutes(30)));
    assert_eq!(types(&events), ["access.transient"]);
}

/// Configures an `[[expected]]` rule for all that the admin does, with one more line in its table.
fn expect_admins_changes(bed: &TestBed, extra_line: &str) {
    bed.configure("", "", &format!("[[expected]]\nreason = \"CI\"\nactor = \"admin@*\"\n{extra_line}"));
}

#[test]
fn a_deleted_atlas_alert_is_named_and_can_be_expected() {
    let bed = TestBed::watching(acme(), "");
    let prod = bed.id("prod");
    expect_admins_changes(&bed, "");

    let event = bed.expect_one("setting.changed", |org| {
        org.log_with("ALERT_CONFIG_DELETED_AUDIT", Some(&prod), &[("alertConfigId", "65f0c0de")]);
    });
    assert_eq!(event["severity"], "warning");
    assert_eq!(text(&event, "/data/expected"), "CI");
    assert_eq!(text(&event, "/data/detail"), "65f0c0de");
}

#[test]
fn an_expected_rule_with_roles_covers_a_network_only_if_it_allows_every_role() {
    let bed = TestBed::watching(acme(), "");
    expect_admins_changes(&bed, "roles = [\"read*\"]");
    let event = bed.expect_one("network.added", |org| org.set_network("prod", "0.0.0.0/0", true));
    assert_eq!(text(&event, "/data/expected"), "");

    expect_admins_changes(&bed, "roles = [\"*\"]");
    let event = bed.expect_one("network.added", |org| org.set_network("prod", "8.0.0.0/8", true));
    assert_eq!(text(&event, "/data/expected"), "CI");
}

#[test]
fn opening_a_keys_access_list_to_the_internet_is_critical() {
    let bed = TestBed::watching(acme(), "");
    let cases = [
        ("API_KEY_ACCESS_LIST_ENTRY_ADDED", "0.0.0.0/1", "critical"),
        ("API_KEY_ACCESS_LIST_ENTRY_ADDED", "10.0.0.0/8", "warning"),
        ("API_KEY_ACCESS_LIST_ENTRY_DELETED", "0.0.0.0/1", "warning"),
    ];
    for (entry_type, block, severity) in cases {
        let fields = [("targetPublicKey", "deployky"), ("whitelistEntry", block)];
        let event = bed.expect_one("setting.changed", |org| org.log_with(entry_type, None, &fields));
        assert_eq!(event["severity"], severity);
        assert!(text(&event, "/data/link").ends_with("/access/apiKeys"));
    }
}

#[test]
fn moving_from_a_stream_to_the_cluster_of_the_same_name_is_a_gain() {
    let mut org = acme();
    org.grant("prod", DatabaseUser, "root", &["atlasAdmin"]);
    org.member(DatabaseUser, "root").clusters = vec!["stream:prod".to_owned()];
    org.age();
    let bed = TestBed::watching(org, "");

    let event = bed.expect_one("member.roles_changed", |org| {
        org.update_database_user("prod", "root", |user| user.clusters = vec!["prod".to_owned()]);
    });
    assert_eq!(event["severity"], "critical");
    let summary = text(&event, "/summary");
    assert!(summary.ends_with("atlasAdmin (cluster prod) in prod, instead of atlasAdmin (stream prod)"));
    assert!(text(&event, "/data/link").ends_with("#/security/database/users"));
}

#[test]
fn check_names_the_requested_types_that_atlas_does_not_list() {
    let bed = TestBed::new(acme());
    let mut listed_types = RequestedTypes::observe().all();
    listed_types.remove("PEER_CREATED");
    let results: Vec<Value> = listed_types.iter().map(|name| json!({"eventType": name})).collect();
    bed.fail("/eventTypes", Answer::with(200, json!({"results": results}).to_string()));
    bed.run("check --format json").exits(0).says("Atlas does not list PEER_CREATED;");

    for unusable_answer in [Answer::error(403, "FORBIDDEN"), Answer::with(200, "{\"results\": []}")] {
        bed.fail("/eventTypes", unusable_answer);
        bed.run("check --format json").exits(0).says("not compared");
    }
}
