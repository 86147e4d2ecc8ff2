//! Broken rules, each from its start to its end.

use crate::model::{self, Event, EventData, EventId, Named, Principal, Resolution, Rule, Severity, Tick, Time};
use std::collections::HashMap;

use serde::Serialize;

use super::Result;
use super::caveats::{self, Caveat};
use super::view::View;
use crate::config::Config;
use crate::rules::{Advice, Assessment, Depth, RuleContext};
use crate::settings;
use crate::store::Store;

/// As its latest start told it.
#[derive(Clone, Debug, Serialize)]
pub struct Violation {
    pub rule: Option<Rule>,
    pub severity: Severity,
    pub summary: String,
    pub organization: Option<Named>,
    pub project: Option<Named>,
    pub affected_projects: Option<Vec<Named>>,
    pub principal: Option<Principal>,
    pub since: Time,
    pub condition: Option<String>,
    pub event_id: EventId,
    /// Who answers for the principal, if that is a credential that breaks the rule `roster`.
    pub owner: Option<String>,
    pub fix: &'static str,
    /// The page of the Atlas console on which to do that.
    pub link: Option<String>,
    pub controls: Vec<String>,
    #[serde(skip)]
    pub advice: Option<Advice>,
    #[serde(skip)]
    pub end: Option<(Time, Option<Resolution>)>,
}

impl From<Event> for Violation {
    fn from(Event { id, timestamp, severity, summary, data, link, .. }: Event) -> Self {
        let violation = data.as_violation();
        let advice = violation.map(|violation| crate::rules::advice(violation.rule, &violation.subject));
        Self {
            rule: violation.map(|violation| violation.rule),
            severity,
            summary,
            organization: data.organization().cloned(),
            project: data.project().cloned(),
            affected_projects: data.project().is_none().then(|| data.projects().to_vec()),
            principal: data.principal().cloned(),
            since: timestamp,
            condition: data.condition().map(str::to_owned),
            event_id: id,
            owner: violation.and_then(|violation| violation.subject.owner()).map(str::to_owned),
            fix: advice.map_or("", |advice| advice.fix),
            link,
            controls: advice.map(|advice| advice.controls()).unwrap_or_default(),
            advice,
            end: None,
        }
    }
}

impl Violation {
    pub fn place(&self) -> &str {
        self.project.as_ref().or(self.organization.as_ref()).map_or("", |scope| &scope.name)
    }
}

/// All that had begun by a time, as they stood then, the oldest first.
pub async fn until(store: &Store, until: Option<Time>) -> Result<Vec<Violation>> {
    let (mut all, mut open): (Vec<Violation>, HashMap<_, usize>) = Default::default();
    for event in store.read().await?.condition_events("policy:", until).await? {
        let at = event.timestamp;
        let condition = event.data.condition().map(str::to_owned);
        if let EventData::PolicyResolved { resolution, .. } = event.data {
            if let Some(index) = open.remove(&condition) {
                all[index].end = Some((at, resolution));
            }
            continue;
        }
        let index = *open.entry(condition).or_insert(all.len());
        let violation = Violation { since: all.get(index).map_or(at, |first| first.since), ..event.into() };
        match all.get_mut(index) {
            Some(earlier) => *earlier = violation,
            None => all.push(violation),
        }
    }
    Ok(all)
}

/// Those that are open now, the worst first, and what could hide others.
pub async fn open(store: &Store) -> Result<(Vec<Violation>, Vec<Caveat>)> {
    let mut conn = store.read().await?;
    let head = conn.moment(None).await?.ok_or(super::QueryError::Empty)?.seq;
    let caveats = caveats::at(&mut conn, head, model::now(), |key| !key.kind.is_feed()).await?;
    drop(conn);
    let mut open = until(store, None).await?;
    open.retain(|violation| violation.end.is_none());
    open.sort_by_key(|violation| std::cmp::Reverse(violation.severity));
    Ok((open, caveats))
}

/// How many findings `scan` would show, by what is stored. The rules that need a file are not judged again: their
/// `open` violations count.
pub async fn count_findings(store: &Store, view: &View, config: &Config, open: &[Event]) -> Result<usize> {
    let (policy, known, last_used) =
        (&config.policy.with_preset(), store.read().await?.known().await?, &store.read().await?.sign_ins().await?);
    let mut count = open
        .iter()
        .filter(|it| {
            it.data.as_violation().is_some_and(|violation| matches!(violation.rule, Rule::Roster | Rule::Terraform))
        })
        .count();
    for (world, listings) in view.worlds.iter().filter_map(|world| Some((world, known.get(&world.org.scope.id)?))) {
        let (org, began) = (&world.org, Tick::default());
        let scene = RuleContext {
            policy,
            muting: settings::muting(policy, &config.expected),
            org,
            listings,
            last_used,
            roster: None,
            states: None,
            reviews: None,
            began,
            now: view.at,
        };
        let mut assessment = Assessment::new(scene);
        for project in &world.projects {
            assessment.add_project(&view.filled_with(org, project, |kind| Depth::Count.needs(kind, &scene)).await?);
        }
        count += assessment.finish().broken.len();
    }
    Ok(count)
}
