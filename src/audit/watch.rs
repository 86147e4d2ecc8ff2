//! The fast lane: two cheap reads of the organization show which scopes are worth polling now.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use chrono::TimeDelta;
use tokio::time::timeout;

use super::feeds::OVERLAP;
use super::read::Bundle;
use super::round::{Focus, OrgRound, Round};
use crate::detect::compare;
use crate::model::{Activity, ActivityKind, Kind, PrincipalKind, ScopeId, Time};
use crate::store::Result;
use crate::vitals::lock;

/// The fast lane does not wait out trouble. That is the full poll's job.
pub const PATIENCE: Duration = Duration::from_secs(20);
const USERS_TIMEOUT: Duration = Duration::from_secs(10);
const FEED_TIMEOUT: Duration = Duration::from_secs(2);

/// The digest of an organization's users, and a fingerprint of each project's members.
type Users = (i64, BTreeMap<ScopeId, u64>);

/// What needs no second look. It is kept in memory only, so an idle organization writes nothing.
#[derive(Clone, Default)]
pub struct Seen {
    /// None while the users can't be read.
    users: Option<Users>,
    /// When the last full poll began, or None while the feed can't be read.
    feed_from: Option<Time>,
    entries: HashSet<String>,
}

impl OrgRound {
    pub fn remember_users(&self, users: Option<Users>) {
        lock(&self.round.watcher.seen).entry(self.org().id.clone()).or_default().users = users;
    }

    /// Lets the fast lane read the feed from this poll on, if the poll could.
    pub fn remember_feed(&self, readable: bool) {
        lock(&self.round.watcher.seen).entry(self.org().id.clone()).or_default().feed_from =
            readable.then_some(self.started);
    }

    /// A key, account or team that left the organization left its projects too, which the feed does not list.
    pub async fn follow_departures(&self, bundle: &Bundle, focus: &mut Focus) -> Result<()> {
        let others = bundle.readings.iter().filter(|reading| reading.kind != Kind::OrgUsers);
        let gone: Vec<&str> = others.flat_map(|reading| &reading.gone).map(String::as_str).collect();
        if !gone.is_empty() {
            for key in self.round.shared.services.store.read().await?.listings_holding(&self.org().id, &gone).await? {
                focus.entry(key.scope).or_default().insert(key.kind);
            }
        }
        Ok(())
    }
}

impl Round {
    pub async fn watch(self) -> Result<()> {
        let organizations = lock(&self.watcher.seen).clone();
        for (org, seen) in organizations {
            let started = self.watcher.client.now();
            let (users, feed) = tokio::join!(self.glance_at_users(&org, &seen), self.glance_at_feed(&org, &seen));
            let unseen = feed.iter().flatten().filter(|entry| !seen.entries.contains(&entry.id));
            let (focus, projects_changed) = focus(&org, seen.users.as_ref().zip(users.as_ref()), unseen);
            if projects_changed || !focus.is_empty() {
                let plan = match projects_changed {
                    true => self.discover().await?.0.into_iter().find(|plan| plan.org.scope.id == org),
                    false => Some(self.known(&org).await?),
                };
                // Projects that are new in the config are the full poll's to introduce.
                if let Some(plan) = plan.filter(|plan| !(projects_changed && plan.selection_changed)) {
                    self.within(plan, started, false).audit(Some(focus)).await?;
                }
            }
            let entries = feed.map_or(seen.entries, |feed| feed.into_iter().map(|entry| entry.id).collect());
            lock(&self.watcher.seen).insert(org, Seen { users: users.or(seen.users), entries, ..seen });
        }
        Ok(())
    }

    async fn glance_at_users(&self, org: &ScopeId, seen: &Seen) -> Option<Users> {
        seen.users.as_ref()?;
        let (client, mut lane) = (&self.watcher.client, self.lanes.enter().await);
        let mut listing = timeout(USERS_TIMEOUT, client.listing(&mut lane, Kind::OrgUsers, org)).await.ok()?.ok()?;
        compare::settle(&mut listing.entries, client.now());
        Some((compare::digest(&listing.entries), listing.assignments))
    }

    async fn glance_at_feed(&self, org: &ScopeId, seen: &Seen) -> Option<Vec<Activity>> {
        let client = &self.watcher.client;
        let since = seen.feed_from?.max(client.now() - OVERLAP) - TimeDelta::seconds(1);
        let mut lane = self.lanes.enter().await;
        timeout(FEED_TIMEOUT, client.feed(&mut lane, Kind::OrgActivity, org, since)).await.ok()?.ok()
    }
}

/// The listings that have changed, and whether the set of projects may have.
fn focus<'a>(
    org: &ScopeId,
    users: Option<(&Users, &Users)>,
    feed: impl Iterator<Item = &'a Activity>,
) -> (Focus, bool) {
    let (mut focus, mut projects_changed) = (Focus::new(), false);
    let mut add = |scope: &ScopeId, kind: Kind| focus.entry(scope.clone()).or_default().extend([kind]);
    if let Some(((old_digest, old), (new_digest, new))) = users {
        if old_digest != new_digest {
            add(org, Kind::OrgUsers);
            // Someone may have joined a team that is itself new.
            add(org, Kind::OrgTeams);
        }
        old.keys().chain(new.keys()).filter(|id| old.get(id) != new.get(id)).for_each(|id| add(id, Kind::ProjectUsers));
        projects_changed = !old.keys().eq(new.keys());
    }
    for entry in feed {
        let (in_org, in_project) = match entry.kind {
            ActivityKind::Access(PrincipalKind::ApiKey) => (Kind::OrgApiKeys, Kind::ProjectApiKeys),
            ActivityKind::Access(PrincipalKind::ServiceAccount) => {
                (Kind::OrgServiceAccounts, Kind::ProjectServiceAccounts)
            }
            ActivityKind::Access(PrincipalKind::Team) | ActivityKind::Team => (Kind::OrgTeams, Kind::ProjectTeams),
            ActivityKind::Project => {
                projects_changed = true;
                continue;
            }
            ActivityKind::Access(_) | ActivityKind::TeamMembership => continue,
        };
        add(org, in_org);
        if entry.scope != *org {
            add(&entry.scope, in_project);
        }
    }
    (focus, projects_changed)
}
