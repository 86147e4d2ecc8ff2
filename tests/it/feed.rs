//! What is told from the activity feeds alone, and what is left out.

use std::collections::BTreeSet;

use crate::harness::*;

/// The types that a poll asks the organization's feed for, and those for a project's.
fn asked_for() -> [BTreeSet<String>; 2] {
    let bed = TestBed::watching(acme(), "");
    ["/orgs/", "/groups/"].map(|level| {
        let requests = &bed.atlas.state().requests;
        let target = requests.iter().find(|it| it.contains(level) && it.contains("/events")).unwrap();
        assert!(target.contains("includeCount=false") && target.len() < 7000, "{target}");
        target.split('&').filter_map(|part| part.strip_prefix("eventType=")).map(str::to_owned).collect()
    })
}

#[test]
#[ignore = "needs the recordings"]
fn every_type_in_the_recordings_is_asked_for_on_its_feed_or_left_out_for_a_reason() {
    let folder = std::env::var("ATLAS_AUDIT_RECORDINGS").unwrap();
    let table = std::fs::read_to_string(format!("{folder}/standing/event-types.tsv")).unwrap();
    let rows: Vec<Vec<&str>> = table.lines().skip(1).map(|line| line.split('\t').collect()).collect();
    let manual = include_str!("../../docs/feed.md").split("| Why | Types |").nth(1).unwrap();
    let globs = Vec::from_iter(manual.split('`').skip(1).step_by(2).map(wildmatch::WildMatch::new));

    let asked = asked_for();
    for row in &rows {
        let is_left_out = manual.contains(&format!(" *{}*", row[1])) || globs.iter().any(|glob| glob.matches(row[2]));
        assert_ne!(is_left_out, asked.iter().any(|names| names.contains(row[2])), "{row:?}");
    }
    for (feed, names) in ["organization", "project"].into_iter().zip(&asked) {
        let has: BTreeSet<String> = rows.iter().filter(|row| row[0] == feed).map(|row| row[2].to_owned()).collect();
        assert_eq!(names - &has, BTreeSet::new(), "the {feed} feed does not have these");
    }
}

#[test]
fn what_opens_a_way_is_told_in_plain_words() {
    let bed = TestBed::watching(acme(), "");
    let prod = bed.id("prod");
    for (name, project, severity, words) in [
        ("RESTRICT_ORG_MEMBERSHIP_DISABLED", None, "critical", "organizations outside it"),
        ("ORG_EDITED_UI_IP_ACCESS_LIST_ENTRIES", None, "warning", "console's IP access list"),
        ("OAUTH_CLIENT_SECRET_CREATED", None, "warning", "new secret"),
        ("RESTRICTED_EMPLOYEE_ACCESS_BYPASS", Some(&*prod), "critical", "MongoDB staff"),
        ("PEER_CREATED", Some(&prod), "warning", "peered"),
        ("DATA_EXPLORER_ENABLED", Some(&prod), "warning", "Data Explorer"),
        ("CLOUD_PROVIDER_ACCESS_AWS_IAM_ROLE_UPDATED", Some(&prod), "info", "IAM role"),
    ] {
        let event = bed.expect_one("setting.changed", |org| org.log(name, project, None));
        assert_eq!(["/data/setting/name", "/severity"].map(|it| text(&event, it)), [name, severity]);
        assert!(text(&event, "/summary").contains(words), "{event}");
    }
    assert_eq!(types(&bed.poll_after(|org| org.log("CLUSTER_READY", Some(&prod), None))), NONE);
}

#[test]
fn a_change_to_federation_is_not_taken_for_a_setting() {
    let mut org = acme();
    org.settings["multiFactorAuthRequired"] = json!(false);
    let events = TestBed::watching(org, "").poll_after(|org| {
        org.log("ORG_SETTINGS_UPDATED", None, None);
        org.set_setting("multiFactorAuthRequired", true);
    });
    assert_eq!(types_and_severities(&events), ["setting.changed info", "setting.changed warning"]);
    assert!(text(&events[1], "/summary").contains("federation"));
}

#[test]
fn settings_that_are_objects_or_unset_are_compared_and_have_an_actor() {
    let events = TestBed::watching(acme(), "").poll_after(|org| {
        org.set_setting("customSessionTimeouts", json!({"idleSessionTimeoutInSeconds": 43200}));
        org.set_setting("operationsContact", "ops@example.com");
        org.set_setting("maxServiceAccountSecretValidityInHours", 8760);
    });
    let names = ["customSessionTimeouts", "maxServiceAccountSecretValidityInHours", "operationsContact"];
    assert_eq!(column(&events, "/data/setting/name"), names);
    assert_eq!(column(&events, "/data/actor/name"), ["admin@example.com"; 3]);
}

#[test]
fn an_invitation_that_no_readable_list_shows_is_told_once() {
    let mut org = acme();
    org.permit = Permit::OrgReadOnly;
    let bed = TestBed::watching(org, "");
    let event = bed.expect_one("invitation.created", |org| {
        org.invite("prod", EVE, OWNER);
        org.member(User, EVE).legacy = true;
    });
    assert_eq!((text(&event, "/data/principal/name"), &event["data"]["roles"]), (EVE, &Value::Null));
    assert_eq!(types(&bed.poll_after(|org| org.clock += TimeDelta::minutes(5))), NONE);
}

#[test]
fn an_invitation_that_ended_before_the_next_read_is_not_told_as_open() {
    let bed = TestBed::watching(acme(), "");
    let events = bed.poll_after(|org| {
        org.invite("prod", EVE, OWNER);
        org.grant_org(User, EVE, &[]);
        org.feed.retain(|(entry, ..)| entry["eventTypeName"] == "INVITED_TO_GROUP");
    });
    let later = bed.poll_after(|org| org.clock += TimeDelta::minutes(30));
    assert_eq!(types(&[events, later].concat()), ["access.transient"]);
}

#[test]
fn a_deleted_alert_is_named_and_a_rule_can_expect_what_has_no_roles() {
    let bed = TestBed::watching(acme(), "");
    let rule =
        |roles: &str| bed.configure("", "", &format!("[[expected]]\nreason = \"CI\"\nactor = \"admin@*\"\n{roles}"));
    let prod = bed.id("prod");
    rule("");
    let event = bed.expect_one("setting.changed", |org| {
        org.log_with("ALERT_CONFIG_DELETED_AUDIT", Some(&prod), &[("alertConfigId", "65f0c0de")])
    });
    assert_eq!(
        ["/severity", "/data/expected", "/data/detail"].map(|it| text(&event, it)),
        ["warning", "CI", "65f0c0de"]
    );

    for (roles, block, expected) in [("roles = [\"read*\"]", "0.0.0.0/0", ""), ("roles = [\"*\"]", "8.0.0.0/8", "CI")] {
        rule(roles);
        assert_eq!(
            text(&bed.expect_one("network.added", |org| org.set_network("prod", block, true)), "/data/expected"),
            expected
        );
    }
}

#[test]
fn opening_a_keys_access_list_to_the_internet_is_critical() {
    let bed = TestBed::watching(acme(), "");
    for (change, block, severity) in
        [("ADDED", "0.0.0.0/1", "critical"), ("ADDED", "10.0.0.0/8", "warning"), ("DELETED", "0.0.0.0/1", "warning")]
    {
        let (name, fields) = (
            format!("API_KEY_ACCESS_LIST_ENTRY_{change}"),
            [("targetPublicKey", "deployky"), ("whitelistEntry", block)],
        );
        let event = bed.expect_one("setting.changed", |org| org.log_with(&name, None, &fields));
        assert_eq!(text(&event, "/severity"), severity);
        assert!(text(&event, "/data/link").ends_with("/access/apiKeys"));
    }
}

#[test]
fn moving_from_a_stream_to_the_cluster_of_its_name_is_a_gain() {
    let mut org = acme();
    org.grant("prod", DatabaseUser, "root", &["atlasAdmin"]);
    org.member(DatabaseUser, "root").clusters = vec!["stream:prod".to_owned()];
    org.age();
    let event = TestBed::watching(org, "").expect_one("member.roles_changed", |org| {
        org.update_database_user("prod", "root", |user| user.clusters = vec!["prod".to_owned()]);
    });
    assert_eq!(text(&event, "/severity"), "critical");
    assert!(
        text(&event, "/summary").ends_with("atlasAdmin (cluster prod) in prod, instead of atlasAdmin (stream prod)")
    );
    assert!(text(&event, "/data/link").ends_with("#/security/database/users"));
}

#[test]
fn check_notes_the_types_that_atlas_lacks() {
    let bed = TestBed::new(acme());
    let [in_org, in_project] = asked_for();
    let known = (&in_org | &in_project).into_iter().filter(|name| name != "PEER_CREATED");
    let known = Vec::from_iter(known.map(|name| json!({"eventType": name})));
    bed.fail("/eventTypes", Answer::with(200, json!({"results": known}).to_string()));
    bed.run("check --format json").exits(0).says("Atlas does not list PEER_CREATED;");
    for answer in [Answer::error(403, "FORBIDDEN"), Answer::with(200, "{\"results\": []}")] {
        bed.fail("/eventTypes", answer);
        bed.run("check --format json").exits(0).says("not compared");
    }
}
