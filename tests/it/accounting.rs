//! Nothing goes unreported: whatever happens between two reads, or to the audit itself, ends in an event.

use chrono::{DateTime, Utc};

use crate::harness::*;

fn org_with_database_admin() -> Org {
    let mut org = acme();
    org.grant("prod", DatabaseUser, "root", &["atlasAdmin"]);
    org.age();
    org
}

fn three_failing_polls(bed: &TestBed) -> Vec<Value> {
    let mut events = Vec::new();
    for _ in 0..3 {
        events.extend(bed.failing_poll());
    }
    events
}

#[test]
fn an_alarm_is_raised_again_when_another_source_fails() {
    let bed = TestBed::watching(acme(), "");
    let teams = "/orgs/a00000000000000000000000/teams".to_owned();
    bed.fail_all(vec![teams.clone()]);
    let first = three_failing_polls(&bed);
    assert_eq!(first[0]["data"]["sources"], json!(["teams"]));

    bed.fail_all(vec![teams, format!("{}/users", bed.id("prod")), format!("{}/users", bed.id("dev"))]);
    let second = three_failing_polls(&bed);
    assert_eq!(types(&second), ["audit.failing"]);
    assert_eq!(second[0]["data"]["condition"], first[0]["data"]["condition"]);
    assert!(text(&second[0], "/summary").contains("project_users of dev and prod, nor teams of organization Acme"));
}

#[test]
fn a_recreated_database_user_is_reported_as_a_new_password() {
    let bed = TestBed::watching(org_with_database_admin(), "");
    let events = bed.poll_after(|org| {
        org.grant("prod", DatabaseUser, "root", &[]);
        org.grant("prod", DatabaseUser, "root", &["atlasAdmin"]);
    });
    assert_eq!(types_and_severities(&events), ["member.credential_changed critical"]);
    assert!(text(&events[0], "/summary").contains("deleted and made again"));
    assert_eq!(types(&bed.poll()), NONE);
}

#[test]
fn a_new_description_does_not_hide_a_new_password() {
    let bed = TestBed::watching(org_with_database_admin(), "");
    let events = bed.poll_after(|org| {
        // An update that changes no visible field is a new password.
        org.update_database_user("prod", "root", |_| {});
        org.update_database_user("prod", "root", |user| user.description = Some("billing".to_owned()));
    });
    assert_eq!(types_and_severities(&events), ["member.credential_changed critical"]);
}

#[test]
fn a_gain_is_reported_even_if_the_credential_loses_its_organization_role() {
    let mut org = acme();
    org.grant("prod", Team, "SRE", OWNER);
    let bed = TestBed::watching(org, "");
    bed.atlas.edit(|org| {
        org.set_team("SRE", BOB, true);
        org.permit = Permit::Projects(org.projects.keys().cloned().collect());
    });

    let events = bed.failing_poll();
    assert_eq!(types_and_severities(&events), ["member.roles_changed critical"]);
    assert_eq!(text(&events[0], "/data/principal/name"), BOB);
}

/// Returns a test bed in which a project was created after the baseline, without any entry in the feed.
fn bed_with_unseen_project() -> TestBed {
    let bed = TestBed::watching(acme(), "");
    bed.atlas.edit(|org| {
        org.add_project("shadow");
        org.grant("shadow", User, BOB, OWNER);
        org.feed.clear();
    });
    bed
}

/// Makes the list of projects come back empty for one poll, and expects the next poll to report the new project.
fn assert_project_is_new_after_one_empty_list(bed: &TestBed) {
    let empty_list = json!({"results": [], "totalCount": 0});
    bed.fail("/groups?", Answer::with(200, empty_list.to_string()));
    assert_eq!(types(&bed.poll()), NONE);

    bed.stop_intercepting();
    assert_eq!(types_and_severities(&bed.poll()), ["project.added critical"]);
}

#[test]
fn a_project_that_one_empty_list_left_out_is_still_new() {
    assert_project_is_new_after_one_empty_list(&bed_with_unseen_project());
}

#[test]
fn a_project_that_a_new_credentials_first_list_left_out_is_still_new() {
    let bed = bed_with_unseen_project();
    bed.atlas.edit(|org| org.clock += TimeDelta::minutes(1));
    bed.replace_credential(Permit::OrgOwner);
    assert_project_is_new_after_one_empty_list(&bed);
}

#[test]
fn the_fast_lane_does_not_take_a_new_hire_for_a_leaver() {
    let bed = TestBed::new(acme());
    bed.write("people.csv", format!("email\n{ADA}\n{BOB}\n"));
    bed.configure("schedule = \"1d\"\nwatch_interval = \"1s\"", "", ROSTER);
    let daemon = bed.daemon();
    daemon.wait_for("poll finished");

    bed.write("people.csv", format!("email\n{ADA}\n{BOB}\nnew@example.com\n"));
    bed.atlas.edit(|org| org.grant("prod", User, "new@example.com", OWNER));
    bed.wait_for("member.added");

    // Eve is not in the roster, so her violation shows that the fast lane does apply the rule.
    bed.atlas.edit(|org| org.grant("prod", User, EVE, OWNER));
    bed.wait_for("policy.violated");
    assert_eq!(column(&bed.rows("violations"), "/principal/name"), [EVE]);
}

#[test]
fn the_audits_own_expiring_secret_is_reported_even_if_the_account_has_a_newer_one() {
    let mut org = acme();
    let now = org.now();
    let expiry = now + TimeDelta::days(5);
    let own_account = org.member(Account, "audit");
    own_account.id = "mdb_sa_id_0".to_owned();
    own_account.expires = Some(expiry);
    own_account.secrets = vec![now - TimeDelta::days(300), now];

    let events = TestBed::new(org).poll();
    assert_eq!(types(&events), ["audit.baseline", "credential.expiring"]);
    let reported_expiry: DateTime<Utc> = text(&events[1], "/data/expires_at").parse().unwrap();
    assert_eq!(reported_expiry.timestamp(), expiry.timestamp());
}

/// Configures an `[[expected]]` rule and a policy exception, both for the project named sandbox.
fn mute_sandbox(bed: &TestBed, reason: &str) {
    let expected = format!("[[expected]]\nreason = \"{reason}\"\nprincipal = \"app*\"\nprojects = [\"sandbox\"]");
    let exception = "[[policy.exceptions]]\nrule = \"forbid_open_network\"\nproject = \"sandbox\"\nreason = \"toys\"";
    bed.configure("", "", &format!("{expected}\n[policy]\nforbid_open_network = true\n{exception}"));
}

#[test]
fn a_rename_brings_no_project_under_an_exception_or_an_expected_rule() {
    let bed = TestBed::new(acme());
    mute_sandbox(&bed, "leases");
    bed.poll();

    bed.expect_one("project.renamed", |org| org.rename_project("prod", "sandbox"));
    let events = bed.poll_after(|org| {
        org.grant("sandbox", DatabaseUser, "app", &["read"]);
        org.set_network("sandbox", "0.0.0.0/0", true);
    });
    assert_eq!(types(&events), ["member.added", "network.added", "policy.violated"]);
    assert_eq!(column(&events, "/data/expected"), ["", "", ""]);

    // Once the operator edits the config, both apply to the project that has the name.
    mute_sandbox(&bed, "more leases");
    let events = bed.poll_after(|org| org.grant("sandbox", DatabaseUser, "app2", &["read"]));
    assert_eq!(column(&events, "/data/expected"), ["more leases", ""]);
    assert_eq!(text(&events[1], "/data/resolution"), "excepted");
}

/// Expects one `access.transient` event of the given kind, with its actor and its period.
#[track_caller]
fn assert_reported_as_transient(bed: &TestBed, kind: &str, change_and_undo: impl FnOnce(&mut Org)) {
    let event = bed.expect_one("access.transient", change_and_undo);
    assert_eq!(text(&event, "/data/transient"), kind);
    assert_eq!(text(&event, "/data/actor/name"), "admin@example.com");

    let period = text(&event, "/data/detail");
    assert!(period.starts_with("from 20"), "{period}");
    assert!(period.contains(" to 20"), "{period}");
}

#[test]
fn a_change_that_is_undone_between_two_reads_is_reported() {
    let mut org = org_with_database_admin();
    org.set_custom_role("prod", "reporting", &["FIND@sales"]);
    org.age();
    let bed = TestBed::watching(org, "");

    assert_reported_as_transient(&bed, "roles", |org| {
        org.grant("prod", User, BOB, OWNER);
        org.grant("prod", User, BOB, READ);
    });
    assert_reported_as_transient(&bed, "network", |org| {
        org.set_network("prod", "0.0.0.0/0", true);
        org.set_network("prod", "0.0.0.0/0", false);
    });
    assert_reported_as_transient(&bed, "custom_role", |org| {
        org.set_custom_role("prod", "reporting", &["atlasAdmin"]);
        org.set_custom_role("prod", "reporting", &["FIND@sales"]);
    });
}

#[test]
fn notes_are_pruned_once_no_feed_can_repeat_their_entries() {
    let count_used_entries = "SELECT count(*) FROM notes WHERE key LIKE 'actor:%'";
    let bed = TestBed::watching(acme(), "");
    bed.expect_one("member.added", |org| org.grant("dev", User, BOB, READ));
    bed.poll();
    assert_eq!(bed.sql_count(count_used_entries), 1);

    // This stands for the passing of 15 days.
    bed.atlas.edit(|org| org.feed.clear());
    bed.sql("UPDATE notes SET until_ms = until_ms - 15 * 86400000");
    bed.poll();
    assert_eq!(bed.sql_count(count_used_entries), 0);
}

#[test]
fn transient_access_is_reported_however_long_its_listing_could_not_be_read() {
    let bed = TestBed::watching(acme(), "");
    bed.fail_all(vec![format!("{}/databaseUsers", bed.id("prod"))]);
    bed.atlas.edit(|org| {
        org.grant("prod", DatabaseUser, "root", &["atlasAdmin"]);
        org.grant("prod", DatabaseUser, "root", &[]);
    });
    for _ in 0..2 {
        assert_eq!(types(&bed.failing_poll()), NONE);
        bed.atlas.edit(|org| org.clock += TimeDelta::minutes(20));
    }

    bed.stop_intercepting();
    assert_eq!(types(&bed.poll()), ["access.transient"]);
}

#[test]
fn a_roster_alarm_ends_as_fixed_when_it_is_readable_and_as_unwatched_when_it_leaves_the_config() {
    let bed = TestBed::new(acme());
    bed.configure("", "", ROSTER);
    for (config, resolution) in [(ROSTER, "fixed"), ("", "unwatched")] {
        bed.write("people.csv", "");
        assert!(types(&bed.failing_poll()).contains(&"audit.failing"));

        bed.write("people.csv", format!("email\n{ADA}\n{BOB}"));
        bed.configure("", "", config);
        let recovery = bed.expect_one("audit.recovered", |_| {});
        assert_eq!(text(&recovery, "/data/resolution"), resolution);
    }
}
