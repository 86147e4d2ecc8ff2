//! Who made a change. No actor is better than a wrong one.

use std::collections::{BTreeMap, BTreeSet};

use chrono::SubsecRound;

use super::{Diff, Facts};
use crate::model::{
    Activity, Actor, Effect, Entry, Event, EventType, Kind, ListingId, PrincipalKind, ScopeId, Tick, Time, World,
};

/// An event that someone may have caused.
pub struct Deed {
    pub event: Event,
    /// Where it was found.
    place: ListingId,
    /// The id and the lower-case name of what was changed.
    subject: [String; 2],
}

impl Deed {
    pub fn new(event: Event, place: &ListingId, entry: Option<&Entry>) -> Self {
        let subject = entry.map(|entry| [entry.id.to_lowercase(), entry.name.to_lowercase()]).unwrap_or_default();
        Self { event, place: place.clone(), subject }
    }

    /// The listing that the feed's entries about it belong to.
    fn listing(&self) -> Kind {
        self.place.1.spec().leans_on.unwrap_or(self.place.1)
    }

    fn is_explained_by(&self, effect: Effect) -> bool {
        use {Effect::*, EventType::*};
        match self.event.kind {
            _ if self.place.1.spec().stands_in_for.is_some() => false,
            MemberAdded | ProjectAdded => matches!(effect, Invited | Granted),
            InvitationCreated | InvitationRenewed => effect == Invited,
            InvitationAccepted => effect == Granted,
            RolesChanged | MemberExtended => matches!(effect, Changed | Updated),
            MemberRemoved | InvitationRevoked | ProjectRemoved | NetworkRemoved => effect == Removed,
            TeamMemberAdded => effect == JoinedTeam,
            TeamMemberRemoved => effect == LeftTeam,
            CredentialChanged => effect == SecretAdded,
            NetworkAdded => matches!(effect, Granted | Changed),
            RoleChanged => matches!(effect, Granted | Changed | Removed),
            SettingChanged => matches!(effect, Security(..)),
            _ => false,
        }
    }

    fn has_a_doer(&self) -> bool {
        use Effect::*;
        let security = Security(crate::model::Severity::Info, None);
        [Invited, Granted, Changed, Removed, JoinedTeam, LeftTeam, SecretAdded, security]
            .into_iter()
            .any(|it| self.is_explained_by(it))
    }

    fn is_loss(&self) -> bool {
        self.event.data.principal.is_some()
            && (self.is_explained_by(Effect::Removed) || self.is_explained_by(Effect::LeftTeam))
    }

    /// Whether an entry that names its subject, or nobody, is about the same listing.
    fn concerns(&self, entry: &Activity) -> bool {
        let is_team =
            entry.team.as_ref().zip(self.event.data.team.as_ref()).is_none_or(|(named, team)| *named == team.id.0);
        let may_be_unnamed = matches!(entry.kind.principal(), None | Some(PrincipalKind::ServiceAccount));
        entry.kind == self.listing()
            && entry.scope == self.place.0
            && is_team
            && (entry.subject.is_some() || may_be_unnamed)
    }

    /// Whoever is removed from the organization leaves its teams and projects, and only its feed says so.
    fn follows_from(&self, entry: &Activity) -> bool {
        let is_departure = entry.effect == Effect::Removed && entry.kind.is_org_level() && entry.subject.is_some();
        self.is_loss() && is_departure && entry.kind.principal() == self.place.1.principal()
    }

    fn unexplained_key(&self) -> String {
        unexplained_key(&self.place.0, self.listing(), self.event.data.team.is_some(), &self.subject[1])
    }
}

/// The key of the mark on an entry that has explained a change or been told. It can do neither again.
pub fn spent_key(entry: &Activity) -> String {
    format!("actor:{}", entry.id)
}

/// The key of the note of when a subject last changed with no entry to show for it. An entry up to then is that
/// change's, come late.
pub fn unexplained_key(scope: &ScopeId, kind: Kind, is_about_teams: bool, name: &str) -> String {
    let name = if kind.principal().is_some() { name.to_lowercase() } else { String::new() };
    format!("unexplained:{scope}:{kind}:{}:{name}", u8::from(is_about_teams))
}

pub fn is_late(entry: &Activity, note: Option<&String>) -> bool {
    note.and_then(|until| until.parse().ok()).is_some_and(|until: i64| entry.at.timestamp() <= until)
}

/// Every note that can bear on the batch's feed entries.
pub fn note_keys(diff: &Diff) -> BTreeSet<String> {
    let mut keys = BTreeSet::new();
    for entry in diff.batch.feeds().flat_map(|(.., feed)| &feed.entries) {
        let name = entry.subject.as_deref().unwrap_or_default();
        keys.extend([
            spent_key(entry),
            super::visits::told_key(entry),
            unexplained_key(&entry.scope, entry.kind, false, name),
        ]);
    }
    for ((scope, kind), found) in diff.found.iter().filter(|_| !keys.is_empty()).collect::<Vec<_>>() {
        for entry in found.changes.iter().flat_map(|change| change.before.iter().chain(&change.after)) {
            keys.extend(
                [false, true].map(|it| unexplained_key(scope, kind.spec().leans_on.unwrap_or(*kind), it, &entry.name)),
            );
        }
    }
    keys
}

/// An actor with the description of the API key that it is.
pub fn described(actor: &Actor, world: &World) -> Actor {
    let key = world.org.of(Kind::OrgApiKeys).iter().find(|held| held.entry.name == actor.name);
    Actor { description: key.and_then(|held| held.entry.detail().description.clone()), ..actor.clone() }
}

/// Fills in the actors, and asks for the feeds that could name more.
pub fn attribute(diff: &mut Diff, deeds: &mut [Deed], facts: &Facts, world: &World) {
    // By lower-case subject, each with its feed and the start of the read that gave it.
    let mut unspent: BTreeMap<String, Vec<(&ScopeId, Tick, &Activity)>> = BTreeMap::new();
    for (scope, span, feed) in diff.batch.feeds().filter(|(.., feed)| feed.failure.is_none()) {
        for entry in feed.entries.iter().filter(|entry| !facts.notes.contains_key(&spent_key(entry))) {
            unspent
                .entry(entry.subject.as_deref().unwrap_or_default().to_lowercase())
                .or_default()
                .push((scope, span.from, entry));
        }
    }
    let related: Vec<Vec<&Activity>> = deeds.iter().map(|deed| related(diff, deed, &unspent, facts)).collect();
    let fits = |deed: &Deed, entry: &Activity| deed.concerns(entry) && deed.is_explained_by(entry.effect);

    // The changes that each entry could be the cause of.
    let mut claimants: BTreeMap<&str, BTreeSet<(&str, Option<&ScopeId>)>> = BTreeMap::new();
    for (deed, entry) in deeds.iter().zip(&related).flat_map(|(deed, all)| all.iter().map(move |entry| (deed, entry))) {
        let change = (deed.subject[0].as_str(), deed.event.data.team.as_ref().map(|team| &team.id));
        if fits(deed, entry) {
            claimants.entry(&entry.id).or_default().insert(change);
        }
    }
    let rivalry: BTreeMap<&str, usize> = claimants.into_iter().map(|(id, changes)| (id, changes.len())).collect();

    for (deed, related) in deeds.iter_mut().zip(&related).filter(|(deed, _)| deed.has_a_doer()) {
        let causes: Vec<&Activity> =
            related.iter().copied().filter(|it| fits(deed, it) || deed.follows_from(it)).collect();
        let rivals = causes.iter().filter_map(|entry| rivalry.get(entry.id.as_str())).copied().max().unwrap_or(1);
        // An entry that explains no other event, such as a change of role just after an addition, had a hand in this one.
        let is_about_teams = |entry: &Activity| matches!(entry.effect, Effect::JoinedTeam | Effect::LeftTeam);
        let has_a_hand = |it: &&&Activity| {
            deed.concerns(it)
                && is_about_teams(it) == deed.event.data.team.is_some()
                && !rivalry.contains_key(it.id.as_str())
        };
        let mut hands = causes.iter().chain(related.iter().filter(has_a_hand));
        let latest = causes.iter().max_by_key(|entry| entry.at).and_then(|entry| entry.actor.as_ref());
        let sure = latest.filter(|actor| {
            causes.len() >= rivals && hands.all(|it| it.actor.as_ref().is_some_and(|it| it.name == actor.name))
        });
        deed.event.data.actor = sure.map(|actor| described(actor, world));

        diff.transaction.notes.extend(causes.iter().map(|entry| (spent_key(entry), String::new())));
        if causes.len() < rivals && !feeds(diff, deed).is_empty() {
            diff.transaction.notes.insert(deed.unexplained_key(), window(diff, deed).1.timestamp().to_string());
        }
    }
    note_silent_changes(diff, deeds);
}

/// An edit that raises no event has an entry too, which must not pass for a new password.
fn note_silent_changes(diff: &mut Diff, deeds: &[Deed]) {
    let told: BTreeSet<(&ListingId, &str)> = deeds.iter().map(|deed| (&deed.place, deed.subject[1].as_str())).collect();
    let has_updates = |kind: &Kind| kind.spec().feed.iter().any(|(_, effect)| *effect == Effect::Updated);
    for (place @ (scope, kind), found) in diff.found.iter().filter(|((_, kind), _)| has_updates(kind)) {
        let edited = found.changes.iter().filter_map(|change| change.after.as_ref());
        for entry in edited.filter(|entry| !told.contains(&(place, entry.name.to_lowercase().as_str()))) {
            diff.transaction
                .notes
                .insert(unexplained_key(scope, *kind, false, &entry.name), found.window.1.timestamp().to_string());
        }
    }
}

/// When the change can have happened, and the tick by which it had.
fn window(diff: &Diff, deed: &Deed) -> (Time, Time, Tick) {
    let (scope, kind) = &deed.place;
    let (from, to, seen) = match diff.found.get(&deed.place) {
        Some(found) => (found.window.0, found.window.1, found.seen),
        None => {
            let state = diff.transaction.listings.get(scope, *kind).cloned().unwrap_or_default();
            (state.last_read.unwrap_or(diff.context.now), diff.context.now, state.age.changed)
        }
    };
    (from.trunc_subsecs(0), to, seen)
}

/// The scopes whose feeds can be read, and may have the deed's entry.
fn feeds<'a>(diff: &Diff<'a>, deed: &'a Deed) -> Vec<&'a ScopeId> {
    let (own, org) = (&deed.place.0, diff.context.org);
    let mut scopes = Vec::from_iter((own != org && deed.place.1 != Kind::Project).then_some(own));
    scopes.extend((deed.listing().spec().is_on_org_feed || deed.is_loss()).then_some(org));
    scopes.retain(|scope| diff.transaction.listings.counts(scope, Kind::feed(*scope == org)));
    scopes
}

/// The unspent entries about a deed's subject within its window, from feeds that were read after the change.
fn related<'a>(
    diff: &mut Diff,
    deed: &Deed,
    unspent: &BTreeMap<String, Vec<(&ScopeId, Tick, &'a Activity)>>,
    facts: &Facts,
) -> Vec<&'a Activity> {
    let (from, to, seen) = window(diff, deed);
    // A project is created once, so a feed that already has that entry need not be read again.
    let is_its_creation = |entry: &Activity| {
        deed.event.kind == EventType::ProjectAdded && deed.concerns(entry) && entry.effect == Effect::Granted
    };
    let seen = if unspent.get("").into_iter().flatten().any(|(.., entry)| is_its_creation(entry)) {
        Tick::default()
    } else {
        seen
    };
    let mut fresh: Vec<ScopeId> = Vec::new();
    for scope in feeds(diff, deed).into_iter().filter(|_| deed.has_a_doer()).cloned().collect::<Vec<_>>() {
        match diff
            .batch
            .feeds()
            .any(|(own, span, feed)| *own == scope && span.from > seen && feed.since <= from && feed.failure.is_none())
        {
            true => fresh.push(scope),
            false => {
                diff.wanted.feeds.entry(scope).and_modify(|since| *since = from.min(*since)).or_insert(from);
            }
        }
    }
    let late = facts.notes.get(&deed.unexplained_key());
    let subjects: BTreeSet<&str> = deed.subject.iter().map(String::as_str).chain([""]).collect();
    let listed = subjects.into_iter().filter_map(|subject| unspent.get(subject)).flatten();
    let timely = listed.filter(|(scope, read, it)| {
        fresh.contains(scope) && *read > seen && (from..=to).contains(&it.at) && !is_late(it, late)
    });
    timely.map(|(.., entry)| (&entry.id, *entry)).collect::<BTreeMap<_, _>>().into_values().collect()
}
