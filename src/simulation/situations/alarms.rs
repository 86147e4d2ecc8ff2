//! What `audit.failing` names, and how it ends.

use std::sync::Arc;

use super::rig::*;
use crate::model::{Roster, Source, Standing};
use crate::rules;

fn named(names: &[&str]) -> Value {
    names.iter().map(|name| json!({"name": name})).collect()
}

#[tokio::test(start_paused = true)]
async fn it_names_the_sources_and_the_places() {
    for (paths, what, projects, sources) in [
        (&["groups/prod/teams"][..], "teams of prod", &["prod"][..], &["teams"][..]),
        (
            &["groups/*/teams", "groups/dev/apiKeys"],
            "api_keys and teams of dev and prod",
            &["dev", "prod"],
            &["teams", "api_keys"],
        ),
        (&["orgs/acme/teams"], "teams of organization Acme", &[], &["teams"]),
        (
            &["orgs/acme/teams", "groups/prod/clusters"],
            "clusters of prod, nor teams of organization Acme",
            &["dev", "prod"],
            &["teams", "clusters"],
        ),
        (&["groups"], "the projects of credential acme", &[], &[]),
    ] {
        let mut rig = Rig::watching(|_| {}).await;
        paths.iter().for_each(|path| rig.fault(path, Fault::status(400), ALWAYS));
        let events = rig.three_polls().await;
        let detail = events[0]["data"]["detail"].as_str().unwrap();
        assert!(detail.starts_with("Atlas answered 400"), "{detail}");
        assert_eq!(summaries(&events), [format!("The audit cannot read {what}: {detail}")]);
        let data = json!({"organization": {"name": "Acme"}, "affected_projects": named(projects), "sources": sources});
        assert_data(&events, "audit.failing", data);

        assert_eq!(gist(&rig.poll().await), NONE);
        rig.heal();
        let events = rig.poll().await;
        assert_eq!(summaries(&events), ["The audit of Acme recovered, 2 minutes after it was reported failing"]);
        assert_data(&events, "audit.recovered", json!({"resolution": "fixed"}));
        assert_eq!(gist(&rig.poll().await), NONE);
    }
}

#[tokio::test(start_paused = true)]
async fn it_is_raised_again_for_a_new_pair_of_a_source_and_a_project() {
    let mut rig = Rig::watching(|_| {}).await;
    ["groups/prod/teams", "groups/dev/clusters"].into_iter().for_each(|it| rig.fault(it, Fault::garbage(), ALWAYS));
    assert_eq!(gist(&rig.three_polls().await), ["audit.failing warning"]);
    rig.fault("groups/dev/teams", Fault::garbage(), ALWAYS);
    assert_eq!(gist(&rig.three_polls().await), ["audit.failing warning"]);
}

#[tokio::test(start_paused = true)]
async fn one_that_comes_and_goes_stays_open_for_an_hour_unless_the_watching_ends() {
    for is_given_up in [false, true] {
        let mut rig = Rig::watching(|_| {}).await;
        rig.fault("groups/prod/teams", Fault::garbage(), 3);
        assert_eq!([rig.three_polls().await, rig.poll().await].concat().len(), 2);
        rig.fault("groups/prod/teams", Fault::garbage(), 3);
        assert_data(&rig.three_polls().await, "audit.failing", json!({"flapping": true}));
        if is_given_up {
            rig.configure(|watch| watch.sources = Some(vec![Source::ProjectUsers]));
        } else {
            assert_eq!(gist(&rig.poll().await), NONE);
            wait(3600).await;
        }
        let resolution = if is_given_up { "unwatched" } else { "fixed" };
        assert_data(&rig.poll().await, "audit.recovered", json!({"resolution": resolution}));
    }
}

#[tokio::test(start_paused = true)]
async fn a_project_that_was_once_watched_keeps_its_name_and_a_mistyped_id_stops_failing_when_it_is_taken_out() {
    let mut rig = Rig::watching(|_| {}).await;
    let (prod, dev) = (rig.id("prod"), rig.id("dev"));
    rig.configure(|watch| watch.projects = Some(selector(&[&prod])));
    rig.poll().await;
    rig.fault("groups/dev", Fault::garbage(), ALWAYS);
    rig.configure(|watch| watch.projects = Some(selector(&[&prod, &dev])));
    let events = rig.three_polls().await;
    assert_data(
        &events,
        "audit.failing",
        json!({"organization": {"name": "Acme"}, "affected_projects": named(&["dev"])}),
    );
    assert!(summaries(&events)[0].starts_with("The audit cannot read dev: "));

    rig.configure(|watch| watch.projects = Some(selector(&[&prod])));
    assert_eq!(gist(&rig.poll().await), ["audit.recovered info"]);
}

#[tokio::test(start_paused = true)]
async fn someone_whose_row_in_the_roster_is_not_understood_is_a_blind_spot() {
    let roster = |of_bob: Standing| {
        let mut roster = Roster::default();
        [(ADA, Standing::Active), (BOB, of_bob)].iter().for_each(|(name, it)| roster.add(&[(*name).to_owned()], it));
        Some(Arc::new(roster))
    };
    for (then, resolution, summary) in [
        (roster(Standing::Active), "fixed", "The audit can use the roster again, after 61 seconds"),
        (None, "unwatched", "The audit no longer watches what it could not read in Atlas"),
    ] {
        let mut rig = Rig::watching(|_| {}).await;
        (rig.roster, rig.settings.policy.rules.roster) =
            (roster(Standing::Unknown("a sabbatical".into())), Some(rules::roster::Roster));
        rig.restart();
        let events = rig.poll().await;
        let start = format!("The audit cannot read the roster: it does not say whether {BOB} has left");
        assert!(summaries(&events)[0].starts_with(&start), "{:?}", summaries(&events));
        assert_data(&events, "audit.failing", json!({"affected_projects": []}));

        (rig.settings.policy.rules.roster, rig.roster) = (then.as_ref().map(|_| rules::roster::Roster), then);
        rig.restart();
        let events = rig.poll().await;
        assert_eq!((summaries(&events), column(&events, "/data/resolution")), (vec![summary], vec![resolution]));
    }
}
