//! Which projects are new, gone, out of reach or merely hidden.

use super::rig::*;
use crate::simulation::storage::Recorder;

fn watch_only(rig: &mut Rig, patterns: &[&str]) {
    rig.configure(|watch| watch.projects = Some(selector(patterns)));
}

#[tokio::test(start_paused = true)]
async fn a_project_that_answers_401_is_gone_only_if_the_feed_says_that_it_left() {
    type Change = fn(&mut Org);
    let entries: [(Change, &[&str]); 4] = [
        (|org| org.log("GROUP_MOVED_FROM_ORG", org.moved.first().cloned().as_deref(), None), &["project.removed info"]),
        (|org| org.log("GROUP_CREATED", org.moved.first().cloned().as_deref(), None), &[]),
        (|org| org.log("TEAM_REMOVED_FROM_GROUP", org.moved.first().cloned().as_deref(), Some((Team, "sre"))), &[]),
        (|_| {}, &[]),
    ];
    for (entry, expected) in entries {
        let mut rig = Rig::watching(|org| org.grant_org(Team, "sre", &["ORG_MEMBER"])).await;
        rig.edit_with_delay(None, |org| org.move_project("dev")).await;
        assert_eq!(gist(&rig.after(entry).await), expected);
        assert_eq!(rig.stats.is_complete(), !expected.is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_project_that_comes_back_is_new_and_its_old_departure_counts_no_more() {
    for storage in [Recorder::in_memory(), Recorder::in_sqlite()] {
        let mut rig = Rig::new(|_| {});
        let id = rig.id("dev");
        rig.storage = storage;
        rig.poll().await;
        assert_eq!(gist(&rig.after(|org| org.move_project("dev")).await), ["project.removed info"]);
        rig.restart();
        let events = rig.after(|org| (org.moved.clear(), org.projects.insert(id, "dev".into())).0).await;
        assert_eq!(gist(&events), ["project.added info"]);
        rig.edit_with_delay(None, |org| org.move_project("dev")).await;
        assert_eq!(gist(&rig.poll().await), NONE);
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_credential_is_asked_for_nothing_more_unless_some_request_works() {
    for (refused, users_read) in [("*", 0), ("groups", 2)] {
        let mut rig = Rig::watching(|_| {}).await;
        rig.fault(refused, Fault::Refused, ALWAYS);
        assert_eq!(gist(&rig.poll().await), ["audit.failing warning"]);
        assert_eq!([rig.requests("groups/*/users"), rig.requests("groups/prod")], [users_read, 0]);
    }
}

#[tokio::test(start_paused = true)]
async fn without_the_lists_of_projects_and_organizations_the_known_ones_are_still_read() {
    let mut rig = Rig::watching(|_| {}).await;
    ["groups", "orgs"].into_iter().for_each(|path| rig.fault(path, Fault::garbage(), ALWAYS));
    assert_eq!(gist(&rig.after(|org| org.grant("prod", User, BOB, OWNER)).await), ["member.roles_changed critical"]);
    assert!(!rig.stats.is_complete());
}

#[tokio::test(start_paused = true)]
async fn a_first_poll_needs_no_list_of_organizations() {
    let mut rig = Rig::new(|_| {});
    rig.fault("orgs", Fault::garbage(), ALWAYS);
    assert_data(&rig.poll().await, "audit.baseline", json!({"affected_projects": [{"name": "dev"}, {"name": "prod"}]}));
}

#[tokio::test(start_paused = true)]
async fn a_project_that_a_bad_list_hid_is_still_new_even_to_another_credential() {
    for (fault, is_replaced) in [(Fault::empty(), false), (Fault::empty(), true), (Fault::garbage(), true)] {
        let mut rig = Rig::watching(|_| {}).await;
        rig.fault("groups", fault, 1);
        assert_eq!(gist(&rig.after(|org| drop(org.add_project("new"))).await), NONE);
        if is_replaced {
            rig.replace_credential(Permit::OrgOwner);
        }
        assert_eq!(gist(&rig.poll().await), ["project.added info"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_project_that_the_list_shows_late_is_new_only_to_the_same_credential() {
    for (is_replaced, expected) in [(false, "project.added info"), (true, "audit.baseline info")] {
        let (mut rig, mut id) = (Rig::watching(|_| {}).await, String::new());
        rig.edit_with_delay(None, |org| (id = org.add_project("new"), org.projects.remove(&id)).0).await;
        assert_eq!(gist(&rig.three_polls().await), NONE);
        if is_replaced {
            rig.replace_credential(Permit::OrgOwner);
        }
        assert_eq!(gist(&rig.after(|org| drop(org.projects.insert(id, "new".into()))).await), [expected]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_project_without_a_date_is_new_unless_the_selection_has_changed() {
    for (is_reconfigured, expected) in [(false, "project.added info"), (true, "audit.baseline info")] {
        let mut rig = Rig::watching(|_| {}).await;
        if is_reconfigured {
            watch_only(&mut rig, &["prod", "dev", "new"]);
        }
        assert_eq!(gist(&rig.after(|org| (org.add_project("new"), org.created.clear()).1).await), [expected]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_project_that_was_seen_and_not_selected_is_a_baseline_when_it_is_renamed_into_the_selection() {
    let mut rig = Rig::new(|_| {});
    watch_only(&mut rig, &["prod*"]);
    rig.poll().await;
    assert_eq!(gist(&rig.after(|org| drop(org.add_project("new"))).await), NONE);
    assert_eq!(gist(&rig.after(|org| org.rename_project("new", "prod-2")).await), ["audit.baseline info"]);
}

#[tokio::test(start_paused = true)]
async fn a_project_that_a_new_credential_may_not_see_is_given_up_unless_the_config_names_it() {
    for (is_named, expected) in [(false, "audit.narrowed"), (true, "audit.failing")] {
        let mut rig = Rig::new(|_| {});
        let (prod, dev) = (rig.id("prod"), rig.id("dev"));
        watch_only(&mut rig, &[&prod, if is_named { &dev } else { "dev" }]);
        rig.permits[0] = rig.project_roles(&["prod", "dev"]);
        rig.poll().await;
        rig.replace_credential(rig.project_roles(&["prod"]));
        assert_data(&rig.three_polls().await, expected, json!({"affected_projects": [{"name": "dev"}]}));
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_credential_gives_up_no_project_that_it_merely_failed_to_find() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.replace_credential(Permit::OrgOwner);
    rig.fault("groups", Fault::empty(), 1);
    rig.fault("groups/dev", Fault::garbage(), 1);
    assert_eq!((rig.poll().await, rig.stats.is_complete()), (vec![], false));
}

#[tokio::test(start_paused = true)]
async fn a_project_that_is_listed_in_another_organization_has_left() {
    let mut rig = Rig::new(|_| {});
    watch_only(&mut rig, &["prod", "dev"]);
    rig.poll().await;
    let row = |name, org: &str, new_name| json!({"id": rig.id(name), "name": new_name, "orgId": org});
    let rows = json!([row("prod", &rig.org().id, "prod"), row("dev", &"b".repeat(24), "theirs")]);
    rig.fault("groups", Fault::page(rows, 2), ALWAYS);
    assert_data(&rig.poll().await, "project.removed", json!({"project": {"name": "dev"}}));
}

#[tokio::test(start_paused = true)]
async fn an_id_in_the_config_is_a_failure_if_it_never_was_a_project_and_none_once_that_is_deleted() {
    let mut rig = Rig::new(|_| {});
    let (prod, dev, unknown) = (rig.id("prod"), rig.id("dev"), "c".repeat(24));
    watch_only(&mut rig, &[&prod, &dev]);
    rig.poll().await;
    assert_eq!(gist(&rig.after(|org| org.delete_project("dev")).await), ["project.removed info"]);
    assert!(rig.stats.is_complete());
    rig.restart();
    assert_eq!((rig.poll().await, rig.stats.is_complete()), (vec![], true));

    watch_only(&mut rig, &[&prod, &unknown]);
    assert_data(
        &rig.three_polls().await,
        "audit.failing",
        json!({"unreadable": [{"scopes": [unknown], "sources": []}]}),
    );
    assert_eq!((rig.poll().await, rig.stats.is_complete()), (vec![], false));
}

#[tokio::test(start_paused = true)]
async fn an_organization_stays_watched_without_projects_until_the_selection_changes() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.after(|org| ["prod", "dev"].into_iter().for_each(|project| org.delete_project(project))).await;
    rig.add_credential(Permit::OrgOwner);
    let events = rig.after(|org| org.grant_org(User, BOB, &["ORG_OWNER"])).await;
    assert_eq!(gist(&events), ["member.roles_changed critical"]);
    assert!(rig.stats.problems()[0].contains("no project to watch: the credential sees none"));

    watch_only(&mut rig, &["other"]);
    assert_data(&rig.poll().await, "audit.narrowed", json!({"organization": {"name": "Acme"}}));
}

#[tokio::test(start_paused = true)]
async fn a_listing_stays_with_the_credential_that_can_read_it() {
    let mut rig = Rig::new(|_| {});
    rig.permits[0] = rig.project_roles(&["prod", "dev"]);
    rig.add_credential(Permit::OrgOwner);
    rig.poll().await;
    assert_eq!(rig.requests("groups/prod/invites"), 2);
    rig.poll().await;
    assert_eq!(rig.requests("groups/prod/invites"), 1);
}
