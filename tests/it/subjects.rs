//! Each setting, cluster and network is judged by itself, whatever happens beside it.

use serde_json::{Value, json};

use crate::harness::*;

const MFA: &str = "multiFactorAuthRequired";

fn leave_out_mfa(org: &mut Org) {
    org.settings.as_object_mut().unwrap().remove(MFA);
}

#[test]
fn a_setting_that_a_reply_left_out_is_compared_with_its_last_value() {
    for has_feed_entry in [true, false] {
        let bed = TestBed::watching(acme(), "");
        assert_eq!(bed.poll_after(leave_out_mfa), [] as [Value; 0]);

        let event = bed.expect_one("setting.changed", |org| {
            if has_feed_entry { org.set_setting(MFA, false) } else { org.settings[MFA] = json!(false) }
        });
        assert_eq!(event["severity"], "critical");
        assert_eq!(event["data"]["setting"], json!({"name": MFA, "before": true, "after": false}));
        assert_eq!(event["data"]["actor"].is_object(), has_feed_entry);
    }
}

#[test]
fn a_setting_that_comes_back_unchanged_is_no_event() {
    let bed = TestBed::watching(acme(), "");
    bed.poll_after(leave_out_mfa);
    assert_eq!(bed.poll_after(|org| org.settings[MFA] = json!(true)), [] as [Value; 0]);
}

#[test]
fn a_setting_that_was_never_seen_is_reported_by_its_feed_entry() {
    let mut org = acme();
    leave_out_mfa(&mut org);
    let bed = TestBed::watching(org, "");
    let event = bed.expect_one("setting.changed", |org| org.set_setting(MFA, false));
    assert_eq!(event["severity"], "critical");
}

#[test]
fn the_end_of_one_staff_grant_names_its_cluster() {
    let bed = TestBed::new(acme());
    bed.configure("", "", "[policy]\nforbid_staff_access = true");
    let serve_grants = |names: &[&str]| {
        let grant = json!({"grantType": "CLUSTER_INFRASTRUCTURE"});
        let clusters =
            Vec::from_iter(names.iter().map(|name| json!({"name": name, "mongoDBEmployeeAccessGrant": grant})));
        let page = json!({"results": clusters, "totalCount": names.len()});
        bed.fail(&format!("{}/clusters", bed.id("prod")), Answer::with(200, page.to_string()));
    };
    serve_grants(&["eu", "us"]);
    bed.poll();

    serve_grants(&["us"]);
    assert_eq!(column(&bed.poll(), "/summary"), ["Cluster eu in prod no longer breaks the rule forbid_staff_access"]);
}

/// The events of a project that Terraform creates, and that `then` changes before its first read. Each is given with
/// the reason for which it was expected.
fn events_of_new_project(expected_roles: &str, then: fn(&mut Org)) -> Vec<String> {
    let bed = TestBed::watching(acme(), "");
    bed.configure(
        "",
        "",
        &format!("[[expected]]\nreason = \"Terraform\"\nactor = \"abcdwxyz\"\nroles = [\"{expected_roles}\"]"),
    );
    let events = bed.poll_after(|org| {
        org.actor = "abcdwxyz".to_owned();
        org.add_project("new");
        org.grant("new", User, ADA, OWNER);
        then(org);
    });
    let describe =
        |event: &Value| format!("{} {}", joined_fields(event, &["/type", "/severity"]), event["data"]["expected"]);
    events.iter().map(describe).collect()
}

#[test]
fn an_expected_project_does_not_mute_an_open_network_or_someone_elses_change() {
    let project = "project.added critical \"Terraform\"";
    let open = |org: &mut Org| org.set_network("new", "0.0.0.0/0", true);
    let open_by_eve = |org: &mut Org| {
        org.actor = EVE.to_owned();
        org.set_network("new", "0.0.0.0/0", true);
    };
    let owner_by_eve = |org: &mut Org| {
        org.actor = EVE.to_owned();
        org.grant("new", User, BOB, OWNER);
    };

    assert_eq!(events_of_new_project("GROUP_OWNER", |_| {}), [project]);
    assert_eq!(events_of_new_project("GROUP_OWNER", open), [project, "network.added critical null"]);
    assert_eq!(events_of_new_project("*", open), [project, "network.added critical \"Terraform\""]);
    assert_eq!(events_of_new_project("*", open_by_eve), [project, "network.added critical null"]);
    assert_eq!(events_of_new_project("GROUP_OWNER", owner_by_eve), [project, "member.added critical null"]);
    assert_eq!(events_of_new_project("GROUP_READ_ONLY", open_by_eve), ["project.added critical null"]);
}
