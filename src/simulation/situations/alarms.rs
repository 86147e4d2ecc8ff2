//! Tests what `audit.failing` names, and how that alarm ends.

use super::prelude::*;
use crate::model::{EmploymentStatus, Roster};

/// Some paths that fail, and what the alarm must say about them.
struct Outage {
    paths: &'static [&'static str],
    description: &'static str,
    projects: &'static [&'static str],
    sources: &'static [&'static str],
}

const OUTAGES: [Outage; 5] = [
    Outage { paths: &["groups/prod/teams"], description: "teams of prod", projects: &["prod"], sources: &["teams"] },
    Outage {
        paths: &["groups/*/teams", "groups/dev/apiKeys"],
        description: "api_keys and teams of dev and prod",
        projects: &["dev", "prod"],
        sources: &["teams", "api_keys"],
    },
    Outage {
        paths: &["orgs/acme/teams"],
        description: "teams of organization Acme",
        projects: &[],
        sources: &["teams"],
    },
    Outage {
        paths: &["orgs/acme/teams", "groups/prod/clusters"],
        description: "clusters of prod, nor teams of organization Acme",
        projects: &["dev", "prod"],
        sources: &["teams", "clusters"],
    },
    Outage { paths: &["groups"], description: "the projects of credential acme", projects: &[], sources: &[] },
];

#[tokio::test(start_paused = true)]
async fn an_alarm_names_the_failing_sources_and_projects_and_ends_once() {
    for Outage { paths, description, projects, sources } in OUTAGES {
        let mut rig = Rig::watching(|_| {}).await;
        for path in paths {
            rig.inject(path, Fault::status(400), ALWAYS);
        }

        let events = rig.poll_times(3).await;
        let detail = events[0]["data"]["detail"].as_str().unwrap();
        assert!(detail.starts_with("Atlas answered 400"), "{detail}");
        assert_eq!(summaries(&events), [format!("The audit cannot read {description}: {detail}")]);

        let projects: Value = projects.iter().map(|name| json!({"name": name})).collect();
        let data = json!({"organization": {"name": "Acme"}, "affected_projects": projects, "sources": sources});
        assert_data(&events, "audit.failing", data);
        assert_eq!(rig.poll().await, NO_EVENTS);

        rig.clear_faults();
        let events = rig.poll().await;
        assert_eq!(summaries(&events), ["The audit of Acme recovered, 2 minutes after it was reported failing"]);
        assert_data(&events, "audit.recovered", json!({"resolution": "fixed"}));
        assert_eq!(rig.poll().await, NO_EVENTS);
    }
}

#[tokio::test(start_paused = true)]
async fn an_alarm_is_raised_again_for_a_new_pair_of_source_and_project() {
    let mut rig = Rig::watching(|_| {}).await;
    rig.make_unreadable("groups/prod/teams");
    rig.make_unreadable("groups/dev/clusters");
    assert_eq!(types_and_severities(&rig.poll_times(3).await), ["audit.failing warning"]);

    rig.make_unreadable("groups/dev/teams");
    assert_eq!(types_and_severities(&rig.poll_times(3).await), ["audit.failing warning"]);
}

/// Returns a rig whose alarm has started, ended and started again. The fault is over by the next poll.
async fn rig_with_a_flapping_alarm() -> Rig {
    let mut rig = Rig::watching(|_| {}).await;
    rig.inject("groups/prod/teams", Fault::unreadable(), 3);
    assert_eq!(rig.poll_times(4).await.len(), 2);

    rig.inject("groups/prod/teams", Fault::unreadable(), 3);
    assert_data(&rig.poll_times(3).await, "audit.failing", json!({"flapping": true}));
    rig
}

#[tokio::test(start_paused = true)]
async fn a_flapping_alarm_stays_open_for_an_hour() {
    let mut rig = rig_with_a_flapping_alarm().await;
    assert_eq!(rig.poll().await, NO_EVENTS);

    wait_seconds(HOUR).await;
    assert_data(&rig.poll().await, "audit.recovered", json!({"resolution": "fixed"}));
}

#[tokio::test(start_paused = true)]
async fn a_flapping_alarm_ends_at_once_when_its_source_is_no_longer_watched() {
    let mut rig = rig_with_a_flapping_alarm().await;
    rig.select_sources(&[Source::ProjectUsers]);
    assert_data(&rig.poll().await, "audit.recovered", json!({"resolution": "unwatched"}));
}

#[tokio::test(start_paused = true)]
async fn an_alarm_for_a_configured_id_uses_the_stored_name_and_ends_when_the_id_is_removed() {
    let mut rig = Rig::watching(|_| {}).await;
    let prod_id = rig.project_id("prod");
    let dev_id = rig.project_id("dev");
    rig.select_projects(&[&prod_id]);
    rig.poll().await;

    rig.make_unreadable("groups/dev");
    rig.select_projects(&[&prod_id, &dev_id]);
    let events = rig.poll_times(3).await;
    let data = json!({"organization": {"name": "Acme"}, "affected_projects": [{"name": "dev"}]});
    assert_data(&events, "audit.failing", data);
    assert!(summaries(&events)[0].starts_with("The audit cannot read dev: "));

    rig.select_projects(&[&prod_id]);
    assert_eq!(types_and_severities(&rig.poll().await), ["audit.recovered info"]);
}

fn roster_with_bob(standing: EmploymentStatus) -> Roster {
    let mut roster = Roster::default();
    roster.add(&[ADA.to_owned()], &EmploymentStatus::Active);
    roster.add(&[BOB.to_owned()], &standing);
    roster
}

#[tokio::test(start_paused = true)]
async fn a_roster_row_that_is_not_understood_is_a_blind_spot() {
    let endings = [
        (
            Some(roster_with_bob(EmploymentStatus::Active)),
            "fixed",
            "The audit can use the roster again, after 61 seconds",
        ),
        (None, "unwatched", "The audit no longer watches what it could not read in Atlas"),
    ];
    for (later_roster, resolution, summary) in endings {
        let mut rig = Rig::watching(|_| {}).await;
        rig.set_roster(Some(roster_with_bob(EmploymentStatus::Unknown("a sabbatical".into()))));
        let events = rig.poll().await;
        let start = format!("The audit cannot read the roster: it does not say whether {BOB} has left");
        assert!(summaries(&events)[0].starts_with(&start), "{:?}", summaries(&events));
        assert_data(&events, "audit.failing", json!({"affected_projects": []}));

        rig.set_roster(later_roster);
        let events = rig.poll().await;
        assert_eq!(summaries(&events), [summary]);
        assert_eq!(column(&events, "/data/resolution"), [resolution]);
    }
}
