//! Every way in: teams, organization roles, keys, accounts and database users.

use crate::harness::*;

fn with_team() -> Org {
    let mut org = acme();
    org.grant("prod", Team, "SRE", OWNER);
    org.grant("dev", Team, "SRE", READ);
    org
}

fn affected(event: &Value) -> Vec<&str> {
    column(event["data"]["affected_projects"].as_array().unwrap(), "/name")
}

#[test]
fn an_organization_role_is_one_event_for_all_projects() {
    let bed = TestBed::watching(acme(), "");
    let event = bed.expect_one("member.roles_changed", |org| org.grant_org(User, BOB, &["ORG_OWNER"]));
    assert_eq!(
        (&event["data"]["project"], affected(&event), text(&event, "/severity")),
        (&Value::Null, vec!["dev", "prod"], "critical")
    );
    let rows = bed.rows(&format!("access --user {} --project DEV", BOB.to_uppercase()));
    assert_eq!(
        (&rows[0]["role"], &rows[0]["via"]),
        (&json!("GROUP_OWNER"), &json!({"kind": "organization", "name": "ORG_OWNER"}))
    );
    let billing = bed.expect_one("member.added", |org| org.grant_org(User, EVE, &["ORG_BILLING_ADMIN"]));
    assert_eq!((affected(&billing), text(&billing, "/severity")), (vec![], "warning"));
    bed.run(&format!("access --user {EVE}"))
        .exits(0)
        .says("has no access")
        .says("is in organization Acme as Organization Billing Admin");
}

#[test]
fn a_team_is_one_event_as_severe_as_what_it_grants() {
    let bed = TestBed::watching(with_team(), "");
    let joined = bed.expect_one("team.member_added", |org| org.set_team("SRE", BOB, true));
    assert_eq!(
        (affected(&joined), text(&joined, "/severity"), text(&joined, "/data/team/name")),
        (vec!["dev", "prod"], "critical", "SRE")
    );
    let raised = bed.expect_one("member.roles_changed", |org| org.grant("dev", Team, "SRE", OWNER));
    assert_eq!((text(&raised, "/data/principal/kind"), text(&raised, "/data/principal/name")), ("team", "SRE"));
    bed.poll_after(|org| {
        org.invite("dev", EVE, READ);
        org.set_team("SRE", EVE, true);
    });
    let rows = bed.rows(&format!("access --user {EVE} --project prod"));
    assert_eq!((column(&rows, "/status"), column(&rows, "/via/name")), (vec!["pending"], vec!["SRE"]));
}

#[test]
fn a_removal_says_whether_another_path_remains() {
    let bed = TestBed::watching(with_team(), "");
    bed.poll_after(|org| org.set_team("SRE", BOB, true));
    let direct = bed.expect_one("member.removed", |org| org.grant("prod", User, BOB, &[]));
    assert_eq!(direct["data"]["still_has_access"], true);
    assert!(text(&direct, "/summary").ends_with("still has access through team SRE"));
    assert_eq!(
        bed.expect_one("team.member_removed", |org| org.set_team("SRE", BOB, false))["data"]["still_has_access"],
        false
    );

    let denied = TestBed::new(with_team());
    denied.fail(&format!("{}/teams", denied.id("prod")), Answer::error(401, "USER_UNAUTHORIZED"));
    denied.poll();
    assert_eq!(
        denied.expect_one("member.removed", |org| org.grant("prod", User, BOB, &[]))["data"]["still_has_access"],
        Value::Null
    );

    let narrow = TestBed::watching(with_team(), USERS_ONLY);
    assert_eq!(
        narrow.expect_one("member.removed", |org| org.grant("prod", User, BOB, &[]))["data"]["still_has_access"],
        Value::Null
    );
}

#[test]
fn a_leaver_is_told_of_by_their_projects_with_who_removed_them() {
    let removed = TestBed::watching(acme(), "").expect_one("member.removed", |org| org.grant_org(User, BOB, &[]));
    assert_eq!(
        (text(&removed, "/data/project/name"), text(&removed, "/data/actor/name")),
        ("prod", "admin@example.com")
    );
}

#[test]
fn a_plain_membership_is_told_only_if_no_watched_project_tells_of_it() {
    let bed = TestBed::watching(acme(), "projects = [\"prod\"]");
    bed.atlas.intercept(|request, state| {
        let slow = request.path().contains("/groups/") && request.path().ends_with("/users");
        slow.then(|| state.answer(request).after(std::time::Duration::from_secs(2)))
    });
    assert_eq!(
        bed.expect_one("invitation.created", |org| org.invite("prod", EVE, READ))["data"]["project"]["name"],
        "prod"
    );
    bed.expect_one("invitation.revoked", |org| org.grant_org(User, EVE, &[]));
    assert_eq!(
        bed.expect_one("invitation.created", |org| org.invite("dev", EVE, READ))["data"]["project"],
        Value::Null
    );
}

#[test]
fn keys_accounts_and_database_users_are_members_too() {
    let bed = TestBed::watching(acme(), "");
    for (kind, name, roles) in
        [(Key, "api_key", OWNER), (Account, "service_account", OWNER), (DatabaseUser, "database_user", &["atlasAdmin"])]
    {
        let event = bed.expect_one("member.added", |org| org.grant("prod", kind, "robot", roles));
        assert_eq!(
            (text(&event, "/data/principal/kind"), text(&event, "/data/actor/name")),
            (name, "admin@example.com")
        );
    }
    assert_eq!(as_access(&bed.rows("access")), bed.atlas.edit(|org| org.access()));
}

#[test]
fn a_database_role_includes_its_database_collection_and_clusters() {
    let bed = TestBed::watching(acme(), "projects = [\"prod\"]");
    let serve = |scopes: Value| {
        let roles = json!([{"roleName": "read", "databaseName": "sales", "collectionName": "orders"}]);
        let list = json!({"results": [{"databaseName": "admin", "username": "app", "roles": roles, "scopes": scopes}]});
        bed.fail("/databaseUsers", Answer::with(200, list.to_string()));
    };
    serve(json!([{"name": "eu", "type": "CLUSTER"}]));
    bed.poll();
    serve(json!([]));
    let roles = &bed.expect_one("member.roles_changed", |_| {})["data"]["roles"];
    assert_eq!(
        (&roles["before"], &roles["after"]),
        (&json!(["read@sales.orders on eu"]), &json!(["read@sales.orders"]))
    );
}

#[test]
fn what_was_never_allowed_is_a_gap_and_not_asked_for_again() {
    let mut org = acme();
    org.permit = Permit::OrgReadOnly;
    let bed = TestBed::watching(org, "");
    bed.poll();
    assert_eq!(bed.requests("/invites"), 2);
    bed.run("status").exits(0).says("gap").says("legacy_invitations").says("Project Owner");
    bed.run("check").exits(0).says("gap").says("matches Atlas's own list").says("next runs");
    bed.configure("", "sources = [\"project_users\", \"legacy_invitations\"]", "");
    bed.run("poll").exits(1).says("Project Owner");
    bed.run("check").exits(1).says("failed");
}

#[test]
fn the_daemon_tries_a_gap_again_only_at_its_first_poll() {
    let mut org = acme();
    org.permit = Permit::OrgReadOnly;
    let bed = TestBed::watching(org, "");
    bed.configure("schedule = \"* * * * * *\"", "", "");
    let daemon = bed.daemon();
    wait_until("three polls", || daemon.polls() >= 3);
    assert_eq!(bed.requests("/invites"), 4, "twice for each project");
}

#[test]
fn check_notices_people_whom_only_atlas_lists() {
    let bed = TestBed::new(acme());
    bed.fail("flattenTeams", Answer::with(200, json!({"results": [{"id": "1", "username": EVE}]}).to_string()));
    bed.run("check").says("only Atlas lists eve@example.net");
}

#[test]
fn without_the_organizations_users_inherited_access_shows_as_indirect() {
    let mut org = with_team();
    org.set_team("SRE", "sre@example.com", true);
    let bed = TestBed::watching(org, "");
    let paths = || column(&bed.rows("access --user sre@example.com"), "/via/kind").join(" ");
    assert_eq!(paths(), "team team");

    bed.fail("/orgs/a00000000000000000000000/users", Answer::error(401, "USER_UNAUTHORIZED"));
    bed.run("poll").exits(1).says("org_users");
    assert_eq!((paths().as_str(), types(&bed.new_events())), ("indirect indirect", vec![]));
    bed.run("access --user gone@example.com").exits(1).says("uncertain");
    bed.stop_intercepting();
    assert_eq!((bed.poll().len(), paths().as_str()), (0, "team team"));
}

#[test]
fn a_project_credential_still_notices_inherited_access() {
    let mut org = with_team();
    org.permit = Permit::Projects(vec![org.project_id("prod")]);
    let bed = TestBed::watching(org, "");
    let event = bed.expect_one("member.added", |org| org.set_team("SRE", EVE, true));
    assert_eq!((text(&event, "/data/via/kind"), text(&event, "/severity")), ("indirect", "critical"));
    bed.expect_one("member.roles_changed", |org| org.set_team("SRE", BOB, true));
    assert_eq!(
        bed.expect_one("member.removed", |org| org.grant("prod", User, BOB, &[]))["data"]["still_has_access"],
        true
    );
    bed.expect_one("member.added", |org| org.grant("prod", User, "new@example.com", READ));
}

#[test]
fn the_audits_own_secret_is_warned_of_once_for_each_window() {
    let mut org = acme();
    let expires = Some(org.now() + TimeDelta::days(20));
    let own = org.member(Account, "audit");
    (own.id, own.expires) = ("mdb_sa_id_0".into(), expires);
    org.member(Account, "someone else's").expires = expires;
    let bed = TestBed::watching(org, "");
    assert_eq!([7, 8, 14].map(|days| bed.poll_after(|org| org.clock = TimeDelta::days(days)).len()), [1, 0, 1]);
    assert_eq!(column(&bed.rows("events --type credential.expiring"), "/data/principal/name"), ["audit", "audit"]);
}

#[test]
fn with_teams_off_joining_one_is_no_event() {
    let mut org = acme();
    org.grant("prod", Team, "SRE", READ);
    org.age();
    let bed = TestBed::watching(org, "sources = [\"project_users\", \"org_users\"]");
    assert_eq!(types(&bed.poll_after(|org| org.set_team("SRE", BOB, true))), NONE);
}
