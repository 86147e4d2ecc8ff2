//! Every first read is told, and so is every end of the watching. Each listing keeps a pending notice until the poll
//! has read them all, and one event tells all of a kind.

use crate::model::{
    Coverage, Entry, Event, EventData, ListingId, ListingKind, ListingState, Listings, Location, Member, Named,
    OrgSnapshot, PendingNotice, PrincipalKind, ReadOutcome, Roles, ScopeId, Severity, Source, TeamId, Transaction,
    access, text,
};
use std::collections::{BTreeMap, BTreeSet};

use crate::judge::batch::Batch;
use crate::judge::context::Context;
use crate::judge::diff::{Diff, Treatment};
use crate::judge::stored::{NotLoaded, Stored};

fn first_reads<'a>(diff: &'a Diff) -> impl Iterator<Item = &'a ListingId> {
    let first = diff.listings.iter().filter(|(_, listing)| listing.treatment.needs_a_baseline()).map(|(id, _)| id);
    first.filter(|(_, kind)| kind.principal().is_some() || kind.holder_listing().is_some())
}

/// The listings that say whether the entries of a listing are privileged, and what they are called.
fn bears_on(first_read: ListingKind, other: ListingKind) -> bool {
    let is_about_databases = |kind: ListingKind| [ListingKind::CustomRoles, ListingKind::DatabaseUsers].contains(&kind);
    is_about_databases(first_read) && is_about_databases(other)
        || (first_read, other) == (ListingKind::ProjectTeams, ListingKind::OrgTeams)
}

/// What `note_holders` reads.
pub fn needs(diff: &Diff, org: &ScopeId) -> Vec<ListingId> {
    let mut needs = Vec::new();
    for (scope, kind) in first_reads(diff) {
        for scope in [scope, org] {
            let others = diff.transaction.listings.of(scope).filter(|(other, _)| bears_on(*kind, *other));
            needs.extend(others.map(|(other, _)| (scope.clone(), other)));
        }
    }
    needs
}

/// Keeps the privileged holders that each first read found, until the baseline is told.
pub fn note_holders(diff: &mut Diff, batch: &Batch, stored: &Stored, context: Context) -> Result<(), NotLoaded> {
    let (policy, mut found) = (&context.settings.policy, Vec::new());
    for id @ (scope, kind) in first_reads(diff) {
        let holdings = |scope| stored.holdings_after(scope, &diff.transaction, |other| bears_on(*kind, other));
        let (own, org, listing) = (holdings(scope)?, holdings(context.org)?, &diff.listings[id]);
        let inherits_privilege = |entry: &Entry| policy.any_privileged(&access::inherited(&own, &entry.roles));
        let outcome = batch.results.get(scope).and_then(|result| result.reads.get(kind)).map(|read| &read.outcome);

        let holders: Vec<&Entry> = match (kind.holder_listing(), outcome) {
            (Some(other), _) => {
                own.of(other).iter().map(|stored| &stored.entry).filter(|it| inherits_privilege(it)).collect()
            }
            (_, Some(ReadOutcome::Listed { newly_visible, .. })) if listing.treatment == Treatment::Widened => {
                listing.entries.iter().copied().filter(|entry| newly_visible.contains(&entry.id)).collect()
            }
            _ => {
                // Thousands of entries share a few sets of roles.
                let mut verdicts: BTreeMap<&Roles, bool> = BTreeMap::new();
                let judge = |entry: &Entry| policy.any_privileged(&entry.roles) || inherits_privilege(entry);
                listing
                    .entries
                    .iter()
                    .copied()
                    .filter(|it| *verdicts.entry(&it.roles).or_insert_with(|| judge(it)))
                    .collect()
            }
        };
        let listed_in = kind.holder_listing().unwrap_or(*kind);
        found.push((
            id.clone(),
            holders.into_iter().filter_map(|entry| access::member(listed_in, entry, &own, &org)).collect(),
        ));
    }
    for ((scope, kind), holders) in found {
        if let Some(PendingNotice::Baseline { members, .. }) =
            diff.transaction.edit(&scope, kind).extra.pending_notice.as_deref_mut()
        {
            *members = holders;
        }
    }
    Ok(())
}

fn is_baseline_due(state: &ListingState) -> bool {
    matches!(state.pending_notice(), Some(PendingNotice::Baseline { .. })) && state.coverage == Coverage::Read
}

pub fn has_a_baseline(listings: &Listings) -> bool {
    listings.all().any(|(.., state)| is_baseline_due(state))
}

fn take_notices(
    transaction: &mut Transaction,
    is_due: fn(&ListingState) -> bool,
) -> BTreeMap<ListingId, PendingNotice> {
    let (listings, mut notices) = (transaction.listings.clone(), BTreeMap::new());
    for (scope, kind, _) in listings.all().filter(|(.., state)| is_due(state)) {
        let notice = transaction.edit(scope, kind).extra.pending_notice.take();
        notices.extend(notice.map(|notice| ((scope.clone(), kind), *notice)));
    }
    notices
}

/// Names the projects and sources of some listings. An organization's own listing concerns every project.
fn about(listings: &Listings, org: &ScopeId, ids: &[ListingId]) -> (Location, Vec<Source>) {
    let mut scopes: BTreeSet<ScopeId> = ids.iter().map(|(scope, _)| scope.clone()).collect();
    if scopes.remove(org) {
        scopes.extend(listings.projects().into_iter().map(|project| project.id));
    }
    let mut projects: Vec<Named> = scopes.iter().map(|id| listings.named(id)).collect();
    projects.sort_by_cached_key(|project| project.name.to_lowercase());
    let sources: BTreeSet<Source> = ids.iter().filter_map(|(_, kind)| kind.source()).collect();
    (Location::in_organization(&listings.named(org), projects), Vec::from_iter(sources))
}

pub fn narrowed(transaction: &mut Transaction, context: Context) -> Option<Event> {
    let notices = take_notices(transaction, |state| state.pending_notice() == Some(&PendingNotice::Narrowed));
    let ids = Some(Vec::from_iter(notices.into_keys())).filter(|ids| !ids.is_empty())?;
    let listings = &transaction.listings;
    let (location, dropped_sources) = about(listings, context.org, &ids);

    let whole: BTreeSet<&ScopeId> =
        ids.iter().filter(|(_, kind)| kind.source().is_none()).map(|(scope, _)| scope).collect();
    let parts = ids.iter().filter(|(scope, _)| !whole.contains(scope));
    let (sources, scopes): (BTreeSet<String>, BTreeSet<String>) =
        parts.map(|(scope, kind)| (kind.label(), listings.named(scope).name)).unzip();
    let projects = (!whole.is_empty()).then(|| text::list(whole.iter().map(|id| listings.named(id).name), 5));
    let sources =
        (!sources.is_empty()).then(|| format!("{} of {}", text::list(sources, usize::MAX), text::list(scopes, 3)));
    let what = if whole.contains(context.org) {
        location.describe()
    } else {
        Vec::from_iter(projects.into_iter().chain(sources)).join(", nor ")
    };

    let is_denied =
        ids.iter().any(|(scope, kind)| listings.get(scope, *kind).is_some_and(|it| it.coverage.is_watched()));
    let why = if is_denied { "the credential may not read it" } else { "the configuration or the credential changed" };
    let summary = format!("No longer auditing {what}: {why}");
    Some(Event::new(EventData::Narrowed { location, sources: dropped_sources }, Severity::Info, &summary, context.now))
}

pub fn baseline(transaction: &mut Transaction, world: &OrgSnapshot, context: Context) -> Option<Event> {
    let (mut ids, mut members, mut was_blind) = (Vec::new(), Vec::new(), false);
    for (id, notice) in take_notices(transaction, is_baseline_due) {
        if let PendingNotice::Baseline { was_blind: blind, members: found } = notice {
            ids.push(id);
            members.extend(found);
            was_blind |= blind;
        }
    }
    if ids.is_empty() {
        return None;
    }
    members.extend(through_teams(&ids, world, context));
    members.extend(through_the_organization(&ids, world, context));
    let mut named = BTreeSet::new();
    members.retain(|it| {
        named.insert((it.principal.identity(), it.project.clone().map(|it| it.id), it.via.clone(), it.roles.clone()))
    });

    let (location, new_sources) = about(&transaction.listings, context.org, &ids);
    let projects = location.projects();
    let census = match context.census.members_and_invited() {
        (0, 0) => String::new(),
        (people, invited) => {
            format!(": {}, {}", text::count(people, "person"), text::count(invited, "open invitation"))
        }
    };
    let sources = text::list(new_sources.iter().map(Source::to_string), usize::MAX);
    let (count, org) = (text::count(projects.len(), "project"), &world.org.scope.name);
    let mut summary = format!("Now auditing {count} in {org}{census} (sources: {sources})");
    if context.census.findings > 0 {
        summary += &format!(". `atlas-audit scan` would show {}", text::count(context.census.findings, "finding"));
    }
    if was_blind {
        let holders: BTreeSet<String> = members.iter().map(|member| member.principal.label()).collect();
        let holders = if holders.is_empty() { "nobody".to_owned() } else { text::list(holders, 5) };
        let places = text::list(projects.iter().map(|project| &project.name), 3);
        summary += &format!(". It could not read {places} until now. Privileged there: {holders}");
    }
    let severity = if was_blind { Severity::Warning } else { Severity::Info };
    let data = EventData::Baseline { location, sources: new_sources, members: Some(members) };
    Some(Event::new(data, severity, &summary, context.now))
}

/// The people in a privileged team, once each, however many projects it is in.
fn through_teams(begun: &[ListingId], world: &OrgSnapshot, context: Context) -> Vec<Member> {
    let has_new_people = begun.contains(&(context.org.clone(), ListingKind::OrgUsers));
    let mut teams: BTreeMap<TeamId, Roles> = BTreeMap::new();
    for project in world
        .projects
        .iter()
        .filter(|it| has_new_people || begun.contains(&(it.scope.id.clone(), ListingKind::ProjectTeams)))
    {
        let all = project.of(ListingKind::ProjectTeams).iter().map(|stored| &stored.entry);
        for team in all.filter(|team| context.settings.policy.any_privileged(&team.roles)) {
            teams.entry(TeamId::new(&team.id)).or_default().extend(team.roles.iter().cloned());
        }
    }
    let mut members = Vec::new();
    for person in access::live(&world.org, ListingKind::OrgUsers, context.now).map(|stored| &stored.entry) {
        for (id, roles) in person.teams.iter().filter_map(|id| teams.get_key_value(id)) {
            let via = Some(access::via_team(&world.org, id));
            members.push(Member { roles: roles.clone(), via, ..Member::new(PrincipalKind::User, person, None) });
        }
    }
    members
}

/// Whoever reaches every project is in a newly watched one too.
fn through_the_organization(begun: &[ListingId], world: &OrgSnapshot, context: Context) -> Vec<Member> {
    let is_begun =
        |kind: &ListingKind| begun.iter().any(|(_, own)| !own.is_org_level() && own.principal() == kind.principal());
    let mut members = Vec::new();
    for kind in access::ORG_MEMBERS.into_iter().filter(is_begun) {
        let holders = access::live(&world.org, kind, context.now).map(|stored| &stored.entry);
        let privileged = holders.filter(|entry| context.settings.policy.any_privileged(&entry.roles));
        members.extend(privileged.filter_map(|entry| access::member(kind, entry, &world.org, &world.org)));
    }
    members
}
