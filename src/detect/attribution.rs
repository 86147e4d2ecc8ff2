//! Who made a change. No actor is better than a wrong one.

use chrono::SubsecRound;

use crate::model::{Activity, ActivityKind, Actor, Effect, Event, EventType, PrincipalKind, ScopeId, Time};

/// When a change can have happened: after the previous read of its listing began and before this one ended.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub from: Time,
    pub to: Time,
}

/// The scope whose feed would tell of an event.
pub fn scope(event: &Event) -> Option<&ScopeId> {
    event.data.project.as_ref().or(event.data.organization.as_ref()).map(|named| &named.id)
}

/// The effects that can explain an event type. Empty for what nobody does, such as an expiry.
pub fn effects(kind: EventType) -> &'static [Effect] {
    use EventType::*;
    match kind {
        MemberAdded | TeamMemberAdded | ProjectAdded => &[Effect::Invited, Effect::Granted],
        InvitationCreated | InvitationRenewed => &[Effect::Invited],
        InvitationAccepted => &[Effect::Granted],
        RolesChanged => &[Effect::Changed],
        MemberRemoved | InvitationRevoked | TeamMemberRemoved | ProjectRemoved => &[Effect::Removed],
        _ => &[],
    }
}

/// The feed entries that could be the cause of `event`. `alone` says that no other service account changed in its
/// scope, which is the only way to match the entries that name no subject.
pub fn candidates<'a>(
    event: &Event,
    window: Window,
    feed: impl Iterator<Item = &'a Activity>,
    alone: bool,
) -> Vec<&'a Activity> {
    let principal = event.data.principal.as_ref();
    let kind = match (principal, &event.data.team) {
        (_, Some(_)) => ActivityKind::TeamMembership,
        (Some(principal), None) => ActivityKind::Access(principal.kind),
        (None, None) => ActivityKind::Project,
    };
    let is_subject = |entry: &Activity| match (principal, &entry.subject) {
        (None, _) => true,
        (Some(p), Some(subject)) => *subject == p.id || subject.eq_ignore_ascii_case(&p.name),
        (Some(p), None) => alone && p.kind == PrincipalKind::ServiceAccount,
    };
    let is_team =
        |entry: &Activity| entry.team.as_ref().zip(event.data.team.as_ref()).is_none_or(|(a, b)| *a == b.id.0);
    let org = event.data.organization.as_ref().map(|org| &org.id);
    let left_org = |entry: &Activity| {
        entry.effect == Effect::Removed
            && Some(&entry.scope) == org
            && principal.is_some_and(|p| entry.kind == ActivityKind::Access(p.kind))
    };
    let fits = |entry: &&Activity| {
        (entry.kind == kind && Some(&entry.scope) == scope(event) || left_org(entry))
            && effects(event.kind).contains(&entry.effect)
            // The feed's times are whole seconds.
            && (window.from.trunc_subsecs(0)..=window.to).contains(&entry.at)
            && is_subject(entry)
            && is_team(entry)
    };
    feed.filter(fits).collect()
}

/// The actor, if every candidate names the same one.
pub fn actor(candidates: &[&Activity]) -> Option<Actor> {
    let latest = candidates.iter().max_by_key(|entry| entry.at)?.actor.as_ref()?;
    let agree = candidates.iter().all(|entry| entry.actor.as_ref().is_some_and(|actor| actor.name == latest.name));
    agree.then(|| latest.clone())
}

/// Whether `event` is the only one of its type about a service account in its scope.
pub fn is_alone(event: &Event, all: &[Event]) -> bool {
    let account = |e: &Event| e.data.principal.as_ref().is_some_and(|p| p.kind == PrincipalKind::ServiceAccount);
    account(event) && all.iter().filter(|e| account(e) && e.kind == event.kind && scope(e) == scope(event)).count() == 1
}
