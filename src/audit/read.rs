//! Reads one scope's listings and reduces each to its difference from the store.

use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;

use super::discover::{Standing, Target};
use super::round::OrgRound;
use crate::atlas::{AtlasError, Lane, Listing};
use crate::detect::attribution::Window;
use crate::detect::compare::{self, Change, Delta};
use crate::detect::transition::{self, Finding};
use crate::detect::{access, legacy};
use crate::model::{Coverage, Entry, Kind, Named, OwnSecret, ScopeId, Time};
use crate::store::{Encoded, Result};

const RETRY_GAPS_AFTER: TimeDelta = TimeDelta::hours(1);

pub const ORG_KINDS: [Kind; 4] = [Kind::OrgUsers, Kind::OrgTeams, Kind::OrgApiKeys, Kind::OrgServiceAccounts];

/// The two lists that are judged against the users come before them, so that whoever moves from one to the other
/// between the reads is in both, never in neither.
pub const PROJECT_KINDS: [Kind; 7] = [
    Kind::IndirectUsers,
    Kind::LegacyInvitations,
    Kind::ProjectUsers,
    Kind::ProjectTeams,
    Kind::ProjectApiKeys,
    Kind::ProjectServiceAccounts,
    Kind::DatabaseUsers,
];

pub enum Verdict {
    /// From when the read began to when it ended, by Atlas's clock.
    Read(Window),
    Failed(AtlasError),
    Unwatched,
    /// Not asked this time.
    Skipped,
}

pub struct Update {
    /// The stored digest that this starts from.
    pub based_on: Option<i64>,
    pub digest: i64,
    pub closed: Vec<i64>,
    pub opened: Vec<Encoded>,
    changes: Vec<Change>,
}

pub struct Reading {
    pub kind: Kind,
    pub verdict: Verdict,
    pub update: Option<Update>,
    pub findings: Vec<Finding>,
    /// The ids that are no longer listed.
    pub gone: Vec<String>,
    /// Set only when they differ from the stored ones.
    pub sign_ins: Option<(i64, Vec<(String, Time)>)>,
}

impl Reading {
    pub fn new(kind: Kind, verdict: Verdict) -> Self {
        Self { kind, verdict, update: None, findings: Vec::new(), gone: Vec::new(), sign_ins: None }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum News {
    Appeared,
    Deleted,
}

/// Everything that was read of one scope.
pub struct Bundle {
    pub scope: Named,
    pub readings: Vec<Reading>,
    pub news: Option<News>,
    pub own_secret: Option<OwnSecret>,
    /// For the fast lane: the digest of the organization's users, and their assignments.
    pub assignments: Option<(i64, BTreeMap<ScopeId, u64>)>,
}

impl Bundle {
    pub fn new(scope: &Named) -> Self {
        Self { scope: scope.clone(), readings: Vec::new(), news: None, own_secret: None, assignments: None }
    }

    /// Whether committing it would tell someone of a change.
    pub fn has_changes(&self) -> bool {
        self.news.is_some() || self.readings.iter().any(|reading| !reading.findings.is_empty())
    }

    /// How many entries it holds from listings that were read for the first time.
    pub fn first_rows(&self) -> usize {
        let updates = self.readings.iter().filter_map(|reading| reading.update.as_ref());
        updates.filter(|update| update.based_on.is_none()).map(|update| update.opened.len()).sum()
    }
}

impl OrgRound {
    /// The listing that records a scope's name and existence, and those of its listings that end with it.
    pub async fn read_identity(&self, target: &Target, kind: Kind) -> Result<Bundle> {
        let (scope, now) = (&target.scope, self.round.watcher.client.now());
        let mut bundle = Bundle::new(scope);
        match &target.standing {
            Standing::Confirmed => {
                let mut reading = Reading::new(kind, Verdict::Read(Window { from: self.started, to: now }));
                reading.update = self.difference(kind, &scope.id, vec![access::scope_entry(scope)]).await?;
                let is_new =
                    kind == Kind::Project && self.state(&scope.id, kind).is_none_or(|state| state.digest.is_none());
                bundle.news = (is_new && !self.plan.selection_changed).then_some(News::Appeared);
                bundle.readings.push(reading);
            }
            Standing::Doubtful(error) => bundle.readings.push(Reading::new(kind, Verdict::Failed(error.clone()))),
            Standing::Deleted => bundle.news = Some(News::Deleted),
            Standing::Assumed | Standing::Deselected => {}
        }
        let ended = self.states_of(&scope.id).filter(|state| {
            let switched_off = state.key.kind.source().is_some_and(|source| !self.round.watcher.org.reads(source));
            state.coverage != Coverage::Unwatched && (switched_off || !target.is_watched())
        });
        bundle.readings.extend(ended.map(|state| Reading::new(state.key.kind, Verdict::Unwatched)));
        Ok(bundle)
    }

    /// Whether to ask Atlas for a listing in this round.
    pub fn is_due(&self, scope: &ScopeId, kind: Kind) -> bool {
        let me = &self.round.watcher.org;
        let Some(source) = kind.source().filter(|source| me.reads(*source)) else { return false };
        self.state(scope, kind).is_none_or(|state| match state.coverage {
            Coverage::Gap { .. } => {
                let asked_lately =
                    state.last_asked.is_some_and(|at| (self.round.shared.now() - at).abs() < RETRY_GAPS_AFTER);
                self.retry_gaps || !asked_lately || me.requires(source) || state.credential != me.name
            }
            Coverage::Read => !self.round.shared.belongs_to_another(state, me),
            _ => true,
        })
    }

    /// Reads `kinds` into `bundle`, in their order.
    pub async fn read(&self, lane: &mut Lane, bundle: &mut Bundle, kinds: &BTreeSet<Kind>) -> Result<()> {
        let scope = bundle.scope.id.clone();
        let (mut before_users, mut in_projects) = (BTreeMap::new(), BTreeSet::new());
        for kind in
            ORG_KINDS.into_iter().chain(PROJECT_KINDS).filter(|kind| kinds.contains(kind) && self.is_due(&scope, *kind))
        {
            let from = self.round.watcher.client.now();
            let mut listing = match self.confirmed(lane, kind, &scope).await? {
                Ok(listing) => listing,
                Err(error) => {
                    bundle.readings.push(Reading::new(kind, Verdict::Failed(error)));
                    continue;
                }
            };
            let to = self.round.watcher.client.now();
            compare::settle(&mut listing.entries, to);
            let mut reading = Reading::new(kind, Verdict::Read(Window { from, to }));
            bundle.own_secret = listing.own_secret.take().or(bundle.own_secret.take());
            if kind == Kind::OrgUsers {
                let watched = self
                    .plan
                    .targets
                    .iter()
                    .filter(|target| target.is_watched() && self.is_due(&target.scope.id, Kind::ProjectUsers));
                in_projects = listing.assigned_to(watched.map(|target| &target.scope.id));
                bundle.assignments = Some((compare::digest(&listing.entries), listing.assignments));
            }
            let digest = compare::digest(&listing.sign_ins);
            if self.state(&scope, kind).is_none_or(|state| state.sign_ins != Some(digest)) {
                reading.sign_ins = Some((digest, listing.sign_ins));
            }

            if matches!(kind, Kind::IndirectUsers | Kind::LegacyInvitations) && self.is_due(&scope, Kind::ProjectUsers)
            {
                // Dropped if the users then can't be read: alone, either would mistake a direct member for a change.
                before_users.insert(kind, (reading, listing.entries));
            } else if kind == Kind::ProjectUsers {
                self.join_with_users(bundle, reading, listing.entries, std::mem::take(&mut before_users)).await?;
            } else {
                bundle.readings.push(self.judge(reading, &scope, listing.entries).await?);
            }
        }
        let now = self.round.watcher.client.now();
        for Reading { kind, update, findings, gone, .. } in &mut bundle.readings {
            let changes = update.as_mut().map(|update| std::mem::take(&mut update.changes)).unwrap_or_default();
            findings.splice(..0, changes.iter().flat_map(|change| transition::findings(*kind, &scope, change, now)));
            // Their project will tell of them, even if it is slow and comes in a later commit.
            findings.retain(|finding| !(finding.is_plain_membership() && in_projects.contains(&finding.principal.id)));
            gone.extend(
                changes
                    .into_iter()
                    .filter(|change| change.after.is_none())
                    .filter_map(|change| Some(change.before?.id)),
            );
        }
        Ok(())
    }

    async fn join_with_users(
        &self,
        bundle: &mut Bundle,
        users: Reading,
        entries: Vec<Entry>,
        mut others: BTreeMap<Kind, (Reading, Vec<Entry>)>,
    ) -> Result<()> {
        let (scope, kind) = (&bundle.scope.id, Kind::LegacyInvitations);
        if let Some((reading, entries)) = others.remove(&Kind::IndirectUsers) {
            bundle.readings.push(self.judge(reading, scope, entries).await?);
        }
        let mut legacy = others.remove(&kind);
        // Unread this time, the stored invitations still have to make way for whoever accepted one.
        if let Some(state) = self
            .state(scope, kind)
            .filter(|state| legacy.is_none() && state.digest.is_some() && state.coverage.counts())
        {
            let failed = bundle
                .readings
                .iter()
                .position(|reading| reading.kind == kind)
                .map(|index| bundle.readings.remove(index));
            let stored = self.round.shared.services.store.read().await?.entries(state).await?;
            legacy = Some((
                failed.unwrap_or(Reading::new(kind, Verdict::Skipped)),
                stored.into_iter().map(|held| held.entry).collect(),
            ));
        }
        let Some((invitations, mut invited)) = legacy else {
            bundle.readings.push(self.judge(users, scope, entries).await?);
            return Ok(());
        };
        let mut users = self.judge(users, scope, entries.clone()).await?;
        let changes = users.update.as_mut().map_or(&mut [][..], |update| &mut update.changes);
        invited.retain(|invitation| !legacy::is_covered(invitation, &entries, changes));
        let mut invitations = self.judge(invitations, scope, invited).await?;
        if let Some(update) = &mut invitations.update {
            legacy::join(&mut update.changes, &entries, changes);
        }
        bundle.readings.extend([users, invitations]);
        Ok(())
    }

    /// Adds the expiry warnings and the difference from the store.
    async fn judge(&self, mut reading: Reading, scope: &ScopeId, entries: Vec<Entry>) -> Result<Reading> {
        if let Verdict::Read(window) = reading.verdict {
            let warn_before = &self.round.shared.config.warn_before;
            let warnings = entries
                .iter()
                .filter_map(|entry| transition::expiring(reading.kind, scope, entry, warn_before, window.to));
            reading.findings = warnings.collect();
            if !reading.findings.is_empty() {
                let keys: Vec<&str> = reading.findings.iter().filter_map(|finding| finding.once.as_deref()).collect();
                let told = self.round.shared.services.store.read().await?.marked(&keys).await?;
                reading.findings.retain(|finding| finding.once.as_ref().is_none_or(|key| !told.contains(key)));
            }
        }
        reading.update = self.difference(reading.kind, scope, entries).await?;
        Ok(reading)
    }

    /// None if nothing changed. A first read has no changes to tell.
    async fn difference(&self, kind: Kind, scope: &ScopeId, entries: Vec<Entry>) -> Result<Option<Update>> {
        let (state, digest) = (self.state(scope, kind), compare::digest(&entries));
        let based_on = state.and_then(|state| state.digest);
        let Delta { closed, opened, mut changes } = match state {
            _ if based_on == Some(digest) => return Ok(None),
            Some(state) => {
                compare::compare(kind, &self.round.shared.services.store.read().await?.entries(state).await?, entries)
            }
            None => Delta { opened: entries, ..Delta::default() },
        };
        if based_on.is_none() {
            changes.clear();
        }
        let opened = opened.into_iter().map(Encoded::new).collect::<Result<_>>()?;
        Ok(Some(Update { based_on, digest, closed, opened, changes }))
    }

    /// Paging is by offset, so a removal between two pages hides an innocent row, and an empty list may be a hiccup.
    /// Where that would lose someone, or leave them out of a first read, the listing is read again.
    async fn confirmed(
        &self,
        lane: &mut Lane,
        kind: Kind,
        scope: &ScopeId,
    ) -> Result<std::result::Result<Listing, AtlasError>> {
        if let Some(error) = &self.plan.dead_end {
            return Ok(Err(error.clone()));
        }
        let client = &self.round.watcher.client;
        let mut listing = match client.listing(lane, kind, scope).await {
            Ok(listing) if listing.pages > 1 || listing.entries.is_empty() => listing,
            other => return Ok(other),
        };
        let state = self.state(scope, kind).filter(|state| state.digest.is_some());
        let stored = match state {
            Some(state) => {
                compare::settle(&mut listing.entries, client.now());
                if state.digest == Some(compare::digest(&listing.entries)) {
                    return Ok(Ok(listing));
                }
                self.round.shared.services.store.read().await?.entries(state).await?
            }
            None => Vec::new(),
        };
        for _ in 0..2 {
            if !(compare::anyone_gone(&stored, &listing.entries) || state.is_none() && listing.may_have_shifted) {
                break;
            }
            let mut again = match client.listing(lane, kind, scope).await {
                Ok(again) => again,
                failed => return Ok(failed),
            };
            let sizes = (listing.entries.len(), again.entries.len());
            again.entries = compare::union(kind, listing.entries, again.entries);
            listing = again;
            if sizes == (listing.entries.len(), listing.entries.len()) {
                break;
            }
        }
        Ok(Ok(listing))
    }
}
