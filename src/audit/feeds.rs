//! Reads every activity feed from its cursor, after the snapshots are committed, to find what they missed.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use chrono::TimeDelta;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::read::{Bundle, Reading, Verdict};
use super::record::once;
use super::round::OrgRound;
use crate::atlas::AtlasError;
use crate::detect::attribution::Window;
use crate::detect::transient;
use crate::detect::{Once, access};
use crate::model::{Activity, ActivityKind, Cause, Named, Source};
use crate::store::{Commit, Result};
use crate::vitals::lock;

/// Entries can show up late, so each read starts this far before the last one.
pub const OVERLAP: TimeDelta = TimeDelta::minutes(15);
const LONGEST_LOOK_BACK: TimeDelta = TimeDelta::days(7);
const TIMEOUT: Duration = Duration::from_secs(4);
/// After this many, the remaining feeds wait for the next poll. Their cursors stay, so nothing is missed.
const MOST_TIMEOUTS: usize = 8;

impl OrgRound {
    pub async fn read_feeds(self: Arc<Self>) -> Result<()> {
        if !self.round.watcher.org.reads(Source::Activity) {
            return Ok(());
        }
        let timeouts = Arc::new(AtomicUsize::new(0));
        let mut tasks = JoinSet::new();
        for target in self.plan.targets.iter().chain([&self.plan.org]).filter(|target| target.is_watched()) {
            if self.is_due(&target.scope.id, self.feed_kind(&target.scope.id)) {
                tasks.spawn(self.clone().read_feed(target.scope.clone(), timeouts.clone()));
            }
        }
        let (mut bundles, feeds): (Vec<Bundle>, Vec<Vec<Activity>>) = tasks.join_all().await.into_iter().unzip();

        let mut commit = self.round.shared.begin().await?;
        self.apply(&mut commit, &mut bundles).await?;
        let mut found = Vec::new();
        for (bundle, feed) in bundles.iter().zip(&feeds).filter(|(_, feed)| !feed.is_empty()) {
            found.extend(self.transients(&mut commit, &bundle.scope, feed).await?);
        }
        // A visit to a project brings one to the organization, which would only repeat it.
        let identity = |once: &Once| once.event.data.principal.as_ref().map(crate::model::Principal::identity);
        let in_projects: HashSet<_> =
            found.iter().filter(|(once, _)| once.event.data.project.is_some()).map(|(o, _)| identity(o)).collect();
        let (repeats, news): (Vec<_>, Vec<_>) =
            found.into_iter().partition(|(once, joined_org)| *joined_org && in_projects.contains(&identity(once)));
        once(&mut commit, repeats.into_iter().map(|(once, _)| once).collect()).await?;
        let events = once(&mut commit, news.into_iter().map(|(once, _)| once).collect()).await?;
        self.finish(commit, events).await
    }

    async fn read_feed(self: Arc<Self>, scope: Named, timeouts: Arc<AtomicUsize>) -> (Bundle, Vec<Activity>) {
        let mut lane = self.round.lanes.enter().await;
        let (client, kind) = (&self.round.watcher.client, self.feed_kind(&scope.id));
        let from = client.now();
        let cursor = self.state(&scope.id, kind).and_then(|state| state.last_read).unwrap_or(from);
        let since = cursor.clamp(from - LONGEST_LOOK_BACK, from) - OVERLAP;
        let slow = timeouts.load(Relaxed) >= MOST_TIMEOUTS || lock(&self.slow_feeds).contains(&scope.id);
        let answer = match &self.plan.dead_end {
            Some(error) => Err(error.clone()),
            None if slow => Err(AtlasError::OutOfTime),
            None => {
                timeout(TIMEOUT, Box::pin(client.feed(&mut lane, kind, &scope.id, since))).await.unwrap_or_else(|_| {
                    timeouts.fetch_add(1, Relaxed);
                    Err(AtlasError::OutOfTime)
                })
            }
        };
        if kind.is_org_level() {
            self.remember_feed(!answer.as_ref().is_err_and(|error| error.cause() != Cause::Unavailable));
        }
        let (verdict, mut feed) = match answer {
            Ok(feed) => (Verdict::Read(Window { from, to: client.now() }), feed),
            Err(error) => (Verdict::Failed(error), Vec::new()),
        };
        feed.retain(|entry| entry.scope == scope.id);
        if transient::visits(&feed).is_empty() {
            feed = Vec::new();
        }
        (Bundle { readings: vec![Reading::new(kind, verdict)], ..Bundle::new(&scope) }, feed)
    }

    /// The visits that no snapshot saw, each with whether it was to the organization itself.
    async fn transients(&self, commit: &mut Commit, scope: &Named, feed: &[Activity]) -> Result<Vec<(Once, bool)>> {
        let (org, now) = (self.org(), self.round.watcher.client.now());
        let project = Some(scope).filter(|scope| scope.id != org.id);
        // Commits are dated by our clock and the feed by Atlas's.
        let skew =
            Some(now - self.round.shared.now()).filter(|skew| skew.abs() > TimeDelta::seconds(1)).unwrap_or_default();
        let states = commit.conn.states_of_scopes(&org.id, &[&scope.id]).await?;
        let mut found = Vec::new();
        for visit in transient::visits(feed) {
            let kinds = visit.listings(project.is_none());
            let state = |kind| states.get(&self.key(&scope.id, kind));
            let main = kinds.first().and_then(|kind| state(*kind)).filter(|main| main.coverage.counts());
            let Some(watched) = main.and_then(|main| main.first_read.zip(main.last_read)) else { continue };
            let mut endings = Vec::new();
            for listing in kinds.iter().filter_map(|kind| state(*kind)) {
                endings.extend(
                    commit.conn.endings(listing, &visit.subject).await?.into_iter().map(|ending| Some(ending? + skew)),
                );
            }
            if visit.was_unseen(watched, &endings) {
                let team = match &visit.came.team {
                    Some(id) => access::team(&commit.conn.world(&org.id, commit.seq, &[]).await?.org, id),
                    None => None,
                };
                found.push((
                    visit.event(org, project, team, now),
                    project.is_none() && visit.came.kind != ActivityKind::TeamMembership,
                ));
            }
        }
        Ok(found)
    }
}
