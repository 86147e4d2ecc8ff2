//! Reads policy violations from the log, each with its start and its end.

use std::cmp::Reverse;
use std::collections::HashMap;

use serde::Serialize;

use super::caveats::{self, Caveat};
use super::view::View;
use super::{QueryError, Result};
use crate::config::Config;
use crate::model::{self, Event, EventData, EventId, Named, Principal, Resolution, Rule, Severity, Tick, Time};
use crate::rules::{self, Advice, Assessment, Depth, RuleContext};
use crate::settings;
use crate::store::Store;

/// A violation, as the latest `policy.violated` event about it describes it.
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
    /// The owner of the principal, if that is a credential that breaks the rule `roster`.
    pub owner: Option<String>,
    pub fix: &'static str,
    /// The page of the Atlas console on which to apply the fix.
    pub link: Option<String>,
    pub controls: Vec<String>,
    #[serde(skip)]
    pub advice: Option<Advice>,
    /// When and why it ended. None while it is open.
    #[serde(skip)]
    pub end: Option<(Time, Option<Resolution>)>,
}

impl From<Event> for Violation {
    fn from(Event { id, timestamp, severity, summary, data, link, .. }: Event) -> Self {
        let violation = data.as_violation();
        let advice = violation.map(|violation| rules::advice(violation.rule, &violation.subject));
        Self {
            rule: violation.map(|violation| violation.rule),
            severity,
            summary,
            organization: data.organization().cloned(),
            project: data.project().cloned(),
            affected_projects: if data.project().is_none() { Some(data.projects().to_vec()) } else { None },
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

/// Returns every violation that had begun by a time, as it stood then, oldest first.
pub async fn until(store: &Store, until: Option<Time>) -> Result<Vec<Violation>> {
    let events = store.read().await?.condition_events("policy:", until).await?;

    let mut violations: Vec<Violation> = Vec::new();
    let mut open_indexes: HashMap<Option<String>, usize> = HashMap::new();
    for event in events {
        let condition = event.data.condition().map(str::to_owned);
        if let EventData::PolicyResolved { resolution, .. } = event.data {
            if let Some(index) = open_indexes.remove(&condition) {
                violations[index].end = Some((event.timestamp, resolution));
            }
        } else if let Some(&index) = open_indexes.get(&condition) {
            // A violation that is reported again while it is open keeps its first start.
            violations[index] = Violation { since: violations[index].since, ..event.into() };
        } else {
            open_indexes.insert(condition, violations.len());
            violations.push(event.into());
        }
    }
    Ok(violations)
}

/// Returns the open violations, most severe first, and caveats about what could hide others.
pub async fn open(store: &Store) -> Result<(Vec<Violation>, Vec<Caveat>)> {
    let mut conn = store.read().await?;
    let head = conn.moment(None).await?.ok_or(QueryError::Empty)?.seq;
    let caveats = caveats::at(&mut conn, head, model::now(), |key| !key.kind.is_feed()).await?;
    drop(conn);

    let mut violations = until(store, None).await?;
    violations.retain(|violation| violation.end.is_none());
    violations.sort_by_key(|violation| Reverse(violation.severity));
    Ok((violations, caveats))
}

/// Counts the findings that `scan` would show, from what is stored. The rules that need a file are not judged again:
/// their `open` violations are counted instead.
pub async fn count_findings(store: &Store, view: &View, config: &Config, open: &[Event]) -> Result<usize> {
    let policy = config.policy.with_preset();
    let known_orgs = store.read().await?.known().await?;
    let last_used = store.read().await?.last_uses().await?;

    let open_violations = open.iter().filter_map(|event| event.data.as_violation());
    let mut count =
        open_violations.filter(|violation| matches!(violation.rule, Rule::Roster | Rule::Terraform)).count();
    for snapshot in &view.org_snapshots {
        let org = &snapshot.org;
        let Some(listings) = known_orgs.get(&org.scope.id) else { continue };
        let context = RuleContext {
            policy: &policy,
            muting: settings::muting(&policy, &config.expected),
            org,
            listings,
            last_used: &last_used,
            roster: None,
            states: None,
            reviews: None,
            began: Tick::default(),
            now: view.at,
        };

        let mut assessment = Assessment::new(context);
        for project in &snapshot.projects {
            let project = view.with_entries_of_kinds(org, project, |kind| Depth::Count.needs(kind, &context)).await?;
            assessment.add_project(&project);
        }
        count += assessment.finish().broken.len();
    }
    Ok(count)
}
