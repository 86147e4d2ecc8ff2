//! The second step: from a diff's differences to events.

use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;

use super::actors::{self, Deed};
use super::change::{self, Change};
use super::{Diff, Stored, baseline, members, visits};
use crate::model::sources::Changed;
use crate::model::{
    Data, Entry, Event, EventType, Holdings, Kind, ListingId, Notes, PendingNotice, PrincipalKind, ScopeId, Severity,
    StoredEntry, Version, World, access, text,
};

const SECRET_WARNINGS: [(i64, i32); 3] = [(14, 2), (7, 4), (1, 8)];

/// What to load for `Diff::judge`.
#[derive(Default)]
pub struct Needs {
    pub whole: Vec<ListingId>,
    /// Of these, only the entries with one of `names`, which are ids or in lower case.
    pub partial: Vec<ListingId>,
    pub names: Vec<String>,
    pub notes: Vec<String>,
    /// The versions of these subjects, each since a time.
    pub versions: Vec<((ListingId, String), crate::model::Time)>,
}

/// What was loaded.
#[derive(Default)]
pub struct Facts {
    pub entries: Stored,
    pub notes: Notes,
    pub versions: BTreeMap<(ListingId, String), Vec<Version>>,
}

impl Diff<'_> {
    fn findings(&self) -> Vec<Change> {
        let (mut findings, now) = (Vec::new(), self.context.now);
        for ((scope, kind), found) in &self.found {
            findings.extend(found.changes.iter().flat_map(|change| change::findings(*kind, scope, change, now)));
            let windows = &self.context.settings.warn_before;
            findings
                .extend(found.entries.iter().filter_map(|entry| change::expiring(*kind, scope, entry, windows, now)));
        }
        findings
    }

    /// `is_last` is for the batch that ends an organization's poll, and pays its debts.
    pub fn needs(&self, is_last: bool) -> Needs {
        let (listings, org, findings) = (&self.transaction.listings, self.context.org, self.findings());
        let mut needs = Needs { versions: visits::subjects(self), ..Needs::default() };
        needs.notes.extend(findings.iter().filter_map(|finding| finding.once.clone()));
        needs.notes.extend(self.secret_warnings().into_iter().map(|(key, _)| key));
        needs.notes.extend(actors::note_keys(self));

        let news = self.found.iter().filter(|(_, found)| found.is_first || !found.changes.is_empty());
        let mut scopes: BTreeSet<&ScopeId> = news.map(|((scope, _), _)| scope).collect();
        scopes.extend(findings.iter().map(|finding| &finding.scope).chain(&self.gone));
        let entries: Vec<_> = self.batch.feeds().flat_map(|(.., feed)| &feed.entries).collect();
        scopes.extend(entries.iter().map(|entry| &entry.scope));
        let owes = is_last
            && listings.all().any(|(.., state)| matches!(state.pending_notice(), Some(PendingNotice::Baseline { .. })));
        if scopes.is_empty() && !owes {
            return needs;
        }

        let changes =
            self.found.values().flat_map(|found| &found.changes).flat_map(|it| it.before.iter().chain(&it.after));
        let names = changes.map(|entry| &entry.name).chain(findings.iter().map(|finding| &finding.principal.name));
        let names = names.chain(entries.iter().filter_map(|entry| entry.subject.as_ref()));
        needs.names = names.map(|name| name.to_lowercase()).collect::<BTreeSet<_>>().into_iter().collect();
        let has_changed = |scope: &ScopeId, kind| {
            self.found.get(&(scope.clone(), kind)).is_some_and(|it| it.is_first || !it.changes.is_empty())
        };
        let is_wide = owes
            || self.found.iter().any(|((scope, _), it)| scope == org && !it.changes.is_empty())
            || findings.iter().any(|it| it.scope == *org);
        for (scope, kind, state) in
            listings.all().filter(|(scope, ..)| is_wide || *scope == org || scopes.contains(scope))
        {
            let is_named = || {
                listings
                    .of(scope)
                    .any(|(other, _)| other.spec().names_entries_of == Some(kind) && has_changed(scope, other))
            };
            if !state.is_known() || kind.source().is_none() {
                continue;
            } else if kind.spec().is_context
                || kind == Kind::OrgApiKeys
                || owes && access::ORG_MEMBERS.contains(&kind)
                || is_named()
            {
                needs.whole.push((scope.clone(), kind));
            } else if kind.principal().is_some() && !needs.names.is_empty() {
                needs.partial.push((scope.clone(), kind));
            }
        }
        needs
    }

    /// The organization and its projects with the entries that were loaded: as they are stored, or after this batch.
    fn world(&self, needs: &Needs, stored: &Stored, is_after: bool) -> World {
        let mut scopes: BTreeMap<&ScopeId, Holdings> = BTreeMap::new();
        let listings = &self.transaction.listings;
        let places =
            needs.whole.iter().map(|place| (place, true)).chain(needs.partial.iter().map(|place| (place, false)));
        for (place @ (scope, kind), is_whole) in places.filter(|(_, is_whole)| is_after || *is_whole) {
            let mut held = stored.get(place).cloned().unwrap_or_default();
            if let Some(update) = self.transaction.updates.get(place).filter(|_| is_after) {
                let closed: BTreeSet<&i64> = update.closed.iter().collect();
                held.retain(|held| !closed.contains(&held.row));
                let is_needed =
                    |entry: &&Entry| is_whole || needs.names.binary_search(&entry.name.to_lowercase()).is_ok();
                let opened = update.opened.iter().map(AsRef::as_ref).filter(is_needed);
                held.extend(opened.map(|entry| StoredEntry { row: 0, from: self.context.now, entry: entry.clone() }));
            }
            scopes.entry(scope).or_insert_with(|| listings.holdings(scope)).entries.insert(*kind, held);
        }
        let is_needed = !needs.whole.is_empty() || !needs.partial.is_empty() || !self.found.is_empty();
        let mut take = |id: &ScopeId| scopes.remove(id).unwrap_or_else(|| listings.holdings(id));
        let projects = listings.projects().into_iter().filter(|_| is_needed).map(|project| take(&project.id)).collect();
        World { projects, org: take(self.context.org) }
    }

    /// Completes the transaction.
    pub fn judge(&mut self, needs: &Needs, facts: &Facts, is_last: bool) {
        let (before, world) = (self.world(needs, &facts.entries, false), self.world(needs, &facts.entries, true));
        baseline::note_holders(self, &world);
        let mut events = if is_last { baseline::pay_debts(self, &world) } else { Vec::new() };

        let mut findings = self.findings();
        findings.retain(|finding| finding.once.as_ref().is_none_or(|key| self.mark(key, facts)));
        findings.sort_by_cached_key(|it| {
            (it.scope != *self.context.org, self.transaction.listings.named(&it.scope).name.to_lowercase())
        });
        let mut deeds = baseline::project_news(self, &world);
        deeds.extend(members::tell(self, &findings, &before, &world));
        deeds.extend(self.tell_things(&world));
        actors::attribute(self, &mut deeds, facts, &world);
        events.extend(deeds.into_iter().map(|deed| deed.event));

        events.extend(super::feeds::tell(self, facts, &world));
        events.extend(visits::tell(self, facts, &world));
        for (key, event) in self.secret_warnings() {
            events.extend(self.mark(&key, facts).then_some(event));
        }
        let (settings, listings) = (self.context.settings, &self.transaction.listings);
        self.transaction.alerts =
            events.into_iter().map(|it| super::address(it, &BTreeSet::new(), settings, listings)).collect();
    }

    /// Sets a mark. False if it was set already.
    pub(super) fn mark(&mut self, key: &str, facts: &Facts) -> bool {
        !facts.notes.contains_key(key) && self.transaction.notes.insert(key.to_owned(), String::new()).is_none()
    }

    /// Says where something happened. What happens to the organization concerns all its projects.
    pub(super) fn data(&self, scope: &ScopeId) -> Data {
        let (listings, org) = (&self.transaction.listings, self.context.org);
        match scope == org {
            true => Data { affected_projects: Some(listings.projects()), ..Data::about(&listings.named(org), None) },
            false => Data::about(&listings.named(org), Some(&listings.named(scope))),
        }
    }

    /// The changes to listings that hold no principals, as their sources tell them.
    fn tell_things(&self, world: &World) -> Vec<Deed> {
        let mut deeds = Vec::new();
        for (place @ (scope, kind), found) in &self.found {
            let (Some(tell), Some(holdings)) = (kind.spec().tell, world.scopes().find(|it| it.scope.id == *scope))
            else {
                continue;
            };
            for change in &found.changes {
                let (before, after, policy) =
                    (change.before.as_ref(), change.after.as_ref(), &self.context.settings.policy);
                let event =
                    tell(&Changed { before, after, holdings, data: self.data(scope), policy, now: self.context.now });
                deeds.extend(event.map(|event| Deed::new(event, place, after.or(before))));
            }
        }
        deeds
    }

    /// `credential.expiring` for the audit's own service accounts, each with the key of its mark.
    fn secret_warnings(&self) -> Vec<(String, Event)> {
        let super::Context { settings, gathered, now, .. } = self.context;
        let listed = self.found.iter().filter(|((_, kind), _)| kind.principal() == Some(PrincipalKind::ServiceAccount));
        let ours = listed
            .flat_map(|(_, found)| &found.entries)
            .filter(|it| settings.watches.iter().any(|watch| watch.user == it.id));
        let warning = |account: &&Entry| {
            // Atlas does not say which secret is ours. We have just used it, so it is the one used last.
            let secret = account
                .secrets()
                .iter()
                .max_by_key(|it| (gathered.sign_ins.get(&it.key(&account.id)), it.expires_at))?;
            let expires = secret.expires_at?;
            // So many days ahead, or that fraction of a shorter life.
            let life = secret.created_at.map_or(TimeDelta::MAX, |created| expires - created);
            let is_within =
                |(days, part): &&(i64, i32)| expires > now && expires - now <= TimeDelta::days(*days).min(life / *part);
            let (days, _) = SECRET_WARNINGS.iter().rfind(is_within)?;
            let summary = format!(
                "The audit's own secret (service account {}) expires in {}; create a new one in Atlas and replace it",
                account.name,
                text::span(expires - now)
            );
            let data = Data::about(&self.transaction.listings.named(self.context.org), None);
            let data = Data {
                principal: Some(account.principal(PrincipalKind::ServiceAccount)),
                expires_at: Some(expires),
                ..data
            };
            let event = Event::new(EventType::CredentialExpiring, Severity::Warning, &summary, data, now);
            Some((format!("secret:{}:{}:{days}", account.id, expires.timestamp()), event))
        };
        ours.filter_map(warning).collect()
    }
}
