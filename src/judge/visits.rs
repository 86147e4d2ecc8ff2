//! Access that came and went between two reads, which only a feed shows.

use std::collections::{BTreeMap, BTreeSet};

use chrono::SubsecRound;

use super::actors::{described, spent_key};
use super::{Diff, Facts, feeds};
use crate::model::{
    Activity, Data, Effect, Event, EventType, Kind, ListingId, Outcome, Principal, PrincipalKind, Severity, Status,
    Tick, Version, World, access, text,
};

/// A listing, and the lower-case name or id of someone in it.
type Subject = (ListingId, String);

pub fn told_key(went: &Activity) -> String {
    format!("transient:{}", went.id)
}

/// For each subject that came and went, the end of the read and their entries, oldest first. Only a full poll looks
/// for visits, since it takes every feed to tell a visit to the organization from one to a project.
fn trails<'a>(diff: &Diff<'a>) -> BTreeMap<Subject, (Tick, Vec<&'a Activity>)> {
    let (mut trails, mut seen) = (BTreeMap::<Subject, (Tick, Vec<&Activity>)>::new(), BTreeSet::new());
    for (_, reading) in diff.batch.readings() {
        let Outcome::Fed(feed) = &reading.outcome else { continue };
        for entry in
            feed.entries.iter().rev().filter(|entry| entry.kind.principal().is_some() && seen.insert(&entry.id))
        {
            let Some(subject) = &entry.subject else { continue };
            let (read, trail) = trails.entry(((entry.scope.clone(), entry.kind), subject.to_lowercase())).or_default();
            *read = reading.span.to.max(*read);
            trail.push(entry);
        }
    }
    trails.values_mut().for_each(|(_, trail)| trail.sort_by_key(|entry| entry.at));
    trails.retain(|_, (_, trail)| {
        trail.len() > 1 && trail.iter().any(|it| matches!(it.effect, Effect::Removed | Effect::LeftTeam))
    });
    trails
}

/// The listings in which a snapshot would have seen a visitor.
fn places(((scope, kind), name): &Subject) -> impl Iterator<Item = Subject> {
    let legacy = (*kind == Kind::ProjectUsers).then_some(Kind::LegacyInvitations);
    [*kind].into_iter().chain(legacy).map(move |kind| ((scope.clone(), kind), name.clone()))
}

/// Whose stored versions `tell` needs.
pub fn subjects(diff: &Diff) -> Vec<(Subject, crate::model::Time)> {
    let since = |trail: &[&Activity]| trail.first().map(|entry| entry.at).unwrap_or_default();
    trails(diff).iter().flat_map(|(subject, (_, trail))| places(subject).map(|place| (place, since(trail)))).collect()
}

pub fn tell(diff: &mut Diff, facts: &Facts, world: &World) -> Vec<Event> {
    let mut visits = Vec::new();
    for (subject, (read, trail)) in trails(diff) {
        let ((scope, kind), _) = &subject;
        let Some(since) =
            diff.transaction.listings.get(scope, *kind).filter(|it| it.is_known()).and_then(|it| it.first_read)
        else {
            continue;
        };
        let versions = versions(diff, &subject, facts);
        let mut found = stays(&trail, &versions);
        found.extend(team_stay(diff, &trail, &versions, read, facts));
        found.retain(|(came, went)| came.at >= since.trunc_subsecs(0) && diff.mark(&told_key(went), facts));
        // What the first read of a feed shows was over before the baseline.
        visits.extend(found.into_iter().filter(|_| feeds::is_watched(diff, scope)));
    }
    // A visit to a project brings one to the organization, which would only repeat it.
    let in_projects: BTreeSet<_> =
        visits.iter().filter(|(came, _)| !came.kind.is_org_level()).map(|(came, _)| &came.subject).collect();
    let is_news = |(came, went): &&(&Activity, &Activity)| {
        !came.kind.is_org_level() || went.effect == Effect::LeftTeam || !in_projects.contains(&came.subject)
    };
    visits.iter().filter(is_news).filter_map(|(came, went)| event(diff, came, went, world)).collect()
}

/// What the snapshots have seen of a subject, this batch included, dated by Atlas's clock.
fn versions(diff: &Diff, subject: &Subject, facts: &Facts) -> Vec<Version> {
    let (mut versions, skew) = (Vec::new(), diff.context.greatest_skew());
    for key @ (place, name) in &Vec::from_iter(places(subject)) {
        let stored = facts.versions.get(key).into_iter().flatten();
        versions.extend(stored.map(|it| Version { until: it.until.map(|until| until + skew), ..it.clone() }));
        let Some(found) = diff.found.get(place) else { continue };
        let ended = found
            .changes
            .iter()
            .filter_map(|change| change.before.as_ref())
            .map(|entry| (entry, Some(diff.context.now)));
        let all = ended.chain(found.entries.iter().map(|entry| (*entry, None)));
        versions.extend(
            all.filter(|(entry, _)| entry.goes_by(name)).map(|(entry, until)| Version { entry: entry.clone(), until }),
        );
    }
    versions
}

/// Each arrival and the removal after it, where no snapshot saw as much: an invitation that was seen does not show
/// that it was accepted.
fn stays<'a>(trail: &[&'a Activity], versions: &[Version]) -> Vec<(&'a Activity, &'a Activity)> {
    let (mut stays, mut open) = (Vec::new(), None::<&Activity>);
    for entry in trail {
        match entry.effect {
            Effect::Granted => open = open.filter(|came| came.effect == Effect::Granted).or(Some(entry)),
            Effect::Invited => open = open.or(Some(entry)),
            Effect::Removed => stays.extend(open.take().map(|came| (came, *entry))),
            _ => {}
        }
    }
    let saw = |it: &Version, came: &Activity| {
        it.until.is_none_or(|until| until >= came.at)
            && (came.effect == Effect::Invited || it.entry.status == Status::Active)
    };
    stays.retain(|(came, _)| !versions.iter().any(|version| saw(version, came)));
    stays
}

/// The feed names no team, so a visit shows only in the count: it rose above what the snapshots show, and came back.
fn team_stay<'a>(
    diff: &mut Diff,
    trail: &[&'a Activity],
    versions: &[Version],
    read: Tick,
    facts: &Facts,
) -> Option<(&'a Activity, &'a Activity)> {
    let is_open = |entry: &&Activity| {
        [spent_key(entry), told_key(entry)]
            .iter()
            .all(|key| !facts.notes.contains_key(key) && !diff.transaction.notes.contains_key(key))
    };
    let moves: Vec<&Activity> = trail
        .iter()
        .copied()
        .filter(|it| matches!(it.effect, Effect::JoinedTeam | Effect::LeftTeam))
        .filter(is_open)
        .collect();
    let (first, last) = (moves.first()?, moves.last()?);
    let (mut count, mut came, mut stay) = (0, None, None);
    for entry in &moves {
        count += if entry.effect == Effect::JoinedTeam { 1 } else { -1 };
        came = came.or((count > 0).then_some(*entry));
        stay = stay.or(came.zip((count == 0).then_some(*entry)));
    }
    let teams: BTreeSet<_> =
        versions.iter().filter(|it| it.until.is_none_or(|until| until >= first.at)).map(|it| &it.entry.teams).collect();
    if count != 0 || teams.len() != 1 || !feeds::has_been_listed(diff, last, read) {
        return None;
    }
    let settled = moves.iter().filter(|entry| stay.is_none_or(|(_, went)| went.id != entry.id));
    diff.transaction.notes.extend(settled.map(|entry| (told_key(entry), String::new())));
    stay
}

fn event(diff: &Diff, came: &Activity, went: &Activity, world: &World) -> Option<Event> {
    let (kind, subject) = (came.kind.principal()?, came.subject.as_ref()?);
    let team = came.team.as_ref().and_then(|id| access::team(&world.org, id));
    let name = team.as_ref().filter(|_| kind == PrincipalKind::Team).map_or(subject, |team| &team.name);
    let principal = Principal::new(kind, subject, name);
    let mut data = diff.data(&came.scope);
    // Which roles they had, and so which projects, is not known.
    data.affected_projects.iter_mut().for_each(Vec::clear);
    let place = match went.effect {
        Effect::LeftTeam => team.as_ref().map_or("a team".to_owned(), |team| format!("team {}", team.name)),
        _ => data.place(),
    };
    let verb = if came.effect == Effect::Invited { "was invited to" } else { "was added to" };
    let stay = if went.at == came.at { "moments".to_owned() } else { text::span(went.at - came.at) };
    let summary = format!("{} {verb} {place} and removed {stay} later, between two polls", principal.label());
    let data = Data {
        principal: Some(principal),
        actor: came.actor.as_ref().map(|actor| described(actor, world)),
        team: team.filter(|_| kind != PrincipalKind::Team),
        detail: Some(format!("from {} to {}", text::time(came.at), text::time(went.at))),
        ..data
    };
    Some(Event::new(EventType::AccessTransient, Severity::Warning, &summary, data, diff.context.now))
}
