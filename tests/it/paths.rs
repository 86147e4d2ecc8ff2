//! Tests the paths by which a principal gets access: teams, organization roles, API keys, service accounts and database
//! users. It also tests what is reported when the credential may not read some of them.

use std::time::Duration;

use crate::harness::*;

/// Returns Acme with an empty team, SRE, that owns prod and reads dev.
fn acme_with_team() -> Org {
    let mut org = acme();
    org.grant("prod", Team, "SRE", OWNER);
    org.grant("dev", Team, "SRE", READ);
    org
}

fn affected_projects(event: &Value) -> Vec<&str> {
    data_column(event, "affected_projects", "/name")
}

#[test]
fn an_organization_role_is_one_event_for_all_projects() {
    let bed = TestBed::watching(acme(), "");

    let owner = bed.expect_one("member.roles_changed", |org| org.grant_org(User, BOB, &["ORG_OWNER"]));
    assert_eq!(owner["data"]["project"], Value::Null);
    assert_eq!(affected_projects(&owner), ["dev", "prod"]);
    assert_eq!(owner["severity"], "critical");

    let rows = bed.rows(&format!("access --user {} --project DEV", BOB.to_uppercase()));
    assert_eq!(rows[0]["role"], "GROUP_OWNER");
    assert_eq!(rows[0]["via"], json!({"kind": "organization", "name": "ORG_OWNER"}));

    let billing_admin = bed.expect_one("member.added", |org| org.grant_org(User, EVE, &["ORG_BILLING_ADMIN"]));
    assert_eq!(affected_projects(&billing_admin), NONE);
    assert_eq!(billing_admin["severity"], "warning");
    bed.run(&format!("access --user {EVE}"))
        .exits(0)
        .says("has no access")
        .says("is in organization Acme as Organization Billing Admin");
}

#[test]
fn a_team_change_is_one_event_with_the_severity_of_what_it_grants() {
    let bed = TestBed::watching(acme_with_team(), "");

    let joined = bed.expect_one("team.member_added", |org| org.set_team("SRE", BOB, true));
    assert_eq!(affected_projects(&joined), ["dev", "prod"]);
    assert_eq!(joined["severity"], "critical");
    assert_eq!(joined["data"]["team"]["name"], "SRE");

    let promoted = bed.expect_one("member.roles_changed", |org| org.grant("dev", Team, "SRE", OWNER));
    assert_eq!(promoted["data"]["principal"]["kind"], "team");
    assert_eq!(promoted["data"]["principal"]["name"], "SRE");

    bed.poll_after(|org| {
        org.invite("dev", EVE, READ);
        org.set_team("SRE", EVE, true);
    });
    let rows = bed.rows(&format!("access --user {EVE} --project prod"));
    assert_eq!(column(&rows, "/status"), ["pending"]);
    assert_eq!(column(&rows, "/via/name"), ["SRE"]);
}

#[test]
fn a_removal_says_whether_another_path_remains() {
    let bed = TestBed::watching(acme_with_team(), "");
    bed.poll_after(|org| org.set_team("SRE", BOB, true));

    let removed = bed.expect_one("member.removed", |org| org.grant("prod", User, BOB, &[]));
    assert_eq!(removed["data"]["still_has_access"], true);
    assert!(text(&removed, "/summary").ends_with("still has access through team SRE"));

    let left_team = bed.expect_one("team.member_removed", |org| org.set_team("SRE", BOB, false));
    assert_eq!(left_team["data"]["still_has_access"], false);
}

#[test]
fn remaining_access_is_unknown_if_the_projects_teams_may_not_be_read() {
    let bed = TestBed::new(acme_with_team());
    bed.fail(&format!("{}/teams", bed.id("prod")), Answer::error(401, "USER_UNAUTHORIZED"));
    bed.poll();

    let removed = bed.expect_one("member.removed", |org| org.grant("prod", User, BOB, &[]));
    assert_eq!(removed["data"]["still_has_access"], Value::Null);
}

#[test]
fn remaining_access_is_unknown_if_only_project_users_are_watched() {
    let bed = TestBed::watching(acme_with_team(), USERS_ONLY);
    let removed = bed.expect_one("member.removed", |org| org.grant("prod", User, BOB, &[]));
    assert_eq!(removed["data"]["still_has_access"], Value::Null);
}

#[test]
fn a_removal_from_the_organization_is_reported_per_project_with_its_actor() {
    let bed = TestBed::watching(acme(), "");
    let removed = bed.expect_one("member.removed", |org| org.grant_org(User, BOB, &[]));
    assert_eq!(removed["data"]["project"]["name"], "prod");
    assert_eq!(removed["data"]["actor"]["name"], "admin@example.com");
}

#[test]
fn a_plain_organization_membership_is_reported_only_if_no_watched_project_reports_it() {
    let bed = TestBed::watching(acme(), "projects = [\"prod\"]");
    // The project's users arrive well after the organization's.
    bed.atlas.intercept(|request, state| {
        if request.path().contains("/groups/") && request.path().ends_with("/users") {
            return Some(state.answer(request).after(Duration::from_secs(2)));
        }
        None
    });

    let to_watched_project = bed.expect_one("invitation.created", |org| org.invite("prod", EVE, READ));
    assert_eq!(to_watched_project["data"]["project"]["name"], "prod");
    bed.expect_one("invitation.revoked", |org| org.grant_org(User, EVE, &[]));

    let to_unwatched_project = bed.expect_one("invitation.created", |org| org.invite("dev", EVE, READ));
    assert_eq!(to_unwatched_project["data"]["project"], Value::Null);
}

#[test]
fn api_keys_service_accounts_and_database_users_are_reported_as_members() {
    let bed = TestBed::watching(acme(), "");
    for (kind, expected_kind, roles) in
        [(Key, "api_key", OWNER), (Account, "service_account", OWNER), (DatabaseUser, "database_user", &["atlasAdmin"])]
    {
        let event = bed.expect_one("member.added", |org| org.grant("prod", kind, "robot", roles));
        assert_eq!(event["data"]["principal"]["kind"], expected_kind);
        assert_eq!(event["data"]["actor"]["name"], "admin@example.com");
    }
    assert_eq!(as_access(&bed.rows("access")), bed.atlas.edit(|org| org.access()));
}

/// Makes Atlas list one database user, who may read one collection within `scopes`.
fn serve_database_user(bed: &TestBed, scopes: Value) {
    let roles = json!([{"roleName": "read", "databaseName": "sales", "collectionName": "orders"}]);
    let user = json!({"databaseName": "admin", "username": "app", "roles": roles, "scopes": scopes});
    bed.fail("/databaseUsers", Answer::with(200, json!({"results": [user]}).to_string()));
}

#[test]
fn a_database_role_includes_its_database_collection_and_clusters() {
    let bed = TestBed::watching(acme(), "projects = [\"prod\"]");
    serve_database_user(&bed, json!([{"name": "eu", "type": "CLUSTER"}]));
    bed.poll();

    serve_database_user(&bed, json!([]));
    let event = bed.expect_one("member.roles_changed", |_| {});
    assert_eq!(event["data"]["roles"]["before"], json!(["read@sales.orders on eu"]));
    assert_eq!(event["data"]["roles"]["after"], json!(["read@sales.orders"]));
}

#[test]
fn a_listing_that_was_never_permitted_is_a_gap_and_is_not_requested_again() {
    let mut org = acme();
    org.permit = Permit::OrgReadOnly;
    let bed = TestBed::watching(org, "");
    bed.poll();
    assert_eq!(bed.requests("/invites"), 2, "once for each project");
    bed.run("status").exits(0).says("gap").says("legacy_invitations").says("Project Owner");
    bed.run("check").exits(0).says("gap").says("matches Atlas's own list").says("next runs");

    // If the config names the source, the refusal is a failure.
    bed.configure("", "sources = [\"project_users\", \"legacy_invitations\"]", "");
    bed.run("poll").exits(1).says("Project Owner");
    bed.run("check").exits(1).says("failed");
}

#[test]
fn the_daemon_retries_a_gap_only_at_its_first_poll() {
    let mut org = acme();
    org.permit = Permit::OrgReadOnly;
    let bed = TestBed::watching(org, "");
    bed.configure("schedule = \"* * * * * *\"", "", "");

    let daemon = bed.daemon();
    wait_until("three polls", || daemon.polls() >= 3);
    assert_eq!(bed.requests("/invites"), 4, "twice for each project");
}

#[test]
fn check_reports_people_whom_only_atlas_lists() {
    let bed = TestBed::new(acme());
    let users = json!({"results": [{"id": "1", "username": EVE}]});
    bed.fail("flattenTeams", Answer::with(200, users.to_string()));
    bed.run("check").says("only Atlas lists eve@example.net");
}

#[test]
fn inherited_access_shows_as_indirect_while_the_organizations_users_cannot_be_read() {
    let mut org = acme_with_team();
    org.set_team("SRE", "sre@example.com", true);
    let bed = TestBed::watching(org, "");
    let access = || bed.rows("access --user sre@example.com");
    assert_eq!(column(&access(), "/via/kind"), ["team", "team"]);

    bed.fail(ORG_USERS, Answer::error(401, "USER_UNAUTHORIZED"));
    bed.run("poll").exits(1).says("org_users");
    assert_eq!(column(&access(), "/via/kind"), ["indirect", "indirect"]);
    assert_eq!(types(&bed.new_events()), NONE);
    bed.run("access --user gone@example.com").exits(1).says("uncertain");

    bed.stop_intercepting();
    assert_eq!(types(&bed.poll()), NONE);
    assert_eq!(column(&access(), "/via/kind"), ["team", "team"]);
}

#[test]
fn a_credential_with_only_project_roles_still_detects_inherited_access() {
    let mut org = acme_with_team();
    org.permit = Permit::Projects(vec![org.project_id("prod")]);
    let bed = TestBed::watching(org, "");

    let added = bed.expect_one("member.added", |org| org.set_team("SRE", EVE, true));
    assert_eq!(added["data"]["via"]["kind"], "indirect");
    assert_eq!(added["severity"], "critical");

    bed.expect_one("member.roles_changed", |org| org.set_team("SRE", BOB, true));
    let removed = bed.expect_one("member.removed", |org| org.grant("prod", User, BOB, &[]));
    assert_eq!(removed["data"]["still_has_access"], true);

    bed.expect_one("member.added", |org| org.grant("prod", User, "new@example.com", READ));
}

#[test]
fn the_expiry_of_the_audits_own_secret_is_reported_once_per_warning_window() {
    let mut org = acme();
    let expires = Some(org.now() + TimeDelta::days(20));
    let own_account = org.member(Account, "audit");
    own_account.id = "mdb_sa_id_0".into();
    own_account.expires = expires;
    org.member(Account, "someone else's").expires = expires;
    let bed = TestBed::watching(org, "");

    for (day, expected_warnings) in [(7, 1), (8, 0), (14, 1)] {
        let events = bed.poll_after(|org| org.clock = TimeDelta::days(day));
        assert_eq!(events.len(), expected_warnings, "day {day}");
    }
    let warnings = bed.rows("events --type credential.expiring");
    assert_eq!(column(&warnings, "/data/principal/name"), ["audit", "audit"]);
}

#[test]
fn joining_a_team_is_no_event_if_teams_are_not_watched() {
    let mut org = acme();
    org.grant("prod", Team, "SRE", READ);
    org.age();
    let bed = TestBed::watching(org, "sources = [\"project_users\", \"org_users\"]");

    let events = bed.poll_after(|org| org.set_team("SRE", BOB, true));
    assert_eq!(types(&events), NONE);
}
