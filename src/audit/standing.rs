//! How things stand by some rules, whatever has been told of it.

use std::collections::BTreeSet;

use super::auditor::Auditor;
use super::storage::{Storage, load};
use crate::judge::Needs;
use crate::model::{ListingKind, Listings, ScopeId, ScopeSnapshot, Tick, Transaction};
use crate::rules::{Assessment, Depth, Findings, Policy, PolicyReport, RuleContext};
use crate::store::Result;

impl<L: Storage> Auditor<L> {
    /// A scope once a transaction is committed, with those of its listings that `is_needed`.
    pub(super) async fn holdings(
        &self,
        after: &Transaction<'_>,
        scope: &ScopeId,
        is_needed: impl Fn(ListingKind) -> bool,
    ) -> Result<ScopeSnapshot> {
        let known = after.listings.of(scope).filter(|(kind, state)| state.is_known() && is_needed(*kind));
        let whole = known.map(|(kind, _)| (scope.clone(), kind)).collect();
        let stored = load(&self.services.store, &after.org, Needs { whole, ..Needs::default() }).await?;
        Ok(stored.into_holdings_after(scope, after)?)
    }

    /// `members` are the organization's own holdings.
    pub(super) async fn assess(
        &self,
        after: &Transaction<'_>,
        members: &ScopeSnapshot,
        policy: &Policy,
        depth: Depth,
    ) -> Result<Findings> {
        let Transaction { org, listings, .. } = after;
        let (last_used, roster) = (&self.last_used(org), self.usable_roster().await?);
        let timekeeper =
            listings.get(org, ListingKind::Organization).and_then(|it| self.setup.settings.reader(&it.credential));
        let now = timekeeper.map_or_else(|| (self.services.clock)(), |reader| self.setup.clients[reader].now());
        let (muting, roster) = (self.setup.settings.muting(), roster.as_ref().map(|(roster, _)| &**roster));
        let states = self.usable_states();
        let scene = RuleContext {
            policy,
            muting,
            org: members,
            listings,
            last_used,
            roster,
            states: states.as_ref().map(|(states, _)| &**states),
            reviews: None,
            began: Tick::default(),
            now,
        };
        let mut assessment = Assessment::new(scene);
        for project in listings.projects() {
            assessment.add_project(&self.holdings(after, &project.id, |kind| depth.needs(kind, &scene)).await?);
        }
        Ok(assessment.finish())
    }

    /// The organizations and their watched projects.
    pub async fn watched_scopes(&self) -> Result<BTreeSet<ScopeId>> {
        let with_projects =
            |(org, listings): (ScopeId, Listings)| listings.projects().into_iter().map(|it| it.id).chain([org]);
        Ok(self.known().await?.into_iter().flat_map(with_projects).collect())
    }

    /// For each organization that has been read.
    pub async fn verdicts(&self, policy: &Policy) -> Result<Vec<PolicyReport>> {
        let mut verdicts = Vec::new();
        for (org, listings) in
            self.known().await?.into_iter().filter(|(org, it)| it.is_tracked(org, ListingKind::Organization))
        {
            let as_stored = Transaction::new(&org, &listings);
            let members = self.holdings(&as_stored, &org, |_| true).await?;
            let findings = self.assess(&as_stored, &members, policy, Depth::Full).await?;
            let mut verdict = PolicyReport::new(findings, &org, &listings, (self.services.clock)());
            let router = self.setup.settings.router(&listings);
            for event in &mut verdict.violations {
                event.link = router.link(event);
            }
            verdicts.push(verdict);
        }
        Ok(verdicts)
    }
}
