//! Every first read is told, and so is every end of the watching.

use std::collections::{BTreeMap, BTreeSet};

use super::Diff;
use super::actors::Deed;
use crate::model::{
    Data, Entry, Event, EventType, Holdings, Kind, ListingId, Member, Named, Outcome, PendingNotice, Policy,
    PrincipalKind, Roles, ScopeId, Severity, Source, World, access, text,
};

fn member(kind: Kind, entry: &Entry, holdings: &Holdings, world: &World) -> Option<Member> {
    let mut member = Member::new(kind.principal()?, entry, (!kind.is_org_level()).then_some(&holdings.scope));
    if let Some(team) = access::team(&world.org, &entry.id).filter(|_| kind == Kind::ProjectTeams) {
        member.principal.name = team.name;
    }
    entry.status.is_live().then_some(member)
}

fn is_privileged(roles: &Roles, holdings: &Holdings, policy: &Policy) -> bool {
    policy.any_privileged(roles)
        || !holdings.of(Kind::CustomRoles).is_empty() && policy.any_privileged(&access::inherited(holdings, roles))
}

/// `project.removed`, `project.renamed`, and one `project.added` in place of an event for each member.
pub fn project_news(diff: &Diff, world: &World) -> Vec<Deed> {
    let (org, now, mut deeds) = (&world.org.scope, diff.context.now, Vec::new());
    let mut tell = |id: &ScopeId, kind, severity, summary: String, data| {
        deeds.push(Deed::new(Event::new(kind, severity, &summary, data, now), &(id.clone(), Kind::Project), None));
    };
    for id in &diff.gone {
        let data = diff.data(id);
        let summary = format!("Project {} was deleted from {}, or moved out of it", data.place(), org.name);
        tell(id, EventType::ProjectRemoved, Severity::Info, summary, data);
    }
    for ((id, _), found) in diff.found.iter().filter(|((_, kind), _)| *kind == Kind::Project) {
        for (old, new) in found
            .changes
            .iter()
            .filter_map(|it| it.before.as_ref().zip(it.after.as_ref()))
            .filter(|(old, new)| old.name != new.name)
        {
            let data = Data { previous_name: Some(old.name.clone()), ..diff.data(id) };
            tell(
                id,
                EventType::ProjectRenamed,
                Severity::Info,
                format!("Project {} was renamed to {}", old.name, new.name),
                data,
            );
        }
    }
    for project in diff.appeared.iter().filter_map(|id| world.project(id)) {
        let (id, mut members, mut is_open) = (&project.scope.id, Vec::<Member>::new(), false);
        for ((_, kind), found) in diff.found.iter().filter(|((scope, _), _)| scope == id) {
            let listed = found.entries.iter().filter_map(|entry| member(*kind, entry, project, world));
            let is_new =
                |new: &Member| !members.iter().any(|it| it.principal == new.principal && it.roles == new.roles);
            members.extend(listed.filter(|it| kind.spec().stands_in_for.is_none() || is_new(it)).collect::<Vec<_>>());
            is_open |= found
                .entries
                .iter()
                .any(|entry| kind.principal().is_none() && crate::model::sources::network_access::is_open(entry));
        }
        let privileged = members.iter().filter(|it| is_privileged(&it.roles, project, &diff.context.settings.policy));
        let gained: Roles =
            privileged.flat_map(|member| &member.roles | &access::inherited(project, &member.roles)).collect();
        let (severity, mut who) = match members.as_slice() {
            [] if project.is_blind() => (Severity::Info, "; its members could not be read yet".to_owned()),
            [] => (Severity::Info, " with no members".to_owned()),
            all => (Severity::Warning, format!(" with {}", text::list(all.iter().map(|it| it.principal.label()), 3))),
        };
        who.extend(is_open.then_some("; its IP access list is open to the internet"));
        let severity = if is_open || !gained.is_empty() { Severity::Critical } else { severity };
        let data = Data { members: Some(members), gained: Some(gained).filter(|it| !it.is_empty()), ..diff.data(id) };
        tell(
            id,
            EventType::ProjectAdded,
            severity,
            format!("Project {} appeared in {}{who}", project.scope.name, org.name),
            data,
        );
    }
    deeds
}

/// Keeps the privileged holders that each first read found, until the baseline is told.
pub fn note_holders(diff: &mut Diff, world: &World) {
    let policy = &diff.context.settings.policy;
    for ((scope, kind), found) in diff.found.iter().filter(|(_, found)| found.is_first) {
        let Some(holdings) = world.scopes().find(|holdings| holdings.scope.id == *scope) else { continue };
        let (listing, entries) = match kind.spec().names_entries_of {
            Some(other) => (other, holdings.of(other).iter().map(|held| &held.entry).collect()),
            None => (*kind, found.entries.clone()),
        };
        // Thousands of entries share a few sets of roles.
        let mut verdicts: BTreeMap<&Roles, bool> = BTreeMap::new();
        let outcome = diff.batch.results.get(scope).and_then(|it| it.readings.get(kind)).map(|it| &it.outcome);
        let mut holders = Vec::new();
        for entry in entries {
            let is_worth_naming = match outcome {
                Some(Outcome::Listed { newly_visible, .. }) if !newly_visible.is_empty() => {
                    newly_visible.contains(&entry.id)
                }
                _ if listing != *kind => policy.any_privileged(&access::inherited(holdings, &entry.roles)),
                _ => *verdicts.entry(&entry.roles).or_insert_with(|| is_privileged(&entry.roles, holdings, policy)),
            };
            holders.extend(is_worth_naming.then(|| member(listing, entry, holdings, world)).flatten());
        }
        if let Some(PendingNotice::Baseline { members, .. }) =
            diff.transaction.edit(scope, *kind).extra.pending_notice.as_deref_mut()
        {
            *members = holders;
        }
    }
}

/// One `audit.narrowed` and one `audit.baseline` for all that the organization's listings owe.
pub fn pay_debts(diff: &mut Diff, world: &World) -> Vec<Event> {
    let (mut narrowed, mut begun, mut members, mut was_blind) = (Vec::new(), Vec::new(), Vec::new(), false);
    for (scope, kind, state) in diff.transaction.listings.clone().all() {
        match state.pending_notice() {
            Some(PendingNotice::Narrowed) => narrowed.push((scope.clone(), kind)),
            Some(PendingNotice::Baseline { was_blind: blind, members: found })
                if state.coverage == crate::model::Coverage::Read =>
            {
                begun.push((scope.clone(), kind));
                members.extend(found.iter().cloned());
                was_blind |= blind;
            }
            _ => continue,
        }
        diff.edit(scope, kind).set_pending_notice(None);
    }
    let mut events = Vec::from_iter((!narrowed.is_empty()).then(|| self::narrowed(diff, &narrowed)));
    events.extend((!begun.is_empty()).then(|| baseline(diff, &begun, members, was_blind, world)));
    events
}

/// Names the projects and sources of some listings. An organization's own listing concerns every project.
fn about(diff: &Diff, places: &[ListingId]) -> Data {
    let (listings, org) = (&diff.transaction.listings, diff.context.org);
    let mut ids: BTreeSet<ScopeId> = places.iter().map(|(scope, _)| scope.clone()).collect();
    if ids.remove(org) {
        ids.extend(listings.projects().into_iter().map(|project| project.id));
    }
    let mut projects: Vec<Named> = ids.iter().map(|id| listings.named(id)).collect();
    projects.sort_by_cached_key(|project| project.name.to_lowercase());
    let sources: BTreeSet<Source> = places.iter().filter_map(|(_, kind)| kind.source()).collect();
    Data {
        affected_projects: Some(projects),
        sources: Some(sources.into_iter().collect()),
        ..Data::about(&listings.named(org), None)
    }
}

fn narrowed(diff: &Diff, places: &[ListingId]) -> Event {
    let (listings, data) = (&diff.transaction.listings, about(diff, places));
    let whole: BTreeSet<&ScopeId> =
        places.iter().filter(|(_, kind)| kind.source().is_none()).map(|(scope, _)| scope).collect();
    let parts = places.iter().filter(|(scope, _)| !whole.contains(scope));
    let (sources, scopes): (BTreeSet<String>, BTreeSet<String>) =
        parts.map(|(scope, kind)| (kind.label(), listings.named(scope).name)).unzip();
    let mut what =
        Vec::from_iter((!whole.is_empty()).then(|| text::list(whole.iter().map(|id| listings.named(id).name), 5)));
    what.extend(
        (!sources.is_empty()).then(|| format!("{} of {}", text::list(sources, usize::MAX), text::list(scopes, 3))),
    );
    let is_denied =
        places.iter().any(|(scope, kind)| listings.get(scope, *kind).is_some_and(|state| state.coverage.is_watched()));
    let why = if is_denied { "the credential may not read it" } else { "the configuration or the credential changed" };
    let what = if whole.contains(diff.context.org) { data.place() } else { what.join(", nor ") };
    Event::new(
        EventType::AuditNarrowed,
        Severity::Info,
        &format!("No longer auditing {what}: {why}"),
        data,
        diff.context.now,
    )
}

fn baseline(diff: &Diff, places: &[ListingId], mut members: Vec<Member>, was_blind: bool, world: &World) -> Event {
    // The people in a privileged team are named once each, however many projects it is in.
    let has_new_people = places.contains(&(diff.context.org.clone(), Kind::OrgUsers));
    let mut teams: BTreeMap<&String, Roles> = BTreeMap::new();
    for project in
        world.projects.iter().filter(|it| has_new_people || places.contains(&(it.scope.id.clone(), Kind::ProjectTeams)))
    {
        let privileged = project
            .of(Kind::ProjectTeams)
            .iter()
            .filter(|it| diff.context.settings.policy.any_privileged(&it.entry.roles));
        privileged.for_each(|held| teams.entry(&held.entry.id).or_default().extend(held.entry.roles.clone()));
    }
    for held in access::live(&world.org, Kind::OrgUsers, diff.context.now) {
        for (id, roles) in held.entry.teams.iter().filter_map(|id| teams.get_key_value(id)) {
            let via = Some(access::via_team(&world.org, id));
            members.push(Member { roles: roles.clone(), via, ..Member::new(PrincipalKind::User, &held.entry, None) });
        }
    }
    // Whoever reaches every project is in a newly watched one too.
    let is_begun =
        |kind: &Kind| places.iter().any(|(_, own)| !own.is_org_level() && own.principal() == kind.principal());
    for kind in access::ORG_MEMBERS.into_iter().filter(is_begun) {
        let holders = access::live(&world.org, kind, diff.context.now).map(|held| &held.entry);
        let privileged = holders.filter(|entry| diff.context.settings.policy.any_privileged(&entry.roles));
        members.extend(privileged.filter_map(|entry| member(kind, entry, &world.org, world)));
    }
    let mut listed = BTreeSet::new();
    members.retain(|it| {
        listed.insert((it.principal.identity(), it.project.clone().map(|it| it.id), it.via.clone(), it.roles.clone()))
    });

    let data = about(diff, places);
    let projects = data.affected_projects.as_deref().unwrap_or_default();
    let invited = diff.context.gathered.people.values().filter(|is_invited| **is_invited).count();
    let census = match diff.context.gathered.people.len() {
        0 => String::new(),
        all => format!(": {}, {}", text::count(all - invited, "person"), text::count(invited, "open invitation")),
    };
    let sources = text::list(data.sources.iter().flatten().map(Source::to_string), usize::MAX);
    let mut summary = format!(
        "Now auditing {} in {}{census} (sources: {sources})",
        text::count(projects.len(), "project"),
        world.org.scope.name
    );
    if was_blind {
        let holders: BTreeSet<String> = members.iter().map(|member| member.principal.label()).collect();
        let holders = if holders.is_empty() { "nobody".to_owned() } else { text::list(holders, 5) };
        let places = text::list(projects.iter().map(|project| &project.name), 3);
        summary += &format!(". It could not read {places} until now. Privileged there: {holders}");
    }
    let severity = if was_blind { Severity::Warning } else { Severity::Info };
    Event::new(EventType::AuditBaseline, severity, &summary, Data { members: Some(members), ..data }, diff.context.now)
}
