//! Asks the activity feeds who made the changes that are about to be committed.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;

use super::read::{Bundle, Verdict};
use super::round::OrgRound;
use crate::detect::attribution::{self, Window};
use crate::model::{Activity, Coverage, Event, Kind, PrincipalKind, ScopeId, Source, Time};
use crate::store::{Commit, Result};
use crate::vitals::lock;

/// The longest that an alert waits for its actor.
const FEED_TIMEOUT: Duration = Duration::from_millis(2500);

#[derive(Default)]
pub struct Evidence {
    /// By scope and kind of principal. None stands for the project itself.
    windows: HashMap<(ScopeId, Option<PrincipalKind>), Window>,
    feed: HashMap<ScopeId, Vec<Activity>>,
}

impl OrgRound {
    pub fn feed_kind(&self, scope: &ScopeId) -> Kind {
        if *scope == self.org().id { Kind::OrgActivity } else { Kind::ProjectActivity }
    }

    pub async fn gather_evidence(&self, bundles: &[Bundle]) -> Evidence {
        let (client, org) = (&self.round.watcher.client, &self.org().id);
        let mut evidence = Evidence::default();
        let mut since: BTreeMap<&ScopeId, Time> = BTreeMap::new();
        for bundle in bundles.iter().filter(|_| self.round.watcher.org.reads(Source::Activity)) {
            let scope = &bundle.scope.id;
            let anyone_left = bundle.readings.iter().any(|reading| !reading.gone.is_empty());
            let caused =
                bundle.readings.iter().filter(|r| r.findings.iter().any(|f| !attribution::effects(f.kind).is_empty()));
            let changed = caused.filter_map(|r| {
                if let Verdict::Read(read) = r.verdict { Some((scope, r.kind, read.to)) } else { None }
            });
            for (feed, kind, to) in changed.chain(bundle.news.map(|_| (org, Kind::Organization, client.now()))) {
                let Some(from) = self.state(feed, kind).and_then(|state| state.last_read) else { continue };
                evidence.windows.insert((scope.clone(), kind.principal()), Window { from, to });
                // Whoever is removed from the organization leaves its projects, and only its feed says so.
                for feed in [feed, org].into_iter().take(if anyone_left { 2 } else { 1 }) {
                    since.entry(feed).and_modify(|since| *since = from.min(*since)).or_insert(from);
                }
            }
        }
        since.retain(|scope, _| {
            !self.state(scope, self.feed_kind(scope)).is_some_and(|s| matches!(s.coverage, Coverage::Gap { .. }))
        });
        let ask = |(scope, since): (&ScopeId, Time)| {
            let scope = scope.clone();
            async move {
                let mut asked = false;
                let read = async {
                    let mut lane = self.round.lanes.enter().await;
                    asked = true;
                    client.feed(&mut lane, self.feed_kind(&scope), &scope, since - chrono::TimeDelta::seconds(1)).await
                };
                let answer = timeout(FEED_TIMEOUT, read).await;
                if answer.is_err() && asked {
                    lock(&self.slow_feeds).insert(scope);
                }
                answer.ok().and_then(std::result::Result::ok).unwrap_or_default()
            }
        };
        for entry in join_all(since.into_iter().map(ask).collect::<Vec<_>>()).await.into_iter().flatten() {
            evidence.feed.entry(entry.scope.clone()).or_default().push(entry);
        }
        evidence
    }
}

impl Evidence {
    /// Fills in actors. An entry that explained a change in an earlier commit cannot explain another.
    pub async fn attribute(mut self, commit: &mut Commit, events: &mut [Event]) -> Result<()> {
        if self.feed.is_empty() {
            return Ok(());
        }
        let key = |entry: &Activity| format!("actor:{}", entry.id);
        let keys: Vec<String> = self.feed.values().flatten().map(key).collect();
        let spent = commit.conn.marked(&keys).await?;
        self.feed.values_mut().for_each(|feed| feed.retain(|entry| !spent.contains(&key(entry))));
        let alone: Vec<bool> = events.iter().map(|event| attribution::is_alone(event, events)).collect();
        let mut used = Vec::new();
        for (event, alone) in events.iter_mut().zip(alone) {
            let Some(scope) = attribution::scope(event) else { continue };
            let window =
                self.windows.get(&(scope.clone(), event.data.principal.as_ref().map(|principal| principal.kind)));
            let Some(window) = window else { continue };
            let org = event.data.project.as_ref().and(event.data.organization.as_ref()).map(|org| &org.id);
            let feed = [scope].into_iter().chain(org).filter_map(|scope| self.feed.get(scope)).flatten();
            let candidates = attribution::candidates(event, *window, feed, alone);
            used.extend(candidates.iter().map(|entry| key(entry)));
            event.data.actor = attribution::actor(&candidates);
        }
        commit.mark(&used).await.map(drop)
    }
}
