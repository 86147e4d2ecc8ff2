//! The events for what only a feed shows.

use super::principals::PrincipalEvents;
use super::summary;
use crate::judge::change::{Change, Reporting};
use crate::judge::context::{Context, place};
use crate::judge::feed::{Leftover, Meaning, name_in_feed, subject_of};
use crate::model::{
    Activity, Data, Effect, Event, EventType, Listings, OrgSnapshot, Principal, PrincipalKind, Setting, Severity,
    SeverityRule, StatusChange, Transient, role, text,
};
use crate::sources::{network_access, org_settings};

/// Without its actor.
pub fn event(
    leftover: &Leftover,
    narrator: &PrincipalEvents,
    world: &OrgSnapshot,
    listings: &Listings,
    context: Context,
) -> Option<Event> {
    let entry = *leftover.entries.first()?;
    let data = place(listings, context.org, &entry.scope);
    let (kind, severity, summary, data) = match leftover.meaning {
        Meaning::Nothing | Meaning::Undecided => return None,
        Meaning::NewCredential | Meaning::MadeAgain => {
            return credential(leftover.meaning, entry, narrator, world, context);
        }
        Meaning::Transient(what) => {
            let (summary, data) = transient(what, leftover, about_principal(entry, data, narrator))?;
            (EventType::AccessTransient, Severity::Warning, summary, data)
        }
        Meaning::Invitation => {
            let (summary, data) = invitation(about_principal(entry, data, narrator))?;
            (EventType::InvitationCreated, Severity::Warning, summary, data)
        }
        Meaning::Security | Meaning::NotUnderstood => {
            let (severity, summary, data) = security(entry, data);
            (EventType::SettingChanged, severity, summary, data)
        }
    };
    Some(Event::new(kind, severity, &summary, data, context.now))
}

/// Which roles they had, and so which projects it concerns, is not known.
fn about_principal(entry: &Activity, data: Data, narrator: &PrincipalEvents) -> Data {
    let principal = entry.kind.principal().zip(entry.subject.as_ref()).map(|(kind, id)| match kind {
        PrincipalKind::Team => Principal::new(kind, id, narrator.team(&crate::model::TeamId::new(id)).name),
        _ => Principal::new(kind, id, id),
    });
    let team = entry.team.as_ref().filter(|_| entry.kind.principal() == Some(PrincipalKind::User));
    let affected_projects = data.affected_projects.as_ref().map(|_| Vec::new());
    Data { principal, team: team.map(|id| narrator.team(id)), affected_projects, ..data }
}

fn transient(what: Transient, leftover: &Leftover, data: Data) -> Option<(String, Data)> {
    let (first, place) = (leftover.causes.first()?, data.place());
    let who = data.principal.as_ref().map(Principal::label).unwrap_or_default();
    let ending = |verb: &str| match leftover.until.map(|until| until - first.at) {
        Some(stay) if stay.is_zero() => format!("{verb} moments later, between two polls"),
        Some(stay) => format!("{verb} {} later, between two polls", text::span(stay)),
        None => "was gone again by the next poll".to_owned(),
    };
    let summary = match what {
        Transient::Membership if first.effect == Effect::Invited => {
            format!("{who} was invited to {place} and {}", ending("removed"))
        }
        Transient::Membership => format!("{who} was added to {place} and {}", ending("removed")),
        Transient::Team => {
            let team = data.team.as_ref().map_or("a team".to_owned(), |team| format!("team {}", team.name));
            format!("{who} was added to {team} and {}", ending("removed"))
        }
        Transient::Roles => format!("The roles of {who} in {place} were changed, and {}", ending("changed back")),
        Transient::CustomRole => {
            format!("A custom database role in {place} was changed, and {}", ending("changed back"))
        }
        Transient::Network => {
            let entry = first.address.as_deref().filter(|_| leftover.causes.len() == 1).unwrap_or("An entry");
            format!("{entry} was put on the IP access list of {place} and {}", ending("taken off"))
        }
    };
    let until = leftover.until.map(|until| format!(" to {}", text::time(until))).unwrap_or_default();
    Some((
        summary,
        Data { transient: Some(what), detail: Some(format!("from {}{until}", text::time(first.at))), ..data },
    ))
}

fn invitation(data: Data) -> Option<(String, Data)> {
    let who = data.principal.as_ref()?.label();
    let summary = format!(
        "{who} was invited to {}, with roles that are unknown: no list that the audit may read shows it",
        data.place()
    );
    Some((summary, Data { status: Some(StatusChange { before: None, after: Some("pending".to_owned()) }), ..data }))
}

fn security(entry: &Activity, data: Data) -> (Severity, String, Data) {
    let (severity, words) = match entry.effect {
        Effect::Set(setting, switch) => org_settings::describe(setting, switch),
        Effect::Security(SeverityRule::Always(severity), words) => (severity, words.to_owned()),
        Effect::Security(SeverityRule::ByAddress, words) => {
            let is_open = entry.address.as_deref().is_some_and(network_access::is_open);
            (if is_open { Severity::Critical } else { Severity::Warning }, words.to_owned())
        }
        _ => (Severity::Warning, format!("Atlas logged {} and does not say for whom", entry.name)),
    };
    let about: Vec<&str> =
        entry.subject.iter().filter(|_| entry.kind.is_feed()).chain(&entry.address).map(String::as_str).collect();
    let detail = Some(about.join(", ")).filter(|about| !about.is_empty());
    let what = text::described(&words, detail.as_deref());
    let setting = Setting { name: entry.name.to_owned(), before: Default::default(), after: Default::default() };
    (severity, format!("Security change in {}: {what}", data.place()), Data { setting: Some(setting), detail, ..data })
}

/// As severe as gaining all that the credential opens.
fn credential(
    meaning: Meaning,
    entry: &Activity,
    narrator: &PrincipalEvents,
    world: &OrgSnapshot,
    context: Context,
) -> Option<Event> {
    let listed = world.scopes().find(|holdings| holdings.scope.id == entry.scope)?.of(entry.kind);
    let holder = &listed.iter().find(|stored| name_in_feed(entry.kind, &stored.entry) == subject_of(entry))?.entry;
    let (kind, (action, team, period, once)) = (EventType::CredentialChanged, Default::default());
    let (listing, before, after) = ((entry.scope.clone(), entry.kind), Some(holder.clone()), Some(holder.clone()));
    let event = narrator
        .event(kind, &Change { listing, telling: Reporting::As(kind), action, before, after, team, period, once })?;
    let summary = match meaning {
        Meaning::MadeAgain => {
            let (who, roles) = (event.data.principal.as_ref()?.label(), role::describe(&holder.roles));
            text::one_line(&format!(
                "{who} in {} was deleted and made again, so whoever made it can sign in. It has {roles}",
                event.data.place()
            ))
        }
        _ => summary::of(&event, context.now),
    };
    Some(Event { summary, ..event })
}
