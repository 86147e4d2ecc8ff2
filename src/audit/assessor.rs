//! Applies a policy to an organization: it loads what the rules need, and runs them one project at a time.

use crate::rules::{Assessment, Depth, Findings, Policy, PolicyReport, Reviews, RuleContext, States, roster};
use std::collections::HashMap;
use std::sync::Arc;

use super::database::Database;
use super::inputs::{Inputs, Version};
use super::last_uses::LastUses;
use super::storage::Storage;
use crate::atlas::Client;
use crate::judge::Context;
use crate::judge::conditions::violations::{self, Decision, Evaluation, OpenViolations};
use crate::model::{
    Alert, ListingKind, Listings, NoteKey, Roster, ScopeId, ScopeSnapshot, StoredEntry, Tick, Time, Transaction,
};
use crate::settings::Settings;
use crate::store::Result;

/// What the rules need to know of an organization, apart from its projects.
pub struct OrgFacts {
    snapshot: ScopeSnapshot,
    roster: Option<Version<Roster>>,
    states: Option<Version<dyn States>>,
    last_used: HashMap<String, Time>,
    last_review: Option<Time>,
}

impl OrgFacts {
    pub fn last_used(&self) -> &HashMap<String, Time> {
        &self.last_used
    }

    /// Returns when the roster or the Terraform states last changed.
    fn last_input_change(&self) -> Tick {
        let roster_change = self.roster.as_ref().map(|roster| roster.since);
        let states_change = self.states.as_ref().map(|states| states.since);
        roster_change.max(states_change).unwrap_or_default()
    }
}

pub struct Assessor<'a, S> {
    settings: &'a Settings,
    clients: &'a [Arc<Client>],
    database: &'a Database<S>,
    last_uses: &'a LastUses,
    inputs: &'a Inputs<S>,
}

impl<'a, S: Storage> Assessor<'a, S> {
    pub fn new(
        settings: &'a Settings,
        clients: &'a [Arc<Client>],
        database: &'a Database<S>,
        last_uses: &'a LastUses,
        inputs: &'a Inputs<S>,
    ) -> Self {
        Self { settings, clients, database, last_uses, inputs }
    }

    /// Returns every current violation of `policy`, whether or not it has been reported.
    pub async fn report(&self, org: &ScopeId, listings: &Listings, policy: &Policy) -> Result<PolicyReport> {
        let unchanged = Transaction::new(org, listings);
        let org_snapshot = self.database.snapshot_after(&unchanged, org, |_| true).await?;
        let findings = self.findings(&unchanged, &org_snapshot, policy, Depth::Full).await?;

        let mut report = PolicyReport::new(findings, policy, org, listings, self.database.local_time());
        let router = self.settings.router(listings);
        for event in &mut report.violations {
            event.link = router.link(event);
        }
        Ok(report)
    }

    /// Returns how many findings `scan` would show once `transaction` is committed.
    pub async fn count_preset_findings(&self, transaction: &Transaction<'_>, context: Context<'_>) -> Result<usize> {
        let policy = self.settings.policy.with_preset();
        let mut org_snapshot = self.database.snapshot_after(transaction, context.org, |_| true).await?;

        // If the organization's users cannot be listed, the people that this poll has seen take their place, so that
        // each project's users need not be loaded. That does not work with exceptions, which can name a project.
        if !org_snapshot.is_read_or_failing(ListingKind::OrgUsers) && policy.exceptions.is_empty() {
            let people = context.baseline_count.people().map(|person| StoredEntry {
                row: 0,
                from: context.now,
                entry: person.clone(),
            });
            org_snapshot.entries.insert(ListingKind::OrgUsers, people.collect());
        }

        let findings = self.findings(transaction, &org_snapshot, &policy, Depth::Count).await?;
        Ok(findings.broken.len())
    }

    /// Applies `policy` to an organization as it will be once `transaction` is committed.
    async fn findings(
        &self,
        transaction: &Transaction<'_>,
        org_snapshot: &ScopeSnapshot,
        policy: &Policy,
        depth: Depth,
    ) -> Result<Findings> {
        let Transaction { org, listings, .. } = transaction;
        let last_used = self.last_uses.in_org(org);
        let roster = self.inputs.reread_roster().await?;
        let states = self.inputs.states();
        let rule_context = RuleContext {
            policy,
            muting: self.settings.muting(),
            org: org_snapshot,
            listings,
            last_used: &last_used,
            roster: roster.as_ref().map(|roster| &*roster.content),
            states: states.as_ref().map(|states| &*states.content),
            reviews: None,
            began: Tick::default(),
            now: self.atlas_time(org, listings),
        };

        let mut assessment = Assessment::new(rule_context);
        for project in listings.projects() {
            let is_needed = |kind| depth.needs(kind, &rule_context);
            let snapshot = self.database.snapshot_after(transaction, &project.id, is_needed).await?;
            assessment.add_project(&snapshot);
        }
        Ok(assessment.finish())
    }

    /// Returns the time at Atlas as the organization's credential knows it, or the local time if there is none.
    fn atlas_time(&self, org: &ScopeId, listings: &Listings) -> Time {
        let state = listings.get(org, ListingKind::Organization);
        match state.and_then(|state| self.settings.reader(&state.credential)) {
            Some(credential) => self.clients[credential].now(),
            None => self.database.local_time(),
        }
    }

    pub async fn load_facts(&self, org: &ScopeId, listings: &Listings) -> Result<OrgFacts> {
        let unchanged = Transaction::new(org, listings);
        let snapshot = self.database.snapshot_after(&unchanged, org, |_| true).await?;
        let roster = self.inputs.reread_roster().await?;
        let last_used = self.last_uses.in_org(org);
        let review_note = self.database.note(NoteKey::LastReview).await?;
        let last_review = review_note.and_then(|note| note.parse().ok());
        let states = self.inputs.states();
        Ok(OrgFacts { snapshot, roster, states, last_used, last_review })
    }

    /// Compares an organization's current findings with its open violations. Returns the alerts for the violations
    /// that start or end, and the reads that are needed to decide on the others.
    pub async fn compare_with_open(
        &self,
        open: &OpenViolations,
        facts: &OrgFacts,
        context: Context<'_>,
    ) -> Result<Decision> {
        // What has just left the roster or the states may just have been removed from Atlas too, so only reads that
        // came after that change count.
        let context = Context { began: context.began.max(facts.last_input_change()), ..context };

        let mut assessment = Assessment::new(RuleContext {
            roster: facts.roster.as_ref().map(|roster| &*roster.content),
            states: facts.states.as_ref().map(|states| &*states.content),
            reviews: Some(Reviews { last_signed: facts.last_review }),
            ..violations::rule_context(context, &facts.snapshot)
        });
        let unchanged = Transaction::new(context.org, context.listings);
        for project in context.listings.projects() {
            let snapshot = self.database.snapshot_after(&unchanged, &project.id, |_| true).await?;
            assessment.add_project(&snapshot);
        }

        let evaluation = Evaluation::new(context, assessment);
        self.inputs.set_unknown_people(context.org, evaluation.unknown_people());
        self.inputs.set_lasting_limits(context.org, evaluation.lasting_limits());
        let mut decision = evaluation.judge(open);
        self.complete_leavers(&mut decision.alerts, &facts.snapshot).await?;
        Ok(decision)
    }

    /// Adds to each new violation about someone who has left the keys and service accounts that they created.
    async fn complete_leavers(&self, alerts: &mut [Alert], org_snapshot: &ScopeSnapshot) -> Result<()> {
        if !alerts.iter().any(|alert| roster::is_about_a_leaver(&alert.event)) {
            return Ok(());
        }

        let creations = self.database.creations().await?;
        for alert in alerts {
            if roster::is_about_a_leaver(&alert.event) {
                roster::complete_leaver(&mut alert.event, &creations, org_snapshot);
            }
        }
        Ok(())
    }
}
