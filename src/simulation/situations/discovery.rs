//! Tests which projects count as new, as gone, as no longer permitted, or as merely missing from a list.

use super::prelude::*;
use crate::simulation::storage::Recorder;

fn add_new_project(org: &mut Org) {
    org.add_project("new");
}

/// Returns a rig whose project dev has moved to another organization without a feed entry, and the project's id.
async fn rig_after_an_unlogged_move() -> (Rig, String) {
    let rig = Rig::watching(|org| org.grant_org(Team, "sre", &["ORG_MEMBER"])).await;
    let dev_id = rig.project_id("dev");
    rig.edit_without_feed_entries(|org| org.move_project("dev")).await;
    (rig, dev_id)
}

#[tokio::test(start_paused = true)]
async fn a_project_that_answers_401_is_removed_if_the_feed_says_that_it_moved() {
    let (mut rig, dev_id) = rig_after_an_unlogged_move().await;
    let events = rig.poll_after(|org| org.log("GROUP_MOVED_FROM_ORG", Some(&dev_id), None)).await;
    assert_eq!(types_and_severities(&events), ["project.removed info"]);
    assert!(rig.stats.is_complete());
}

#[tokio::test(start_paused = true)]
async fn a_project_that_answers_401_is_a_failure_if_the_feed_does_not_say_that_it_moved() {
    let other_entries: [fn(&mut Org, &str); 3] = [
        |org, project_id| org.log("GROUP_CREATED", Some(project_id), None),
        |org, project_id| org.log("TEAM_REMOVED_FROM_GROUP", Some(project_id), Some((Team, "sre"))),
        |_, _| {},
    ];
    for log_entry in other_entries {
        let (mut rig, dev_id) = rig_after_an_unlogged_move().await;
        assert_eq!(rig.poll_after(|org| log_entry(org, &dev_id)).await, NO_EVENTS);
        assert!(!rig.stats.is_complete());
    }
}

#[tokio::test(start_paused = true)]
async fn a_project_that_comes_back_is_new_and_the_entry_for_its_earlier_move_is_not_used_again() {
    for storage in [Recorder::in_memory(), Recorder::in_sqlite()] {
        let mut rig = Rig::new(|_| {});
        let dev_id = rig.project_id("dev");
        rig.storage = storage;
        rig.poll().await;

        let events = rig.poll_after(|org| org.move_project("dev")).await;
        assert_eq!(types_and_severities(&events), ["project.removed info"]);

        rig.restart();
        rig.edit(|org| {
            org.moved.clear();
            org.projects.insert(dev_id, "dev".into());
        })
        .await;
        assert_eq!(types_and_severities(&rig.poll().await), ["project.added info"]);

        rig.edit_without_feed_entries(|org| org.move_project("dev")).await;
        assert_eq!(rig.poll().await, NO_EVENTS);
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_credential_makes_no_further_requests_unless_some_request_succeeds() {
    for (refused_paths, user_list_requests) in [("*", 0), ("groups", 2)] {
        let mut rig = Rig::watching(|_| {}).await;
        rig.inject(refused_paths, Fault::Refused, ALWAYS);

        assert_eq!(types_and_severities(&rig.poll().await), ["audit.failing warning"]);
        assert_eq!(rig.request_count("groups/*/users"), user_list_requests);
        assert_eq!(rig.request_count("groups/prod"), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn known_projects_are_still_read_when_the_lists_of_projects_and_organizations_fail() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.make_unreadable("groups");
    rig.make_unreadable("orgs");

    let events = rig.poll_after(|org| org.grant("prod", User, BOB, OWNER)).await;
    assert_eq!(types_and_severities(&events), ["member.roles_changed critical"]);
    assert!(!rig.stats.is_complete());
}

#[tokio::test(start_paused = true)]
async fn a_first_poll_does_not_need_the_list_of_organizations() {
    let mut rig = Rig::new(|_| {});
    rig.make_unreadable("orgs");
    assert_data(&rig.poll().await, "audit.baseline", json!({"affected_projects": [{"name": "dev"}, {"name": "prod"}]}));
}

#[tokio::test(start_paused = true)]
async fn a_new_project_that_a_bad_list_hid_is_still_new_even_to_another_credential() {
    for (fault, is_credential_replaced) in
        [(Fault::empty_page(), false), (Fault::empty_page(), true), (Fault::unreadable(), true)]
    {
        let mut rig = Rig::watching(|_| {}).await;
        rig.inject("groups", fault, 1);
        assert_eq!(rig.poll_after(add_new_project).await, NO_EVENTS);

        if is_credential_replaced {
            rig.replace_credential(Permit::OrgOwner);
        }
        assert_eq!(types_and_severities(&rig.poll().await), ["project.added info"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_project_that_is_listed_late_is_new_only_to_the_same_credential() {
    for (is_credential_replaced, expected) in [(false, "project.added info"), (true, "audit.baseline info")] {
        let mut rig = Rig::watching(|_| {}).await;

        // The project gets its date of creation, but stays out of the list.
        let mut project_id = String::new();
        rig.edit_without_feed_entries(|org| {
            project_id = org.add_project("new");
            org.projects.remove(&project_id);
        })
        .await;
        assert_eq!(rig.poll_times(3).await, NO_EVENTS);

        if is_credential_replaced {
            rig.replace_credential(Permit::OrgOwner);
        }
        rig.edit(|org| {
            org.projects.insert(project_id, "new".into());
        })
        .await;
        assert_eq!(types_and_severities(&rig.poll().await), [expected]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_project_without_a_creation_date_is_new_unless_the_selection_has_changed() {
    for (is_selection_changed, expected) in [(false, "project.added info"), (true, "audit.baseline info")] {
        let mut rig = Rig::watching(|_| {}).await;
        if is_selection_changed {
            rig.select_projects(&["prod", "dev", "new"]);
        }

        rig.edit(|org| {
            org.add_project("new");
            org.created.clear();
        })
        .await;
        assert_eq!(types_and_severities(&rig.poll().await), [expected]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_known_project_that_is_renamed_into_the_selection_gets_a_baseline() {
    let mut rig = Rig::new(|_| {});
    rig.select_projects(&["prod*"]);
    rig.poll().await;
    assert_eq!(rig.poll_after(add_new_project).await, NO_EVENTS);

    let events = rig.poll_after(|org| org.rename_project("new", "prod-2")).await;
    assert_eq!(types_and_severities(&events), ["audit.baseline info"]);
}

#[tokio::test(start_paused = true)]
async fn a_project_that_a_new_credential_may_not_see_is_dropped_unless_the_config_has_its_id() {
    for (is_selected_by_id, expected_type) in [(false, "audit.narrowed"), (true, "audit.failing")] {
        let mut rig = Rig::new(|_| {});
        let prod_pattern = rig.project_id("prod");
        let dev_pattern = if is_selected_by_id { rig.project_id("dev") } else { "dev".to_owned() };
        rig.select_projects(&[&prod_pattern, &dev_pattern]);
        rig.permits[0] = rig.permit_for_projects(&["prod", "dev"]);
        rig.poll().await;

        rig.replace_credential(rig.permit_for_projects(&["prod"]));
        assert_data(&rig.poll_times(3).await, expected_type, json!({"affected_projects": [{"name": "dev"}]}));
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_credential_does_not_drop_a_project_that_it_only_failed_to_find() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.replace_credential(Permit::OrgOwner);
    rig.inject("groups", Fault::empty_page(), 1);
    rig.inject("groups/dev", Fault::unreadable(), 1);

    assert_eq!(rig.poll().await, NO_EVENTS);
    assert!(!rig.stats.is_complete());
}

#[tokio::test(start_paused = true)]
async fn a_project_that_is_listed_in_another_organization_is_removed() {
    let mut rig = Rig::new(|_| {});
    rig.select_projects(&["prod", "dev"]);
    rig.poll().await;

    let rows = json!([
        {"id": rig.project_id("prod"), "name": "prod", "orgId": rig.org_id()},
        {"id": rig.project_id("dev"), "name": "theirs", "orgId": "b".repeat(24)},
    ]);
    rig.inject("groups", Fault::page(rows, 2), ALWAYS);
    assert_data(&rig.poll().await, "project.removed", json!({"project": {"name": "dev"}}));
}

#[tokio::test(start_paused = true)]
async fn a_configured_id_is_a_failure_if_it_never_was_a_project_but_not_if_the_project_was_deleted() {
    let mut rig = Rig::new(|_| {});
    let prod_id = rig.project_id("prod");
    let dev_id = rig.project_id("dev");
    rig.select_projects(&[&prod_id, &dev_id]);
    rig.poll().await;

    let events = rig.poll_after(|org| org.delete_project("dev")).await;
    assert_eq!(types_and_severities(&events), ["project.removed info"]);
    assert!(rig.stats.is_complete());

    rig.restart();
    assert_eq!(rig.poll().await, NO_EVENTS);
    assert!(rig.stats.is_complete());

    let unknown_id = "c".repeat(24);
    rig.select_projects(&[&prod_id, &unknown_id]);
    let data = json!({"unreadable": [{"scopes": [unknown_id], "sources": []}]});
    assert_data(&rig.poll_times(3).await, "audit.failing", data);
    assert_eq!(rig.poll().await, NO_EVENTS);
    assert!(!rig.stats.is_complete());
}

#[tokio::test(start_paused = true)]
async fn an_organization_without_projects_stays_watched_until_the_selection_changes() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.poll_after(|org| {
        org.delete_project("prod");
        org.delete_project("dev");
    })
    .await;

    rig.add_credential(Permit::OrgOwner);
    let events = rig.poll_after(|org| org.grant_org(User, BOB, &["ORG_OWNER"])).await;
    assert_eq!(types_and_severities(&events), ["member.roles_changed critical"]);
    assert!(rig.stats.problems()[0].contains("no project to watch: the credential sees none"));

    rig.select_projects(&["other"]);
    assert_data(&rig.poll().await, "audit.narrowed", json!({"organization": {"name": "Acme"}}));
}

#[tokio::test(start_paused = true)]
async fn a_listing_stays_with_the_credential_that_can_read_it() {
    let mut rig = Rig::new(|_| {});
    rig.permits[0] = rig.permit_for_projects(&["prod", "dev"]);
    rig.add_credential(Permit::OrgOwner);

    rig.poll().await;
    assert_eq!(rig.request_count("groups/prod/invites"), 2);

    rig.poll().await;
    assert_eq!(rig.request_count("groups/prod/invites"), 1);
}
