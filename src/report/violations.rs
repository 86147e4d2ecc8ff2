//! Broken rules, each from its start to its end.

use std::collections::HashMap;

use serde::Serialize;

use super::Result;
use super::caveats::{self, Caveat};
use crate::model::{self, EventId, EventType, Named, Principal, Resolution, Rule, Severity, Time};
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
    #[serde(skip)]
    pub end: Option<(Time, Option<Resolution>)>,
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
        let (data, at) = (event.data, event.timestamp);
        if event.kind == EventType::PolicyResolved {
            open.remove(&data.condition).into_iter().for_each(|index| all[index].end = Some((at, data.resolution)));
            continue;
        }
        let index = *open.entry(data.condition.clone()).or_insert(all.len());
        let violation = Violation {
            rule: data.rule,
            severity: event.severity,
            summary: event.summary,
            organization: data.organization,
            project: data.project,
            affected_projects: data.affected_projects,
            principal: data.principal,
            since: all.get(index).map_or(at, |first| first.since),
            condition: data.condition,
            event_id: event.id,
            end: None,
        };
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
    let head = conn.moment(None).await?.ok_or(super::ReportError::Empty)?.seq;
    let caveats = caveats::at(&mut conn, head, model::now(), |key| !key.kind.is_feed()).await?;
    drop(conn);
    let mut open = until(store, None).await?;
    open.retain(|violation| violation.end.is_none());
    open.sort_by_key(|violation| std::cmp::Reverse(violation.severity));
    Ok((open, caveats))
}
