//! The events `audit.baseline` and `audit.narrowed`, which report that the audit has started or stopped watching.
//!
//! Each listing keeps a pending notice until the poll has read all listings. One event then covers all notices of a
//! kind.

use std::collections::{BTreeMap, BTreeSet};

use crate::judge::batch::{BaselineCount, Batch};
use crate::judge::context::Context;
use crate::judge::diff::{Diff, DiffMode, ListingDiff};
use crate::judge::stored::{NotLoaded, Stored};
use crate::model::{
    Coverage, Entry, Event, EventData, ListingId, ListingKind, ListingState, Listings, Location, Member, Named,
    OrgSnapshot, PendingNotice, PrincipalKind, ReadOutcome, Roles, ScopeId, ScopeSnapshot, Severity, Source, TeamId,
    Transaction, access, text,
};
use crate::rules::Policy;

/// The listings of a batch that need a baseline and can give someone privileges.
fn first_reads<'a, 'b>(diff: &'a Diff<'b>) -> impl Iterator<Item = (&'a ListingId, &'a ListingDiff<'b>)> {
    diff.listings.iter().filter(|((_, kind), listing)| {
        listing.mode.needs_baseline() && (kind.principal().is_some() || kind.holder_listing().is_some())
    })
}

/// Whether `other` is needed to decide which entries of `first_read` are privileged, or to name them.
fn depends_on(first_read: ListingKind, other: ListingKind) -> bool {
    const DATABASE_LISTINGS: [ListingKind; 2] = [ListingKind::CustomRoles, ListingKind::DatabaseUsers];
    if DATABASE_LISTINGS.contains(&first_read) {
        return DATABASE_LISTINGS.contains(&other);
    }
    first_read == ListingKind::ProjectTeams && other == ListingKind::OrgTeams
}

/// The listings that `record_privileged_holders` reads.
pub fn needs(diff: &Diff, org: &ScopeId) -> Vec<ListingId> {
    let mut needs = Vec::new();
    for ((scope, kind), _) in first_reads(diff) {
        for scope in [scope, org] {
            for (other, _) in diff.transaction.listings.of(scope) {
                if depends_on(*kind, other) {
                    needs.push((scope.clone(), other));
                }
            }
        }
    }
    needs
}

/// Saves the privileged holders that each first read found in its pending notice, until the baseline is reported.
pub fn record_privileged_holders(
    diff: &mut Diff,
    batch: &Batch,
    stored: &Stored,
    context: Context,
) -> Result<(), NotLoaded> {
    let mut holders_by_listing = Vec::new();
    for (id, listing) in first_reads(diff) {
        let holders = privileged_holders(id, listing, &diff.transaction, batch, stored, context)?;
        holders_by_listing.push((id.clone(), holders));
    }

    for ((scope, kind), holders) in holders_by_listing {
        let state = diff.transaction.edit(&scope, kind);
        if let Some(PendingNotice::Baseline { members, .. }) = state.extra.pending_notice.as_deref_mut() {
            *members = holders;
        }
    }
    Ok(())
}

/// The principals that the baseline names for one first read.
fn privileged_holders(
    id: &ListingId,
    listing: &ListingDiff,
    transaction: &Transaction,
    batch: &Batch,
    stored: &Stored,
    context: Context,
) -> Result<Vec<Member>, NotLoaded> {
    let (scope_id, kind) = id;
    let policy = &context.settings.policy;
    let scope = stored.snapshot_after(scope_id, transaction, |other| depends_on(*kind, other))?;
    let org = stored.snapshot_after(context.org, transaction, |other| depends_on(*kind, other))?;

    let holders: Vec<&Entry> = if let Some(holder_listing) = kind.holder_listing() {
        // The first read of the custom roles shows which database users are privileged through one of them.
        scope.entries_of(holder_listing).filter(|user| inherits_privilege(user, &scope, policy)).collect()
    } else if listing.mode == DiffMode::Widened
        && let Some(newly_visible) = newly_visible_ids(batch, id)
    {
        // Everyone whom an earlier version could not see is named, whatever their roles.
        listing.entries.iter().copied().filter(|entry| newly_visible.contains(&entry.id)).collect()
    } else {
        privileged_entries(&listing.entries, &scope, policy)
    };

    let listed_in = kind.holder_listing().unwrap_or(*kind);
    Ok(holders.into_iter().filter_map(|entry| access::member(listed_in, entry, &scope, &org)).collect())
}

fn newly_visible_ids<'a>(batch: &'a Batch, (scope, kind): &ListingId) -> Option<&'a BTreeSet<String>> {
    let read = batch.results.get(scope)?.reads.get(kind)?;
    let ReadOutcome::Listed { newly_visible, .. } = &read.outcome else { return None };
    Some(newly_visible)
}

fn privileged_entries<'a>(entries: &[&'a Entry], scope: &ScopeSnapshot, policy: &Policy) -> Vec<&'a Entry> {
    // Thousands of entries share a few sets of roles, so each set is evaluated only once.
    let mut cache: BTreeMap<&Roles, bool> = BTreeMap::new();
    let mut privileged = Vec::new();
    for &entry in entries {
        let is_privileged = *cache
            .entry(&entry.roles)
            .or_insert_with(|| policy.any_privileged(&entry.roles) || inherits_privilege(entry, scope, policy));
        if is_privileged {
            privileged.push(entry);
        }
    }
    privileged
}

fn inherits_privilege(entry: &Entry, scope: &ScopeSnapshot, policy: &Policy) -> bool {
    policy.any_privileged(&access::inherited(scope, &entry.roles))
}

pub fn is_baseline_due(listings: &Listings) -> bool {
    listings.all().any(|(_, _, state)| is_ready_for_baseline(state))
}

fn is_ready_for_baseline(state: &ListingState) -> bool {
    matches!(state.pending_notice(), Some(PendingNotice::Baseline { .. })) && state.coverage == Coverage::Read
}

/// Removes and returns the pending notices of the listings that `is_due` selects.
fn take_notices(
    transaction: &mut Transaction,
    is_due: fn(&ListingState) -> bool,
) -> BTreeMap<ListingId, PendingNotice> {
    let listings = transaction.listings.clone();
    let mut notices = BTreeMap::new();
    for (scope, kind, state) in listings.all() {
        if is_due(state)
            && let Some(notice) = transaction.edit(scope, kind).extra.pending_notice.take()
        {
            notices.insert((scope.clone(), kind), *notice);
        }
    }
    notices
}

/// The location of an event about some listings. A listing of the organization affects every project.
fn location_of(ids: &[ListingId], listings: &Listings, org: &ScopeId) -> Location {
    let mut scopes: BTreeSet<ScopeId> = ids.iter().map(|(scope, _)| scope.clone()).collect();
    if scopes.remove(org) {
        scopes.extend(listings.projects().into_iter().map(|project| project.id));
    }
    let mut projects: Vec<Named> = scopes.iter().map(|id| listings.named(id)).collect();
    projects.sort_by_cached_key(|project| project.name.to_lowercase());
    Location::in_organization(&listings.named(org), projects)
}

fn sources_of(ids: &[ListingId]) -> Vec<Source> {
    let sources: BTreeSet<Source> = ids.iter().filter_map(|(_, kind)| kind.source()).collect();
    sources.into_iter().collect()
}

/// Returns `audit.narrowed` if any listing is waiting for it, and clears those notices.
pub fn narrowed_event(transaction: &mut Transaction, context: Context) -> Option<Event> {
    let notices = take_notices(transaction, |state| state.pending_notice() == Some(&PendingNotice::Narrowed));
    if notices.is_empty() {
        return None;
    }
    let dropped: Vec<ListingId> = notices.into_keys().collect();
    let listings = &transaction.listings;
    let location = location_of(&dropped, listings, context.org);

    // A listing that the config still asks for was dropped because it became a gap.
    let is_denied =
        dropped.iter().any(|(scope, kind)| listings.get(scope, *kind).is_some_and(|state| state.coverage.is_watched()));
    let reason =
        if is_denied { "the credential may not read it" } else { "the configuration or the credential changed" };
    let description = describe_dropped(&dropped, &location, listings, context.org);
    let summary = format!("No longer auditing {description}: {reason}");

    let data = EventData::Narrowed { location, sources: sources_of(&dropped) };
    Some(Event::new(data, Severity::Info, &summary, context.now))
}

/// Names the scopes that were dropped as a whole, and then the sources that were dropped in other scopes.
fn describe_dropped(dropped: &[ListingId], location: &Location, listings: &Listings, org: &ScopeId) -> String {
    let whole_scopes: BTreeSet<&ScopeId> =
        dropped.iter().filter(|(_, kind)| kind.source().is_none()).map(|(scope, _)| scope).collect();
    if whole_scopes.contains(org) {
        return location.describe();
    }

    let mut sources = BTreeSet::new();
    let mut scope_names = BTreeSet::new();
    for (scope, kind) in dropped {
        if !whole_scopes.contains(scope) {
            sources.insert(kind.label());
            scope_names.insert(listings.named(scope).name);
        }
    }

    let mut phrases = Vec::new();
    if !whole_scopes.is_empty() {
        phrases.push(text::list(whole_scopes.iter().map(|id| listings.named(id).name), 5));
    }
    if !sources.is_empty() {
        phrases.push(format!("{} of {}", text::list(sources, usize::MAX), text::list(scope_names, 3)));
    }
    phrases.join(", nor ")
}

/// Returns `audit.baseline` if any listing is ready for it, and clears those notices.
pub fn baseline_event(transaction: &mut Transaction, snapshot: &OrgSnapshot, context: Context) -> Option<Event> {
    let mut started = Vec::new();
    let mut members = Vec::new();
    let mut was_any_blind = false;
    for (id, notice) in take_notices(transaction, is_ready_for_baseline) {
        if let PendingNotice::Baseline { was_blind, members: holders } = notice {
            started.push(id);
            members.extend(holders);
            was_any_blind |= was_blind;
        }
    }
    if started.is_empty() {
        return None;
    }
    members.extend(privileged_through_teams(&started, snapshot, context));
    members.extend(privileged_through_organization(&started, snapshot, context));
    remove_duplicates(&mut members);

    let location = location_of(&started, &transaction.listings, context.org);
    let sources = sources_of(&started);
    let mut summary = baseline_summary(&location, &sources, &snapshot.org.scope, context.baseline_count);
    if was_any_blind {
        summary += &blind_spot_sentences(&location, &members);
    }

    let severity = if was_any_blind { Severity::Warning } else { Severity::Info };
    let data = EventData::Baseline { location, sources, members: Some(members) };
    Some(Event::new(data, severity, &summary, context.now))
}

fn remove_duplicates(members: &mut Vec<Member>) {
    let mut seen = BTreeSet::new();
    members.retain(|member| {
        let project = member.project.as_ref().map(|project| project.id.clone());
        seen.insert((member.principal.identity(), project, member.via.clone(), member.roles.clone()))
    });
}

fn baseline_summary(location: &Location, sources: &[Source], org: &Named, count: &BaselineCount) -> String {
    let projects = text::count(location.projects().len(), "project");
    let mut summary = format!("Now auditing {projects} in {}", org.name);

    let (people, invited) = count.members_and_invited();
    if people > 0 || invited > 0 {
        summary += &format!(": {}, {}", text::count(people, "person"), text::count(invited, "open invitation"));
    }

    let sources = text::list(sources.iter().map(Source::to_string), usize::MAX);
    summary += &format!(" (sources: {sources})");
    if count.findings > 0 {
        summary += &format!(". `atlas-audit scan` would show {}", text::count(count.findings, "finding"));
    }
    summary
}

/// Anyone may have been given access while the listings could not be read, so the summary names the privileged holders.
fn blind_spot_sentences(location: &Location, members: &[Member]) -> String {
    let labels: BTreeSet<String> = members.iter().map(|member| member.principal.label()).collect();
    let holders = if labels.is_empty() { "nobody".to_owned() } else { text::list(labels, 5) };
    let projects = text::list(location.projects().iter().map(|project| &project.name), 3);
    format!(". It could not read {projects} until now. Privileged there: {holders}")
}

/// The people in teams that have a privileged role. Each is named once for a team, however many projects it is in.
fn privileged_through_teams(started: &[ListingId], snapshot: &OrgSnapshot, context: Context) -> Vec<Member> {
    let are_org_users_new = started.contains(&(context.org.clone(), ListingKind::OrgUsers));
    let mut roles_by_team: BTreeMap<TeamId, Roles> = BTreeMap::new();
    for project in &snapshot.projects {
        if !are_org_users_new && !started.contains(&(project.scope.id.clone(), ListingKind::ProjectTeams)) {
            continue;
        }
        for team in project.entries_of(ListingKind::ProjectTeams) {
            if context.settings.policy.any_privileged(&team.roles) {
                roles_by_team.entry(TeamId::new(&team.id)).or_default().extend(team.roles.iter().cloned());
            }
        }
    }

    let mut members = Vec::new();
    for stored in access::live(&snapshot.org, ListingKind::OrgUsers, context.now) {
        let person = &stored.entry;
        for team in &person.teams {
            let Some(roles) = roles_by_team.get(team) else { continue };
            let via = Some(access::via_team(&snapshot.org, team));
            members.push(Member { roles: roles.clone(), via, ..Member::new(PrincipalKind::User, person, None) });
        }
    }
    members
}

/// The organization's privileged members. They reach every project, so they are named when a project is first read.
fn privileged_through_organization(started: &[ListingId], snapshot: &OrgSnapshot, context: Context) -> Vec<Member> {
    let org = &snapshot.org;
    let mut members = Vec::new();
    for org_listing in access::ORG_MEMBERS {
        let has_started_in_a_project =
            started.iter().any(|(_, kind)| !kind.is_org_level() && kind.principal() == org_listing.principal());
        if !has_started_in_a_project {
            continue;
        }
        for stored in access::live(org, org_listing, context.now) {
            if context.settings.policy.any_privileged(&stored.entry.roles) {
                members.extend(access::member(org_listing, &stored.entry, org, org));
            }
        }
    }
    members
}
