//! Ordinary sequences of events in which it is easy to miss a gain, or to say something false.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::harness::*;

const OUTSIDERS: &str = "[policy]\nallowed_domains = [\"example.com\"]";

fn with_owner_team() -> Org {
    let mut org = acme();
    org.grant("prod", Team, "SRE", OWNER);
    org.age();
    org
}

#[test]
fn a_rename_into_an_excluded_name_hides_nothing_until_the_operator_excludes_it() {
    let bed = TestBed::watching(acme(), "exclude_projects = [\"sandbox-*\"]");
    let events = bed.poll_after(|org| {
        org.rename_project("prod", "sandbox-1");
        org.grant("sandbox-1", User, EVE, OWNER);
    });
    assert_eq!(types_and_severities(&events), ["project.renamed info", "member.added critical"]);
    bed.expect_one("member.removed", |org| org.grant("sandbox-1", User, EVE, &[]));
    bed.configure("", "exclude_projects = [\"sandbox-*\", \"sandbox-1\"]", "");
    assert_eq!(data_column(&bed.expect_one("audit.narrowed", |_| {}), "affected_projects", "/name"), ["sandbox-1"]);
}

#[test]
fn a_project_created_beside_a_config_edit_is_new() {
    let bed = TestBed::watching(acme(), "");
    bed.configure("", "exclude_projects = [\"scratch\"]", "");
    let events = bed.poll_after(|org| {
        org.add_project("new");
        org.grant("new", User, BOB, OWNER);
    });
    assert_eq!(types_and_severities(&events), ["project.added critical"]);
}

#[test]
fn a_first_read_that_comes_late_names_the_owners_that_it_finds() {
    let bed = TestBed::new(acme());
    bed.fail_all(vec![format!("{}/users", bed.id("dev"))]);
    bed.failing_poll();
    bed.stop_intercepting();
    let events = bed.poll_after(|org| org.grant("dev", User, BOB, OWNER));
    assert_eq!(types_and_severities(&events), ["audit.baseline warning"]);
    assert_eq!(data_column(&events[0], "members", "/principal/name"), [ADA, BOB]);
    assert_eq!(data_column(&events[0], "members", "/project/name"), ["dev", "dev"]);
    assert!(text(&events[0], "/summary").contains(BOB));
}

#[test]
fn a_project_that_was_named_all_along_is_not_new() {
    let mut org = acme();
    let (prod, late) = (org.project_id("prod"), org.add_project("late"));
    org.grant("late", User, BOB, OWNER);
    org.permit = Permit::Projects(vec![prod.clone()]);
    let bed = TestBed::new(org);
    bed.configure("", &format!("projects = [\"{prod}\", \"{late}\"]"), "");
    bed.failing_poll();
    let events = bed.poll_after(|org| org.permit = Permit::Projects(vec![prod, late]));
    assert_eq!(
        (types_and_severities(&events), data_column(&events[0], "members", "/principal/name")),
        (vec!["audit.baseline warning".into()], vec![BOB])
    );
}

#[test]
fn the_end_of_a_violation_says_why() {
    let exception =
        format!("{OUTSIDERS}\n[[policy.exceptions]]\nrule = \"allowed_domains\"\nuser = \"{EVE}\"\nreason = \"Audit\"");
    for (projects, policy, before, resolution, words) in [
        ("exclude_projects = [\"dev\"]", OUTSIDERS, vec!["audit.narrowed"], "unwatched", "no longer watches"),
        ("", &exception, vec![], "excepted", "has an exception"),
        ("", "", vec![], "rule_removed", "taken out of the policy"),
    ] {
        let bed = TestBed::new(acme());
        bed.configure("", USERS_ONLY, OUTSIDERS);
        assert_eq!(
            types(&bed.poll_after(|org| org.grant("dev", User, EVE, READ))),
            ["audit.baseline", "policy.violated"]
        );
        bed.configure("", &format!("{USERS_ONLY}\n{projects}"), policy);
        let mut events = bed.poll();
        let end = events.pop().unwrap();
        assert_eq!(
            (types(&events), text(&end, "/type"), text(&end, "/data/resolution")),
            (before, "policy.resolved", resolution)
        );
        assert!(text(&end, "/summary").contains(words), "{end}");
    }
}

#[test]
fn a_new_credential_that_may_read_less_narrows_the_audit_once() {
    let bed = TestBed::watching(acme(), "");
    bed.replace_credential(Permit::OrgReadOnly);
    assert_eq!(bed.expect_one("audit.narrowed", |_| {})["data"]["sources"], json!(["legacy_invitations"]));
    (0..3).for_each(|_| assert_eq!(types(&bed.poll()), NONE));
    bed.run("status").exits(0).says("gap");

    let same = TestBed::watching(acme(), "");
    same.atlas.edit(|org| org.permit = Permit::OrgReadOnly);
    let events = [(); 3].map(|()| same.failing_poll()).concat();
    assert_eq!(types(&events), ["audit.failing"], "a role taken away in Atlas is not the operator's doing");
}

#[test]
fn a_project_beyond_a_new_credential_is_given_up_unless_the_config_names_it() {
    let org = acme();
    let [prod, dev] = ["prod", "dev"].map(|name| org.project_id(name));
    let by_id = format!("projects = [\"prod\", \"{dev}\"]");
    for (selection, expected) in [("", "audit.narrowed"), (by_id.as_str(), "audit.failing")] {
        let bed = TestBed::watching(acme(), &format!("{USERS_ONLY}\n{selection}"));
        bed.replace_credential(Permit::Projects(vec![prod.clone()]));
        (0..3).for_each(|_| drop(bed.run("poll")));
        let events = bed.new_events();
        assert_eq!(types(&events), [expected]);
        assert_eq!(data_column(&events[0], "affected_projects", "/name"), ["dev"]);
    }
}

#[test]
fn losing_an_organization_role_says_what_remains_if_the_role_reached_projects() {
    for (role, remains) in [("ORG_OWNER", json!(true)), ("ORG_BILLING_ADMIN", Value::Null)] {
        let mut org = acme();
        org.grant_org(User, BOB, &["ORG_MEMBER", role]);
        org.age();
        let lost = TestBed::watching(org, "")
            .expect_one("member.roles_changed", |org| org.grant_org(User, BOB, &["ORG_MEMBER"]));
        assert_eq!(lost["data"]["still_has_access"], remains, "{lost}");
    }
}

#[test]
fn a_renamed_credential_that_cannot_sign_in_ends_nothing() {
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
    bed.configure("", "", "projects = [\"prod\"]");
    let [dev, prod] = ["dev", "prod"].map(|name| format!("{}/users", bed.id(name)));
    bed.fail_all(vec![dev.clone()]);
    assert_eq!([(); 3].map(|()| bed.failing_poll()).concat().len(), 0);
    bed.fail_all(vec![dev.clone(), prod]);
    assert_eq!(types(&[(); 4].map(|()| bed.failing_poll()).concat()), ["audit.failing"]);
    bed.configure("", "", "projects = [\"other\"]");
    bed.stop_intercepting();
    assert_eq!(
        bed.expect_one("audit.recovered", |_| {})["data"]["resolution"],
        "fixed",
        "the end goes to whoever got the start"
    );
}

#[test]
fn a_violation_that_spreads_is_raised_again() {
    let bed = TestBed::new(acme());
    bed.configure("", "", &format!("projects = [\"prod\"]\nevents = [\"policy.*\"]\n{OUTSIDERS}"));
    assert_eq!(types(&bed.poll_after(|org| org.grant("dev", User, EVE, READ))), NONE);
    let again = bed.expect_one("policy.violated", |org| org.grant("prod", User, EVE, READ));
    assert_eq!(bed.rows("events --type policy.*")[0]["data"]["condition"], again["data"]["condition"]);
}

#[test]
fn no_other_path_is_not_claimed_from_an_old_read() {
    let bed = TestBed::watching(with_owner_team(), "");
    bed.slow(ORG_USERS, 6000);
    let events = bed.poll_after(|org| {
        org.set_team("SRE", ADA, true);
        org.grant("prod", User, ADA, &[]);
    });
    assert_eq!(
        BTreeSet::from_iter(types_and_severities(&events)),
        ["member.removed info", "team.member_added critical"].map(String::from).into()
    );
    assert!(events.iter().all(|event| event["data"]["still_has_access"] != false), "{events:#?}");
}

#[test]
fn dormancy_waits_for_a_read_of_the_sign_ins() {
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
fn with_project_roles_only_an_owner_team_beside_a_direct_role_is_critical() {
    let mut org = with_owner_team();
    org.permit = Permit::Projects(vec![org.project_id("prod")]);
    let events = TestBed::watching(org, "").poll_after(|org| {
        org.grant("prod", User, EVE, READ);
        org.set_team("SRE", EVE, true);
    });
    assert_eq!(types_and_severities(&events), ["member.added warning", "member.added critical"]);
    assert_eq!(events[1]["data"]["gained"], json!(OWNER));
}

#[test]
fn accepting_an_invitation_to_an_owner_team_is_critical_and_names_the_team() {
    let bed = TestBed::watching(with_owner_team(), "");
    bed.poll_after(|org| {
        org.invite("dev", EVE, READ);
        org.set_team("SRE", EVE, true);
    });
    let events = bed.poll_after(|org| org.answer(EVE, true));
    assert_eq!(types_and_severities(&events), ["invitation.accepted critical", "invitation.accepted warning"]);
    assert_eq!(
        (data_column(&events[0], "paths", "/name"), data_column(&events[0], "affected_projects", "/name")),
        (vec!["SRE"], vec!["prod"])
    );
    assert!(text(&events[0], "/summary").ends_with("through team SRE has Project Owner in prod"), "{}", events[0]);
}

#[test]
fn whoever_accepts_and_is_removed_between_two_polls_was_in() {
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
fn being_taken_out_of_a_team_and_put_back_is_no_visit() {
    let mut org = with_owner_team();
    org.set_team("SRE", BOB, true);
    org.age();
    let bed = TestBed::watching(org, "");
    let mut events =
        bed.poll_after(|org| [false, true, false, true].into_iter().for_each(|is_in| org.set_team("SRE", BOB, is_in)));
    std::thread::sleep(Duration::from_millis(1100));
    events.extend(bed.poll());
    assert_eq!(types(&events), NONE);
}

#[test]
fn one_entry_does_not_explain_two_teams() {
    for (entries_missing, actor) in [(1, ""), (0, "admin@example.com")] {
        let mut org = with_owner_team();
        org.grant("dev", Team, "Data", READ);
        let events = TestBed::watching(org, "").poll_after(|org| {
            ["SRE", "Data"].iter().for_each(|team| org.set_team(team, BOB, true));
            org.feed.truncate(org.feed.len() - entries_missing);
        });
        assert_eq!(column(&events, "/data/actor/name"), [actor; 2]);
    }
}

#[test]
fn an_exception_for_a_project_covers_the_membership_that_comes_with_it() {
    let bed = TestBed::watching(acme(), "");
    let exception = "[[policy.exceptions]]\nrule = \"allowed_domains\"\nproject = \"dev\"\nreason = \"Sandbox\"";
    bed.configure("", "", &format!("events = [\"policy.*\"]\n{OUTSIDERS}\n{exception}"));
    assert_eq!(types(&bed.poll_after(|org| org.grant("dev", User, EVE, READ))), NONE);
    bed.expect_one("policy.violated", |org| org.grant_org(User, EVE, &["ORG_BILLING_ADMIN"]));
}
