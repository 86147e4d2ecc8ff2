//! Tests what the event for a new project says, and the order of events about projects.

use super::prelude::*;

#[tokio::test(start_paused = true)]
async fn the_severity_of_a_new_project_follows_from_what_it_contains() {
    struct Case {
        fill_project: Edit,
        severity: &'static str,
        summary_ending: &'static str,
        gained: Value,
    }
    let cases = [
        Case {
            fill_project: |org| org.set_network("new", OFFICE, true),
            severity: "info",
            summary_ending: "with no members",
            gained: Value::Null,
        },
        Case {
            fill_project: |org| org.set_network("new", ANYWHERE, true),
            severity: "critical",
            summary_ending: "with no members; its IP access list is open to the internet",
            gained: Value::Null,
        },
        Case {
            fill_project: |org| org.grant("new", User, BOB, READ),
            severity: "warning",
            summary_ending: "with bob@example.com",
            gained: Value::Null,
        },
        Case {
            fill_project: |org| org.grant("new", User, BOB, OWNER),
            severity: "critical",
            summary_ending: "with bob@example.com",
            gained: json!(OWNER),
        },
    ];

    for Case { fill_project, severity, summary_ending, gained } in cases {
        let mut rig = Rig::watching(|_| {}).await;
        rig.edit(|org| {
            org.add_project("new");
            fill_project(org);
        })
        .await;

        let events = rig.poll().await;
        assert_eq!(types_and_severities(&events), [format!("project.added {severity}")]);
        assert_eq!(summaries(&events), [format!("Project new appeared in Acme {summary_ending}")]);
        assert_data(&events, "project.added", json!({"gained": gained}));
    }
}

#[tokio::test(start_paused = true)]
async fn the_flattened_list_of_a_new_project_adds_only_what_the_direct_list_lacks() {
    let mut rig = Rig::watching(|org| org.grant_org(User, EVE, &["ORG_OWNER"])).await;
    rig.inject("orgs/acme/users", Fault::status(401), ALWAYS);
    rig.edit(|org| {
        org.add_project("new");
        org.grant("new", User, ADA, OWNER);
        org.grant("new", User, BOB, OWNER);
        org.grant("new", User, EVE, READ);
    })
    .await;

    let members = json!([
        {"principal": {"name": ADA}, "roles": OWNER},
        {"principal": {"name": BOB}, "roles": OWNER},
        {"principal": {"name": EVE}, "roles": READ},
        {"principal": {"name": EVE}, "roles": ["GROUP_OWNER", "GROUP_READ_ONLY"]},
    ]);
    assert_data(&rig.poll().await, "project.added", json!({"members": members}));
}

#[tokio::test(start_paused = true)]
async fn projects_are_reported_first_then_the_organization_then_the_contents_of_projects() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.edit(|org| {
        org.set_network("dev", OFFICE, true);
        org.grant("prod", User, ADA, READ);
        org.grant("dev", User, ADA, READ);
        org.grant_org(User, EVE, &["ORG_OWNER"]);
        org.rename_project("prod", "shop");
    })
    .await;

    assert_eq!(column(&rig.poll().await, "/data/project/name"), ["shop", "", "dev", "shop", "dev"]);
}
