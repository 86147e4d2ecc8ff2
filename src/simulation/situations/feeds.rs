//! What only a feed shows, and what becomes of entries that are late or early.

use super::rig::*;
use crate::model::{Source, text};

type Switch = fn(&mut Org, bool);

fn visit_prod(org: &mut Org, is_in: bool) {
    if is_in { org.grant("prod", User, EVE, OWNER) } else { org.grant_org(User, EVE, &[]) }
}

#[tokio::test(start_paused = true)]
async fn access_that_came_and_went_is_told_with_its_times() {
    let visits: [(Switch, &str, Value); 7] = [
        (visit_prod, "eve@example.net was added to prod and removed", json!({"transient": "membership", "team": null})),
        (
            |org, is_in| if is_in { org.invite("prod", EVE, OWNER) } else { visit_prod(org, false) },
            "eve@example.net was invited to prod and removed",
            json!({"transient": "membership"}),
        ),
        (
            |org, is_in| org.grant_org(User, EVE, if is_in { &["ORG_OWNER"] } else { &[] }),
            "eve@example.net was added to organization Acme and removed",
            json!({"affected_projects": []}),
        ),
        (
            |org, is_in| org.grant("prod", Team, "sre", if is_in { OWNER } else { &[] }),
            "Team sre was added to prod and removed",
            json!({"principal": {"name": "sre"}, "team": null}),
        ),
        (
            |org, is_in| {
                let team = org.member(Team, "sre").id.clone();
                let fields = [("targetUsername", BOB), ("teamId", &team)];
                org.log_with(if is_in { "JOINED_TEAM" } else { "REMOVED_FROM_TEAM" }, None, &fields);
            },
            "bob@example.com was added to team sre and removed",
            json!({"transient": "team", "team": {"name": "sre"}}),
        ),
        (
            |org, is_in| org.grant("prod", User, BOB, if is_in { OWNER } else { READ }),
            "The roles of bob@example.com in prod were changed, and changed back",
            json!({"transient": "roles"}),
        ),
        (
            |org, is_in| {
                org.set_network("prod", ANYWHERE, is_in);
                org.feed[0].0["whitelistEntry"] = ANYWHERE.into();
            },
            "0.0.0.0/0 was put on the IP access list of prod and taken off",
            json!({"transient": "network"}),
        ),
    ];
    for (visit, words, mut data) in visits {
        let mut rig = Rig::watching(|org| org.grant_org(Team, "sre", &["ORG_MEMBER"])).await;
        rig.edit(|org| visit(org, true)).await;
        let from = rig.now();
        wait(118).await;
        rig.edit(|org| visit(org, false)).await;
        data["detail"] = json!(format!("from {} to {}", text::time(from), text::time(rig.now())));
        let events = rig.three_polls().await;
        assert_eq!(summaries(&events), [format!("{words} 2 minutes later, between two polls")]);
        assert_data(&events, "access.transient", data);
    }
}

#[tokio::test(start_paused = true)]
async fn a_visit_to_the_organization_is_left_to_a_project_only_if_a_watched_one_had_it_then() {
    let to_the_org: Switch = |org, is_in| org.grant_org(User, EVE, if is_in { &["ORG_OWNER"] } else { &[] });
    let to_dev: Switch = |org, is_in| if is_in { org.grant("dev", User, EVE, OWNER) } else { visit_prod(org, false) };
    let mut rig = Rig::new(|_| {});
    rig.configure(|watch| watch.exclude = selector(&["dev"]));
    rig.poll().await;
    for (visit, place) in
        [(visit_prod as Switch, "prod"), (to_the_org, "organization Acme"), (to_dev, "organization Acme")]
    {
        rig.edit(|org| [true, false].into_iter().for_each(|is_in| visit(org, is_in))).await;
        let events = [rig.turn().await, rig.poll().await].concat();
        assert_eq!(
            summaries(&events),
            [format!("{EVE} was added to {place} and removed moments later, between two polls")]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_invitation_that_no_readable_list_shows_is_told_from_the_feed() {
    for (permit, roles) in [(Permit::OrgReadOnly, json!(null)), (Permit::OrgOwner, json!({"after": OWNER}))] {
        let mut rig = Rig::new(|_| {});
        rig.permits[0] = permit;
        rig.poll().await;
        rig.edit(|org| (org.invite("prod", EVE, OWNER), org.member(User, EVE).legacy = true).0).await;
        let data = json!({"project": {"name": "prod"}, "status": {"before": null, "after": "pending"}, "roles": roles});
        assert_data(&rig.turn().await, "invitation.created", data);
        assert_eq!(gist(&rig.three_polls().await), NONE);
    }
}

#[tokio::test(start_paused = true)]
async fn an_entry_waits_behind_the_cursor_for_a_listing_that_cannot_be_read() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit(|org| [READ, &[]].into_iter().for_each(|roles| org.grant("prod", DatabaseUser, "app", roles))).await;
    rig.fault("groups/prod/databaseUsers", Fault::garbage(), ALWAYS);
    for _ in 0..2 {
        wait(3600).await;
        assert_eq!(gist(&rig.poll().await), NONE);
    }
    rig.heal();
    assert_eq!(gist(&rig.poll().await), ["access.transient warning"]);
}

#[tokio::test(start_paused = true)]
async fn a_setting_is_told_once_and_by_the_feed_alone_if_the_settings_cannot_be_read() {
    for (blind, after) in [("", json!(false)), ("orgs/acme/settings", json!(null))] {
        let mut rig = Rig::watching(|_| {}).await;
        rig.fault(blind, Fault::garbage(), ALWAYS);
        rig.poll().await;
        rig.edit(|org| org.set_setting("multiFactorAuthRequired", false)).await;
        let events = rig.turn().await;
        assert_eq!(gist(&events), ["setting.changed critical"], "{blind}");
        assert_data(&events, "setting.changed", json!({"setting": {"after": after}, "detail": null}));
    }
}

#[tokio::test(start_paused = true)]
async fn an_entry_about_security_says_what_it_is_about() {
    let mut rig = Rig::watching(|org| org.grant("prod", Key, "robot", READ)).await;
    let events = rig.after(|org| org.set_access_list(Key, "robot", ANYWHERE, true)).await;
    assert_eq!(gist(&events), ["setting.changed critical"]);
    assert_data(&events, "setting.changed", json!({"detail": "robot, 0.0.0.0/0"}));
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_comes_late_goes_to_its_change_and_is_no_password() {
    let mut rig = Rig::watching(|org| org.grant("prod", DatabaseUser, "app", &["read"])).await;
    for roles in [["readWrite"], ["read"]] {
        rig.edit_with_delay(Some(200), |org| org.grant("prod", DatabaseUser, "app", &roles)).await;
        assert_data(&rig.poll().await, "member.roles_changed", json!({"actor": null}));
        assert_eq!(gist(&[rig.poll().await, rig.poll().await].concat()), NONE);
    }
    assert_eq!(gist(&rig.three_polls().await), NONE);
    let events = rig.after(|org| org.update_database_user("prod", "app", |_| {})).await;
    assert_eq!(gist(&events), ["member.credential_changed warning"]);
}

#[tokio::test(start_paused = true)]
async fn what_happened_before_a_first_read_is_not_told_except_a_password_that_a_watched_feed_shows() {
    use Source::{Activity, DatabaseUsers, ProjectUsers};
    for (before, expected) in
        [(DatabaseUsers, &[][..]), (Activity, &["audit.baseline info", "member.credential_changed warning"])]
    {
        let mut rig = Rig::new(|org| org.grant("prod", DatabaseUser, "app", &["read"]));
        rig.configure(|watch| watch.sources = Some(vec![ProjectUsers, before]));
        rig.poll().await;
        rig.edit(|org| {
            [READ, &[]].into_iter().for_each(|roles| org.grant("prod", DatabaseUser, "visitor", roles));
            org.update_database_user("prod", "app", |_| {});
        })
        .await;
        rig.configure(|watch| watch.sources = Some(vec![ProjectUsers, Activity, DatabaseUsers]));
        assert_eq!(gist(&rig.three_polls().await), expected, "{before}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_feed_of_a_new_project_counts_from_its_creation_even_if_it_failed_then() {
    for failures in [0, ALWAYS] {
        let mut rig = Rig::watching(|_| {}).await;
        rig.fault("groups/new/events", Fault::garbage(), failures);
        rig.edit(|org| drop(org.add_project("new"))).await;
        let mut events = rig.after(|org| [READ, &[]].into_iter().for_each(|it| org.grant("new", User, BOB, it))).await;
        rig.heal();
        events.extend(rig.poll().await);
        assert_eq!(gist(&events), ["project.added info", "access.transient warning"]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_entry_about_a_source_that_is_not_read_is_not_told() {
    let mut rig = Rig::new(|_| {});
    rig.configure(|watch| watch.sources = Some(vec![Source::ProjectUsers, Source::Activity]));
    rig.poll().await;
    rig.edit(|org| [READ, &[]].into_iter().for_each(|roles| org.grant("prod", DatabaseUser, "app", roles))).await;
    assert_eq!(gist(&rig.three_polls().await), NONE);
}

#[tokio::test(start_paused = true)]
async fn a_listing_that_cannot_be_read_again_settles_an_entry_only_if_it_was_read_well_after_it() {
    for (seconds_before_the_poll, expected) in [(30, &["access.transient warning"][..]), (2, &[])] {
        let mut rig = Rig::watching(|_| {}).await;
        rig.edit(|org| [READ, &[]].into_iter().for_each(|roles| org.grant("prod", DatabaseUser, "app", roles))).await;
        wait(seconds_before_the_poll).await;
        rig.fault_after(1, "groups/prod/databaseUsers", Fault::garbage());
        assert_eq!(gist(&rig.poll_now().await), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn one_empty_reply_is_not_believed_against_the_feed() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit(|org| org.grant("prod", DatabaseUser, "app", &["read"])).await;
    wait(300).await;
    rig.fault("groups/prod/databaseUsers", Fault::empty(), 1);
    rig.fault_after(1, "groups/prod/databaseUsers", Fault::garbage());
    assert_eq!(gist(&rig.poll().await), NONE);
    rig.heal();
    assert_eq!(gist(&rig.poll().await), ["member.added warning"]);
}

#[tokio::test(start_paused = true)]
async fn an_entry_of_a_feed_that_was_read_before_the_change_names_no_actor_by_itself() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit(|org| org.grant("prod", DatabaseUser, "app", &["read"])).await;
    rig.fault_after(1, "groups/prod/events", Fault::garbage());
    assert_data(&rig.turn().await, "member.added", json!({"actor": null}));

    // A project is created only once.
    rig.edit(|org| drop(org.add_project("new"))).await;
    rig.fault_after(1, "orgs/acme/events", Fault::garbage());
    assert_data(&rig.turn().await, "project.added", json!({"actor": {"name": "admin@example.com"}}));
}
