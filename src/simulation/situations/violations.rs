//! Tests what the start and the end of a violation say, and which listings the end waits for.

use super::prelude::*;
use crate::model::{EmploymentStatus, Roster};
use crate::rules::allowed_domains::AllowedDomains;
use crate::rules::forbid_open_network::ForbidOpenNetwork;
use crate::rules::required_settings::RequiredSettings;
use crate::simulation::storage::Recorder;

const MFA: &str = "multiFactorAuthRequired";

fn rig_with_rules(prepare: impl FnOnce(&mut Org)) -> Rig {
    let mut rig = Rig::new(prepare);
    let rules = &mut rig.settings.policy.rules;
    rules.allowed_domains = Some(AllowedDomains(vec!["example.com".to_owned()]));
    rules.forbid_open_network = Some(ForbidOpenNetwork);
    rules.required_settings = Some(RequiredSettings([(MFA.to_owned(), json!(true))].into()));
    rig
}

#[tokio::test(start_paused = true)]
async fn a_resolved_violation_names_what_broke_the_rule() {
    struct Case {
        violate: Edit,
        fix: Edit,
        summary: &'static str,
    }
    let cases = [
        Case {
            violate: |org| org.grant_org(User, EVE, &["ORG_OWNER"]),
            fix: |org| org.grant_org(User, EVE, &[]),
            summary: "eve@example.net no longer breaks the rule allowed_domains",
        },
        Case {
            violate: |org| org.set_network("prod", ANYWHERE, true),
            fix: |org| org.set_network("prod", ANYWHERE, false),
            summary: "0.0.0.0/0 in prod no longer breaks the rule forbid_open_network",
        },
        Case {
            violate: |org| org.set_setting(MFA, false),
            fix: |org| org.set_setting(MFA, true),
            summary: "The setting multiFactorAuthRequired no longer breaks the rule required_settings",
        },
    ];

    for Case { violate, fix, summary } in cases {
        let mut rig = rig_with_rules(violate);
        assert_data(&rig.poll().await, "policy.violated", json!({"created": null}));

        let events = rig.poll_after(fix).await;
        assert_eq!(summaries(&events).last(), Some(&summary));
        assert_data(&events, "policy.resolved", json!({"detail": null, "resolution": "fixed"}));
    }
}

/// Removes Eve, whose domain is not allowed, while `unreadable_path` fails. It returns whether her violation ends.
async fn violation_is_resolved(sources: &[Source], unreadable_path: &str) -> bool {
    let mut rig = rig_with_rules(|org| org.grant("prod", User, EVE, READ));
    rig.select_sources(sources);
    assert_data(&rig.poll().await, "policy.violated", json!({"principal": {"name": EVE}}));

    rig.make_unreadable(unreadable_path);
    let events = rig.poll_after(|org| org.grant_org(User, EVE, &[])).await;
    types(&events).contains(&"policy.resolved")
}

#[tokio::test(start_paused = true)]
async fn a_resolution_waits_only_for_the_listings_that_could_still_show_the_person() {
    use Source::{ApiKeys, OrgUsers, ProjectUsers, Teams};
    assert!(violation_is_resolved(&[ProjectUsers, OrgUsers], "groups/dev/users").await);
    assert!(violation_is_resolved(&[ProjectUsers, OrgUsers, ApiKeys], "groups/prod/apiKeys").await);

    assert!(!violation_is_resolved(&[ProjectUsers, OrgUsers], "orgs/acme/users").await);
    assert!(!violation_is_resolved(&[ProjectUsers, OrgUsers, Teams], "groups/prod/teams").await);
    assert!(!violation_is_resolved(&[ProjectUsers, ApiKeys], "groups/dev/users").await);
}

/// Has `creator` create an API key, and returns the events of a poll with a roster that omits Bob.
async fn events_when_bob_leaves(creator: &str) -> Vec<Value> {
    let mut rig = Rig::new(|_| {});
    rig.storage = Recorder::in_sqlite();
    rig.poll().await;
    rig.poll_after(|org| {
        org.actor = creator.to_owned();
        org.grant_org(Key, "robot", &["ORG_READ_ONLY"]);
    })
    .await;

    let mut roster = Roster::default();
    roster.add(&[ADA.to_owned()], &EmploymentStatus::Active);
    rig.set_roster(Some(roster));
    rig.poll().await
}

/// Returns the part of the first event's summary that starts with the leaver's paths.
fn summary_from_paths(events: &[Value]) -> &str {
    let (_, paths) = summaries(events)[0].split_once(". Ways in: ").unwrap();
    paths
}

#[tokio::test(start_paused = true)]
async fn a_leaver_is_reported_with_their_paths_and_the_keys_that_they_created() {
    let events = events_when_bob_leaves(BOB).await;
    assert_data(&events, "policy.violated", json!({"principal": {"name": BOB}, "created": [{"name": "robot"}]}));

    let text = summary_from_paths(&events);
    assert!(text.contains("prod"), "{text}");
    assert!(text.ends_with(". They created API key robot (automation)"), "{text}");
}

#[tokio::test(start_paused = true)]
async fn a_leaver_is_not_reported_with_keys_that_someone_else_created() {
    let events = events_when_bob_leaves(ADA).await;
    assert_data(&events, "policy.violated", json!({"principal": {"name": BOB}, "created": []}));

    let text = summary_from_paths(&events);
    assert!(text.contains("prod"), "{text}");
    assert!(!text.contains("They"), "{text}");
}
