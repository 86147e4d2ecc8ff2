//! The fields and words of a change to a member or a project.

use super::rig::*;
use crate::fake_atlas::Status;
use crate::model::Source;

fn rename(org: &mut Org, old: &str, new: &str) {
    let member = org.members.remove(&(User, old.to_owned())).unwrap();
    org.members.insert((User, new.to_owned()), member);
}

fn invite_the_old_way(org: &mut Org) {
    org.invite("prod", EVE, READ);
    org.member(User, EVE).legacy = true;
}

#[tokio::test(start_paused = true)]
async fn only_a_renaming_has_a_previous_name() {
    let mut rig = Rig::watching(|_| {}).await;
    let events = rig.after(|org| rename(org, BOB, "rob@example.com")).await;
    assert_eq!(summaries(&events), ["bob@example.com is now rob@example.com in prod"]);
    assert_data(&events, "member.renamed", json!({"previous_name": BOB}));
    let events = rig.after(|org| org.grant("dev", User, ADA, READ)).await;
    assert_data(&events, "member.roles_changed", json!({"previous_name": null}));
}

#[tokio::test(start_paused = true)]
async fn a_team_goes_by_its_name_even_when_it_is_new_or_has_just_been_deleted() {
    let mut rig = Rig::watching(|org| org.grant_org(Team, "data", &["ORG_MEMBER"])).await;
    rig.edit(|org| org.grant("prod", Team, "sre", OWNER)).await;
    assert_eq!(summaries(&rig.turn().await), ["Team sre was added to prod as Project Owner"]);

    let events = rig.after(|org| org.set_team("sre", BOB, true)).await;
    let data = json!({"team": {"name": "sre"}, "roles": {"before": [], "after": OWNER}, "gained": OWNER});
    assert_data(&events, "team.member_added", data);
    let events = rig.after(|org| org.grant_org(Team, "sre", &[])).await;
    let data = json!({"team": {"name": "sre"}, "roles": {"before": OWNER, "after": []}, "gained": null});
    assert_data(&events, "team.member_removed", data);
    assert_data(&events, "member.removed", json!({"principal": {"name": "sre"}}));
}

#[tokio::test(start_paused = true)]
async fn the_fast_lane_looks_up_a_team_that_no_feed_has_named() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit_with_delay(None, |org| org.grant_org(Team, "sre", &["ORG_MEMBER"])).await;
    rig.edit(|org| org.grant("prod", Team, "sre", READ)).await;
    assert_data(&rig.turn().await, "member.added", json!({"principal": {"name": "sre"}}));
    rig.edit(|org| org.grant("prod", Key, "robot", READ)).await;
    rig.turn().await;
    assert_eq!(rig.requests("orgs/acme/teams"), 0);
}

#[tokio::test(start_paused = true)]
async fn an_account_that_is_deleted_is_read_again_in_its_own_projects_only() {
    let mut rig = Rig::watching(|org| {
        org.grant("prod", Account, "robot", READ);
        org.grant("dev", Account, "other", READ);
    })
    .await;
    rig.edit(|org| org.grant_org(Account, "robot", &[])).await;
    assert_data(&rig.turn().await, "member.removed", json!({"project": {"name": "prod"}}));
    assert_eq!(rig.requests("groups/dev/serviceAccounts"), 0);
}

#[tokio::test(start_paused = true)]
async fn without_the_source_teams_joining_one_is_no_event() {
    let mut rig = Rig::new(|org| org.grant("prod", Team, "sre", OWNER));
    rig.configure(|watch| watch.sources = Some(vec![Source::ProjectUsers, Source::OrgUsers]));
    rig.poll().await;
    assert_eq!(gist(&rig.after(|org| org.set_team("sre", BOB, true)).await), NONE);
}

#[tokio::test(start_paused = true)]
async fn a_database_user_gains_what_its_custom_role_inherits() {
    let mut rig = Rig::watching(|org| org.set_custom_role("prod", "almighty", &["atlasAdmin"])).await;
    let end = rig.org().now().date_naive().and_time(Default::default()).and_utc() + TimeDelta::days(3);
    rig.edit(|org| org.member(DatabaseUser, "app").expires = Some(end)).await;
    let events = rig.after(|org| org.grant("prod", DatabaseUser, "app", &["almighty"])).await;
    assert_eq!(gist(&events), ["member.added critical"]);
    assert_data(&events, "member.added", json!({"gained": ["almighty@admin", "atlasAdmin@admin"], "expires_at": end}));
    assert!(summaries(&events)[0].ends_with(", which includes atlasAdmin"), "{:?}", summaries(&events));
}

#[tokio::test(start_paused = true)]
async fn a_new_secret_a_new_password_and_a_user_made_again_each_have_their_words() {
    type Change = fn(&mut Org);
    let changes: [(Change, &[&str]); 4] = [
        (
            |org| org.add_secret("robot"),
            &[
                "Service account robot got another secret. It is Organization Member of organization Acme, and has Project Owner in prod",
            ],
        ),
        (
            |org| org.update_database_user("prod", "app", |_| {}),
            &[
                "Database user app in prod probably has a new password: an update changed nothing that shows. It has read on shop",
            ],
        ),
        (
            |org| [&[][..], &["read@shop"]].into_iter().for_each(|it| org.grant("prod", DatabaseUser, "app", it)),
            &[
                "Database user app in prod was deleted and made again, so whoever made it can sign in. It has read on shop",
            ],
        ),
        (|org| org.update_database_user("prod", "app", |app| app.description = Some("a note".into())), &[]),
    ];
    let mut rig = Rig::watching(|org| {
        org.grant("prod", Account, "robot", OWNER);
        org.grant("prod", DatabaseUser, "app", &["read@shop"]);
    })
    .await;
    for (change, expected) in changes {
        assert_eq!(summaries(&rig.after(change).await), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn an_actor_that_is_a_key_comes_with_its_description() {
    let mut rig = Rig::watching(|org| {
        for (name, description) in [("aaaaaaaa", "backups"), ("bbbbbbbb", "terraform")] {
            org.member(Key, name).description = Some(description.to_owned());
        }
    })
    .await;
    let events = rig.after(|org| (org.actor = "bbbbbbbb".into(), org.grant("dev", User, BOB, READ)).1).await;
    assert_data(&events, "member.added", json!({"actor": {"name": "bbbbbbbb", "description": "terraform"}}));
}

#[tokio::test(start_paused = true)]
async fn an_invitation_warns_once_and_is_a_gain_again_only_after_it_has_ended() {
    let mut rig = Rig::new(|org| org.invite("prod", EVE, OWNER));
    rig.settings.warn_before = vec![TimeDelta::days(7)];
    rig.poll().await;
    wait(24 * 86_400).await;
    assert_eq!(gist(&rig.three_polls().await), ["invitation.expiring warning"]);

    let renew = |org: &mut Org| org.member(User, EVE).expires = Some(org.now() + TimeDelta::days(30));
    assert_eq!(gist(&rig.after(renew).await), ["invitation.renewed info"]);
    wait(31 * 86_400).await;
    assert_eq!(gist(&rig.poll().await), ["invitation.expired info"]);
    assert_eq!(gist(&rig.after(renew).await), ["invitation.renewed critical"]);
}

#[tokio::test(start_paused = true)]
async fn a_status_that_is_not_known_counts_as_access() {
    let mut rig = Rig::watching(|org| org.invite("dev", EVE, OWNER)).await;
    let row = |name| json!({"id": rig.org().member(User, name).id, "username": name, "orgMembershipStatus": "LOCKED", "roles": OWNER});
    rig.fault("groups/dev/users", Fault::page(json!([row(ADA), row(EVE)]), 2), ALWAYS);
    assert_eq!(gist(&rig.poll().await), ["member.status_changed warning", "member.status_changed critical"]);
}

#[tokio::test(start_paused = true)]
async fn a_legacy_invitation_that_is_accepted_is_one_event_even_if_its_list_lags_or_fails() {
    for fault in [None, Some(Fault::garbage()), Some(Fault::Seconds(3))] {
        let mut rig = Rig::watching(invite_the_old_way).await;
        fault.into_iter().for_each(|fault| rig.fault("groups/prod/invites", fault, 1));
        let (auditor, stats) = (rig.auditor(), rig.stats.clone());
        let accept = rig.edit(|org| org.answer(EVE, true));
        tokio::join!(async { (wait(1).await, auditor.poll(&stats).await.unwrap()) }, accept);
        assert_eq!(gist(&rig.three_polls().await), ["invitation.accepted warning"]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_invitation_that_both_lists_show_is_one_invitation() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit(|org| org.invite("prod", EVE, READ)).await;
    let expires = rig.org().member(User, EVE).expires;
    let rows =
        json!([{"id": "legacy", "username": EVE, "groupId": rig.id("prod"), "roles": READ, "expiresAt": expires}]);
    rig.fault("groups/prod/invites", Fault::Answer(Answer::with(200, rows.to_string())), 2);
    assert_eq!(gist(&rig.poll().await), ["invitation.created warning"]);
    // The list of legacy invitations was read just before this.
    assert_eq!(gist(&rig.after(|org| org.grant_org(User, EVE, &[])).await), ["invitation.revoked info"]);
    assert_eq!(gist(&rig.poll().await), NONE);
}

#[tokio::test(start_paused = true)]
async fn an_old_rejection_does_not_hide_a_new_legacy_invitation() {
    let mut rig =
        Rig::watching(|org| (org.invite("prod", EVE, READ), org.member(User, EVE).status = Status::Rejected).0).await;
    let expires = rig.now() + TimeDelta::days(30);
    let rows =
        json!([{"id": "legacy", "username": EVE, "groupId": rig.id("prod"), "roles": OWNER, "expiresAt": expires}]);
    rig.fault("groups/prod/invites", Fault::Answer(Answer::with(200, rows.to_string())), ALWAYS);
    assert_eq!(gist(&rig.poll().await), ["invitation.created critical"]);
}

#[tokio::test(start_paused = true)]
async fn a_new_project_is_as_severe_as_what_it_holds() {
    type Change = fn(&mut Org);
    let projects: [(Change, &str, &str, Value); 4] = [
        (|org| org.set_network("new", OFFICE, true), "info", "with no members", json!(null)),
        (
            |org| org.set_network("new", ANYWHERE, true),
            "critical",
            "with no members; its IP access list is open to the internet",
            json!(null),
        ),
        (|org| org.grant("new", User, BOB, READ), "warning", "with bob@example.com", json!(null)),
        (|org| org.grant("new", User, BOB, OWNER), "critical", "with bob@example.com", json!(OWNER)),
    ];
    for (fill, severity, words, gained) in projects {
        let mut rig = Rig::watching(|_| {}).await;
        let events = rig.after(|org| (org.add_project("new"), fill(org)).1).await;
        assert_eq!(gist(&events), [format!("project.added {severity}")]);
        assert_eq!(summaries(&events), [format!("Project new appeared in Acme {words}")]);
        assert_data(&events, "project.added", json!({"gained": gained}));
    }
}

#[tokio::test(start_paused = true)]
async fn the_flattened_list_of_a_new_project_adds_only_what_its_own_lacks() {
    let mut rig = Rig::watching(|org| org.grant_org(User, EVE, &["ORG_OWNER"])).await;
    rig.fault("orgs/acme/users", Fault::status(401), ALWAYS);
    let events = rig
        .after(|org| {
            org.add_project("new");
            [(ADA, OWNER), (BOB, OWNER), (EVE, READ)]
                .into_iter()
                .for_each(|(name, it)| org.grant("new", User, name, it));
        })
        .await;
    let member = |name, roles: &[&str]| json!({"principal": {"name": name}, "roles": roles});
    let members = [member(ADA, OWNER), member(BOB, OWNER), member(EVE, READ), member(EVE, &[OWNER, READ].concat())];
    assert_data(&events, "project.added", json!({"members": members}));
}

#[tokio::test(start_paused = true)]
async fn the_flattened_list_tells_only_what_the_projects_own_does_not() {
    type Change = fn(&mut Org);
    let changes: [(Change, &[&str]); 7] = [
        (|org| org.grant("prod", User, BOB, &["GROUP_CLUSTER_MANAGER"]), &["member.roles_changed direct"]),
        (|org| org.grant("prod", User, BOB, &[]), &["member.removed direct"]),
        (|org| org.set_team("sre", BOB, true), &["member.roles_changed indirect"]),
        (|org| org.set_team("sre", EVE, false), &["member.roles_changed indirect"]),
        (|org| org.grant("prod", User, EVE, &[]), &["member.removed direct"]),
        (
            |org| (org.grant("prod", User, BOB, &[]), org.set_team("sre", BOB, true)).0,
            &["member.removed direct", "member.roles_changed indirect"],
        ),
        (
            |org| (org.grant("dev", User, EVE, &[]), org.set_team("sre", EVE, false)).0,
            &["member.removed direct", "member.roles_changed indirect"],
        ),
    ];
    for (number, (change, expected)) in changes.into_iter().enumerate() {
        let mut rig = Rig::new(|org| {
            org.grant("prod", Team, "sre", OWNER);
            org.grant("prod", User, EVE, READ);
            org.grant("dev", User, EVE, OWNER);
            org.set_team("sre", EVE, true);
        });
        rig.permits[0] = rig.project_roles(&["prod", "dev"]);
        rig.poll().await;
        let events = rig.after(change).await;
        let path = |event: &Value| event["data"]["via"]["kind"].as_str().unwrap_or("direct").to_owned();
        let told =
            Vec::from_iter(events.iter().map(|event| format!("{} {}", event["type"].as_str().unwrap(), path(event))));
        assert_eq!(told, expected, "change {number}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_flattened_list_that_takes_over_without_roles_invents_no_loss_of_them() {
    let mut rig = Rig::watching(|org| org.grant_org(User, EVE, &["ORG_OWNER"])).await;
    let row = |name, roles| json!({"id": rig.org().member(User, name).id, "username": name, "orgMembershipStatus": "ACTIVE", "roles": roles});
    rig.fault("orgs/acme/users", Fault::status(401), ALWAYS);
    // The flattened list is read before the project's own.
    rig.fault("groups/dev/users", Fault::page(json!([row(ADA, OWNER), row(EVE, &[])]), 2), 1);
    assert_eq!(gist(&rig.poll().await), NONE);
}

#[tokio::test(start_paused = true)]
async fn projects_are_told_first_then_the_organization_then_each_projects_members() {
    let mut rig = Rig::watching(|_| {}).await;
    let events = rig
        .after(|org| {
            org.set_network("dev", OFFICE, true);
            ["prod", "dev"].into_iter().for_each(|project| org.grant(project, User, ADA, READ));
            org.grant_org(User, EVE, &["ORG_OWNER"]);
            org.rename_project("prod", "shop");
        })
        .await;
    assert_eq!(column(&events, "/data/project/name"), ["shop", "", "dev", "shop", "dev"]);
}

#[tokio::test(start_paused = true)]
async fn whoever_leaves_the_organization_leaves_their_teams_and_an_invitation_takes_its_own_along() {
    let mut rig = Rig::watching(|org| {
        org.grant("dev", Team, "sre", OWNER);
        org.invite("prod", EVE, READ);
        [BOB, EVE].into_iter().for_each(|name| org.set_team("sre", name, true));
    })
    .await;
    for (name, expected) in [(BOB, &["team.member_removed", "member.removed"][..]), (EVE, &["invitation.revoked"])] {
        assert_eq!(column(&rig.after(|org| org.grant_org(User, name, &[])).await, "/type"), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn an_organization_role_concerns_every_project_when_it_is_gained_lost_or_opened_by_accepting() {
    let mut rig = Rig::watching(|org| {
        org.grant("dev", Team, "sre", OWNER);
        org.invite("prod", EVE, READ);
        org.grant_org(User, EVE, &["ORG_READ_ONLY"]);
        org.set_team("sre", EVE, true);
    })
    .await;
    let (events, both) = (rig.after(|org| org.answer(EVE, true)).await, json!([{"name": "dev"}, {"name": "prod"}]));
    let data =
        json!({"affected_projects": both, "paths": [{"name": "sre"}], "gained": ["GROUP_OWNER", "ORG_READ_ONLY"]});
    assert_data(&events[..1], "invitation.accepted", data);
    let events = rig.after(|org| org.grant_org(User, EVE, &["ORG_MEMBER"])).await;
    assert_data(&events, "member.roles_changed", json!({"affected_projects": both, "paths": null}));
}

#[tokio::test(start_paused = true)]
async fn a_legacy_invitation_of_someone_who_is_a_member_already_is_no_event() {
    let mut rig = Rig::watching(|org| org.invite("prod", EVE, READ)).await;
    let (project, expires) = (rig.id("prod"), rig.now() + TimeDelta::days(30));
    let rows = json!([{"id": "legacy", "username": BOB, "groupId": project, "roles": READ, "expiresAt": expires}]);
    rig.fault("groups/prod/invites", Fault::Answer(Answer::with(200, rows.to_string())), ALWAYS);
    assert_eq!(gist(&rig.poll().await), NONE);
}
