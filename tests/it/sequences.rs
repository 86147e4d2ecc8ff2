//! Tests ordinary sequences of changes in which it is easy to miss a gain of access, or to report something false.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::harness::*;

const DOMAIN_POLICY: &str = "[policy]\nallowed_domains = [\"example.com\"]";

/// Returns Acme with an empty team, SRE, that owns prod.
fn acme_with_owner_team() -> Org {
    let mut org = acme();
    org.grant("prod", Team, "SRE", OWNER);
    org.age();
    org
}

/// Runs `count` polls that must all fail, and returns their events.
#[track_caller]
fn failing_polls(bed: &TestBed, count: usize) -> Vec<Value> {
    let mut events = Vec::new();
    for _ in 0..count {
        events.extend(bed.failing_poll());
    }
    events
}

#[test]
fn a_project_renamed_to_an_excluded_name_stays_watched_until_the_operator_excludes_it() {
    let bed = TestBed::watching(acme(), "exclude_projects = [\"sandbox-*\"]");
    let events = bed.poll_after(|org| {
        org.rename_project("prod", "sandbox-1");
        org.grant("sandbox-1", User, EVE, OWNER);
    });
    assert_eq!(types_and_severities(&events), ["project.renamed info", "member.added critical"]);
    bed.expect_one("member.removed", |org| org.grant("sandbox-1", User, EVE, &[]));

    bed.configure("", "exclude_projects = [\"sandbox-*\", \"sandbox-1\"]", "");
    let narrowed = bed.expect_one("audit.narrowed", |_| {});
    assert_eq!(data_column(&narrowed, "affected_projects", "/name"), ["sandbox-1"]);
}

#[test]
fn a_project_created_at_the_time_of_a_config_edit_is_reported_as_new() {
    let bed = TestBed::watching(acme(), "");
    bed.configure("", "exclude_projects = [\"scratch\"]", "");
    let events = bed.poll_after(|org| {
        org.add_project("new");
        org.grant("new", User, BOB, OWNER);
    });
    assert_eq!(types_and_severities(&events), ["project.added critical"]);
}

#[test]
fn a_late_first_read_names_the_owners_that_it_finds() {
    let bed = TestBed::new(acme());
    bed.fail_all(vec![format!("{}/users", bed.id("dev"))]);
    bed.failing_poll();
    bed.stop_intercepting();

    let events = bed.poll_after(|org| org.grant("dev", User, BOB, OWNER));
    assert_eq!(types_and_severities(&events), ["audit.baseline warning"]);
    let baseline = &events[0];
    assert_eq!(data_column(baseline, "members", "/principal/name"), [ADA, BOB]);
    assert_eq!(data_column(baseline, "members", "/project/name"), ["dev", "dev"]);
    assert!(text(baseline, "/summary").contains(BOB));
}

#[test]
fn a_configured_project_that_becomes_readable_is_a_baseline_and_not_a_new_project() {
    let mut org = acme();
    let prod = org.project_id("prod");
    let late = org.add_project("late");
    org.grant("late", User, BOB, OWNER);
    org.permit = Permit::Projects(vec![prod.clone()]);
    let bed = TestBed::new(org);
    bed.configure("", &format!("projects = [\"{prod}\", \"{late}\"]"), "");
    bed.failing_poll();

    let events = bed.poll_after(|org| org.permit = Permit::Projects(vec![prod, late]));
    assert_eq!(types_and_severities(&events), ["audit.baseline warning"]);
    assert_eq!(data_column(&events[0], "members", "/principal/name"), [BOB]);
}

/// Opens a violation in dev, changes the config to these settings and this policy, and returns the next poll's events.
fn events_after_reconfiguring(org_settings: &str, policy: &str) -> Vec<Value> {
    let bed = TestBed::new(acme());
    bed.configure("", USERS_ONLY, DOMAIN_POLICY);
    let events = bed.poll_after(|org| org.grant("dev", User, EVE, READ));
    assert_eq!(types(&events), ["audit.baseline", "policy.violated"]);

    bed.configure("", &format!("{USERS_ONLY}\n{org_settings}"), policy);
    bed.poll()
}

#[track_caller]
fn assert_resolution(event: &Value, resolution: &str, summary_part: &str) {
    assert_eq!(event["data"]["resolution"], resolution);
    assert!(text(event, "/summary").contains(summary_part), "{event}");
}

#[test]
fn a_resolved_violation_says_why_it_ended() {
    let events = events_after_reconfiguring("exclude_projects = [\"dev\"]", DOMAIN_POLICY);
    assert_eq!(types(&events), ["audit.narrowed", "policy.resolved"]);
    assert_resolution(&events[1], "unwatched", "no longer watches");

    let exception = format!("[[policy.exceptions]]\nrule = \"allowed_domains\"\nuser = \"{EVE}\"\nreason = \"Audit\"");
    let events = events_after_reconfiguring("", &format!("{DOMAIN_POLICY}\n{exception}"));
    assert_eq!(types(&events), ["policy.resolved"]);
    assert_resolution(&events[0], "excepted", "has an exception");

    let events = events_after_reconfiguring("", "");
    assert_eq!(types(&events), ["policy.resolved"]);
    assert_resolution(&events[0], "rule_removed", "taken out of the policy");
}

#[test]
fn a_new_credential_that_may_read_less_narrows_the_audit_once() {
    let bed = TestBed::watching(acme(), "");
    bed.replace_credential(Permit::OrgReadOnly);
    let narrowed = bed.expect_one("audit.narrowed", |_| {});
    assert_eq!(narrowed["data"]["sources"], json!(["legacy_invitations"]));

    for _ in 0..3 {
        assert_eq!(types(&bed.poll()), NONE);
    }
    bed.run("status").exits(0).says("gap");
}

/// Only the operator may narrow the audit, and a role that is removed in Atlas is not the operator's decision.
#[test]
fn a_credential_that_loses_a_role_in_atlas_raises_an_alarm() {
    let bed = TestBed::watching(acme(), "");
    bed.atlas.edit(|org| org.permit = Permit::OrgReadOnly);
    assert_eq!(types(&failing_polls(&bed, 3)), ["audit.failing"]);
}

#[test]
fn a_project_that_a_new_credential_cannot_read_is_unwatched_unless_the_config_names_it() {
    let org = acme();
    let prod = org.project_id("prod");
    let naming_dev = format!("projects = [\"prod\", \"{}\"]", org.project_id("dev"));

    for (selection, expected_type) in [("", "audit.narrowed"), (naming_dev.as_str(), "audit.failing")] {
        let bed = TestBed::watching(acme(), &format!("{USERS_ONLY}\n{selection}"));
        bed.replace_credential(Permit::Projects(vec![prod.clone()]));
        for _ in 0..3 {
            bed.run("poll");
        }

        let events = bed.new_events();
        assert_eq!(types(&events), [expected_type]);
        assert_eq!(data_column(&events[0], "affected_projects", "/name"), ["dev"]);
    }
}

#[test]
fn losing_an_organization_role_reports_remaining_access_only_if_the_role_reached_projects() {
    for (role, still_has_access) in [("ORG_OWNER", json!(true)), ("ORG_BILLING_ADMIN", Value::Null)] {
        let mut org = acme();
        org.grant_org(User, BOB, &["ORG_MEMBER", role]);
        org.age();
        let bed = TestBed::watching(org, "");

        let event = bed.expect_one("member.roles_changed", |org| org.grant_org(User, BOB, &["ORG_MEMBER"]));
        assert_eq!(event["data"]["still_has_access"], still_has_access, "{event}");
    }
}

#[test]
fn a_renamed_credential_that_cannot_sign_in_does_not_end_the_watching() {
    let bed = TestBed::watching(acme(), "");
    bed.rewrite_config("organizations.acme", "organizations.renamed");
    bed.fail("/oauth/token", Answer::with(401, r#"{"error": "invalid_client"}"#));
    assert_eq!(types(&bed.failing_poll()), ["audit.failing"]);

    bed.stop_intercepting();
    let events = bed.poll_after(|org| org.grant("dev", User, BOB, OWNER));
    assert_eq!(types_and_severities(&events), ["member.added critical", "audit.recovered info"]);
}

#[test]
fn a_blind_spot_that_spreads_is_raised_again() {
    let bed = TestBed::watching(acme(), "");
    // The webhook receives only the events about prod.
    bed.configure("", "", "projects = [\"prod\"]");
    let dev_users = format!("{}/users", bed.id("dev"));
    let prod_users = format!("{}/users", bed.id("prod"));

    bed.fail_all(vec![dev_users.clone()]);
    assert_eq!(types(&failing_polls(&bed, 3)), NONE);

    bed.fail_all(vec![dev_users, prod_users]);
    assert_eq!(types(&failing_polls(&bed, 4)), ["audit.failing"]);

    // A webhook that received the start of an alarm receives its end, even if its filter has changed.
    bed.configure("", "", "projects = [\"other\"]");
    bed.stop_intercepting();
    let recovered = bed.expect_one("audit.recovered", |_| {});
    assert_eq!(recovered["data"]["resolution"], "fixed");
}

#[test]
fn a_violation_that_spreads_is_raised_again() {
    let bed = TestBed::new(acme());
    // The webhook receives only the policy events about prod.
    bed.configure("", "", &format!("projects = [\"prod\"]\nevents = [\"policy.*\"]\n{DOMAIN_POLICY}"));
    let events = bed.poll_after(|org| org.grant("dev", User, EVE, READ));
    assert_eq!(types(&events), NONE);

    let raised_again = bed.expect_one("policy.violated", |org| org.grant("prod", User, EVE, READ));
    let history = bed.rows("events --type policy.*");
    assert_eq!(history[0]["data"]["condition"], raised_again["data"]["condition"]);
}

#[test]
fn a_removal_does_not_claim_from_a_stale_read_that_no_other_path_remains() {
    let bed = TestBed::watching(acme_with_owner_team(), "");
    bed.slow(ORG_USERS, 6000);
    let events = bed.poll_after(|org| {
        org.set_team("SRE", ADA, true);
        org.grant("prod", User, ADA, &[]);
    });

    let expected = ["member.removed info", "team.member_added critical"].map(String::from);
    assert_eq!(BTreeSet::from_iter(types_and_severities(&events)), BTreeSet::from(expected));
    assert!(events.iter().all(|event| event["data"]["still_has_access"] != false), "{events:#?}");
}

#[test]
fn dormancy_is_not_judged_while_sign_ins_cannot_be_read() {
    let bed = TestBed::watching(acme(), "");
    bed.configure("", "", "events = [\"policy.*\"]\n[policy]\ndormant_after = \"30d\"");
    bed.fail_all(vec!["/users".to_owned()]);
    bed.atlas.edit(|org| {
        org.clock = TimeDelta::days(31);
        org.member(User, ADA).last_auth = Some(org.now());
    });
    assert_eq!(types(&bed.failing_poll()), NONE);

    bed.stop_intercepting();
    assert_eq!(column(&bed.poll(), "/data/principal/name"), [BOB]);
}

#[test]
fn a_project_credential_reports_an_owner_team_gained_with_a_direct_role_as_critical() {
    let mut org = acme_with_owner_team();
    org.permit = Permit::Projects(vec![org.project_id("prod")]);
    let bed = TestBed::watching(org, "");

    let events = bed.poll_after(|org| {
        org.grant("prod", User, EVE, READ);
        org.set_team("SRE", EVE, true);
    });
    assert_eq!(types_and_severities(&events), ["member.added warning", "member.added critical"]);
    assert_eq!(events[1]["data"]["gained"], json!(OWNER));
}

#[test]
fn accepting_an_invitation_to_an_owner_team_is_critical_and_names_the_team() {
    let bed = TestBed::watching(acme_with_owner_team(), "");
    bed.poll_after(|org| {
        org.invite("dev", EVE, READ);
        org.set_team("SRE", EVE, true);
    });

    let events = bed.poll_after(|org| org.answer(EVE, true));
    assert_eq!(types_and_severities(&events), ["invitation.accepted critical", "invitation.accepted warning"]);
    let critical = &events[0];
    assert_eq!(data_column(critical, "paths", "/name"), ["SRE"]);
    assert_eq!(data_column(critical, "affected_projects", "/name"), ["prod"]);
    assert!(text(critical, "/summary").ends_with("through team SRE has Project Owner in prod"), "{critical}");
}

#[test]
fn accepting_and_being_removed_between_two_polls_is_transient_access() {
    let bed = TestBed::watching(acme(), "");
    bed.expect_one("invitation.created", |org| org.invite("prod", EVE, OWNER));

    let events = bed.poll_after(|org| {
        org.answer(EVE, true);
        org.grant("prod", User, EVE, &[]);
        org.grant_org(User, EVE, &[]);
    });
    assert_eq!(types(&events), ["invitation.revoked", "access.transient"]);
    assert_eq!(types(&bed.poll()), NONE);
}

#[test]
fn being_removed_from_a_team_and_added_back_is_not_transient_access() {
    let mut org = acme_with_owner_team();
    org.set_team("SRE", BOB, true);
    org.age();
    let bed = TestBed::watching(org, "");

    let events = bed.poll_after(|org| {
        for is_member in [false, true, false, true] {
            org.set_team("SRE", BOB, is_member);
        }
    });
    assert_eq!(types(&events), NONE);

    // A transient team membership would be reported only after a later read.
    std::thread::sleep(Duration::from_millis(1100));
    assert_eq!(types(&bed.poll()), NONE);
}

#[test]
fn one_feed_entry_does_not_explain_joining_two_teams() {
    for (missing_entries, expected_actor) in [(1, ""), (0, "admin@example.com")] {
        let mut org = acme_with_owner_team();
        org.grant("dev", Team, "Data", READ);
        let bed = TestBed::watching(org, "");

        let events = bed.poll_after(|org| {
            org.set_team("SRE", BOB, true);
            org.set_team("Data", BOB, true);
            org.feed.truncate(org.feed.len() - missing_entries);
        });
        assert_eq!(column(&events, "/data/actor/name"), [expected_actor; 2]);
    }
}

#[test]
fn an_exception_for_a_project_covers_the_organization_membership_that_comes_with_it() {
    let bed = TestBed::watching(acme(), "");
    let exception = "[[policy.exceptions]]\nrule = \"allowed_domains\"\nproject = \"dev\"\nreason = \"Sandbox\"";
    bed.configure("", "", &format!("events = [\"policy.*\"]\n{DOMAIN_POLICY}\n{exception}"));

    let events = bed.poll_after(|org| org.grant("dev", User, EVE, READ));
    assert_eq!(types(&events), NONE);
    bed.expect_one("policy.violated", |org| org.grant_org(User, EVE, &["ORG_BILLING_ADMIN"]));
}
