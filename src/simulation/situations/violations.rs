//! What the start and the end of a violation say, and what an end waits for.

use std::sync::Arc;

use super::rig::*;
use crate::model::{Roster, Source, Standing};
use crate::rules;
use crate::rules::allowed_domains::AllowedDomains;
use crate::rules::forbid_open_network::ForbidOpenNetwork;
use crate::rules::required_settings::RequiredSettings;
use crate::simulation::storage::Recorder;

const MFA: &str = "multiFactorAuthRequired";

fn with_rules(more: impl FnOnce(&mut Org)) -> Rig {
    let mut rig = Rig::new(more);
    let rules = &mut rig.settings.policy.rules;
    rules.allowed_domains = Some(AllowedDomains(vec!["example.com".to_owned()]));
    rules.forbid_open_network = Some(ForbidOpenNetwork);
    rules.required_settings = Some(RequiredSettings([(MFA.to_owned(), json!(true))].into()));
    rig
}

#[tokio::test(start_paused = true)]
async fn an_end_names_what_broke_the_rule() {
    type Switch = fn(&mut Org, bool);
    let breaches: [(Switch, &str); 3] = [
        (
            |org, on| org.grant_org(User, EVE, if on { &["ORG_OWNER"] } else { &[] }),
            "eve@example.net no longer breaks the rule allowed_domains",
        ),
        (
            |org, on| org.set_network("prod", ANYWHERE, on),
            "0.0.0.0/0 in prod no longer breaks the rule forbid_open_network",
        ),
        (
            |org, on| org.set_setting(MFA, !on),
            "The setting multiFactorAuthRequired no longer breaks the rule required_settings",
        ),
    ];
    for (breach, expected) in breaches {
        let mut rig = with_rules(|org| breach(org, true));
        assert_data(&rig.poll().await, "policy.violated", json!({"created": null}));
        let events = rig.after(|org| breach(org, false)).await;
        assert_eq!(summaries(&events).last(), Some(&expected));
        assert_data(&events, "policy.resolved", json!({"detail": null, "resolution": "fixed"}));
    }
}

#[tokio::test(start_paused = true)]
async fn an_end_waits_only_for_the_listings_in_which_the_person_could_hide() {
    use Source::{ApiKeys, OrgUsers, ProjectUsers, Teams};
    for (sources, blind, is_resolved) in [
        (&[ProjectUsers, OrgUsers][..], "groups/dev/users", true),
        (&[ProjectUsers, OrgUsers], "orgs/acme/users", false),
        (&[ProjectUsers, OrgUsers, Teams], "groups/prod/teams", false),
        (&[ProjectUsers, OrgUsers, ApiKeys], "groups/prod/apiKeys", true),
        (&[ProjectUsers, ApiKeys], "groups/dev/users", false),
    ] {
        let mut rig = with_rules(|org| org.grant("prod", User, EVE, READ));
        rig.configure(|watch| watch.sources = Some(sources.to_vec()));
        assert_data(&rig.poll().await, "policy.violated", json!({"principal": {"name": EVE}}));
        rig.fault(blind, Fault::garbage(), ALWAYS);
        let events = rig.after(|org| org.grant_org(User, EVE, &[])).await;
        assert_eq!(column(&events, "/type").contains(&"policy.resolved"), is_resolved, "{sources:?} without {blind}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_leaver_is_told_with_their_ways_in_and_the_keys_that_they_made() {
    for (maker, created, ending) in
        [(BOB, json!([{"name": "robot"}]), ". They created API key robot (automation)"), (ADA, json!([]), "")]
    {
        let mut rig = Rig::new(|_| {});
        rig.storage = Recorder::in_sqlite();
        rig.poll().await;
        rig.after(|org| (org.actor = maker.to_owned(), org.grant_org(Key, "robot", &["ORG_READ_ONLY"])).1).await;

        let mut roster = Roster::default();
        roster.add(&[ADA.to_owned()], &Standing::Active);
        (rig.roster, rig.settings.policy.rules.roster) = (Some(Arc::new(roster)), Some(rules::roster::Roster));
        rig.restart();
        let events = rig.poll().await;
        assert_data(&events, "policy.violated", json!({"principal": {"name": BOB}, "created": created}));
        let (_, ways) = summaries(&events)[0].split_once(". Ways in: ").unwrap();
        assert!(
            ways.contains("prod") && ways.ends_with(ending) && ways.contains("They") != ending.is_empty(),
            "{ways}"
        );
    }
}
