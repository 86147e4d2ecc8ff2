//! The sheets about the course of the period.

use futures_util::TryStreamExt;
use strum::IntoEnumIterator;

use super::{Clock, Sheet, Subject};
use crate::model::{Event, EventType, Resolution, Rule, Time, role};
use crate::query::violations::Violation;
use crate::query::{Result, log};
use crate::review::signed::{self, Signed};
use crate::rules::{Check, Policy};
use crate::store::EventFilter;

fn category(kind: EventType) -> Option<&'static str> {
    use EventType::*;
    Some(match kind {
        MemberAdded | InvitationAccepted | TeamMemberAdded => "Joiner",
        MemberRemoved | TeamMemberRemoved => "Leaver",
        RolesChanged | RoleChanged | MemberExtended => "Role change",
        CredentialChanged => "Credential",
        NetworkAdded | NetworkRemoved => "Network",
        SettingChanged => "Setting",
        InvitationCreated | InvitationRenewed | InvitationRevoked | InvitationRejected | InvitationExpired => {
            "Invitation"
        }
        ProjectAdded | ProjectRemoved | ProjectRenamed => "Project",
        MemberRenamed | StatusChanged | AccessTransient => "Other",
        // A warning about an invitation changes nobody's access, and the others are no changes in Atlas.
        InvitationExpiring | PolicyViolated | PolicyResolved | AuditBaseline | AuditNarrowed | AuditFailing
        | AuditRecovered | CredentialExpiring | ReviewSigned | WebhookFailing | WebhookRecovered | WebhookDiscarded
        | WebhookTest => return None,
    })
}

pub async fn changes(subject: &Subject<'_>) -> Result<Sheet> {
    let Subject { store, from, clock, .. } = *subject;
    let (to, types) = (subject.view.at, Some(EventType::iter().filter(|kind| category(*kind).is_some()).collect()));
    let rows = |event: Event| {
        let (data, actor) = (&event.data, event.actor.as_ref());
        let place = data.project().or(data.organization()).map(|scope| scope.name.clone()).unwrap_or_default();
        let row = |change: &str, who: String, what: String| {
            vec![
                clock.show(event.timestamp),
                change.to_owned(),
                who,
                place.clone(),
                what,
                event.severity.to_string(),
                actor.map(|actor| actor.title()).unwrap_or_default(),
                actor.and_then(|actor| actor.address.clone()).unwrap_or_default(),
                event.id.0.clone(),
                event.expected.clone().unwrap_or_default(),
            ]
        };
        let who = data.principal().map(|who| who.title()).unwrap_or_default();
        let mut rows = vec![row(category(event.kind()).unwrap_or_default(), who, event.summary.clone())];
        // One event stands for all whom a new project came with.
        for member in data.members().iter().filter(|_| event.kind() == EventType::ProjectAdded) {
            let (change, verb) =
                if member.status == "pending" { ("Invitation", "was invited to") } else { ("Joiner", "was in") };
            let what = format!(
                "{} {verb} the new project {place} as {}",
                member.principal.label(),
                role::describe(&member.roles)
            );
            rows.push(row(change, member.principal.title(), what));
        }
        rows
    };
    let events =
        log::events(store, EventFilter { since: Some(from), until: Some(to), types, ..EventFilter::default() });
    Ok(Sheet {
        file: "changes",
        title: "Changes",
        about: "Joiners, leavers and other changes, dated when the audit saw them. The actor is given only where Atlas's activity feed leaves no doubt.",
        columns: &[
            "Time",
            "Change",
            "Who",
            "Where",
            "What",
            "Severity",
            "Actor",
            "Actor's address",
            "Event",
            "Expected",
        ],
        rows: events.map_ok(|batch| batch.into_iter().flat_map(rows).collect::<Vec<_>>()).try_concat().await?,
    })
}

pub fn violations(subject: &Subject, all: Vec<Violation>) -> Sheet {
    let Subject { from, clock, .. } = *subject;
    let row = |it: Violation| {
        let (rule, place) = (it.rule.map(|rule| rule.to_string()).unwrap_or_default(), it.place().to_owned());
        let resolved = it.end.map_or("still open".to_owned(), |(at, _)| clock.show(at));
        let how = it.end.and_then(|(_, how)| how).as_ref().map(Resolution::to_string).unwrap_or_default();
        vec![rule, place, it.summary, clock.show(it.since), resolved, how]
    };
    Sheet {
        file: "violations",
        title: "Violations",
        about: "Every policy violation that was open at some time in the period.",
        columns: &["Rule", "Where", "What", "Raised", "Resolved", "Resolution"],
        rows: all.into_iter().filter(|it| it.end.is_none_or(|(at, _)| at >= from)).map(row).collect(),
    }
}

pub async fn reviews(subject: &Subject<'_>) -> Result<Sheet> {
    let row = |it: Signed| {
        let (review, clock) = (&it.review, subject.clock);
        let counts = [review.kept, review.revoked].map(|count| count.to_string());
        [clock.show(it.signed_at), review.signer.clone(), clock.show(review.as_of)]
            .into_iter()
            .chain(counts)
            .chain([it.files(), review.id.clone()])
            .collect()
    };
    Ok(Sheet {
        file: "reviews",
        title: "Reviews",
        about: "Every review that has been signed, the latest first. A signer's name is as it was typed, and proves no identity.",
        columns: &["Signed", "Signer", "Access as of", "Kept", "Revoked", "Files and their SHA-256", "Id"],
        rows: signed::all(subject.store).await?.into_iter().map(row).collect(),
    })
}

pub fn exceptions(policy: &Policy, to: Time, clock: Clock) -> Sheet {
    let rows = policy.exceptions.iter().cloned().map(|exception| {
        let state = if exception.until.is_some_and(|until| until <= to) { "ended" } else { "in force" };
        let subject = [exception.user.unwrap_or_default(), exception.project.unwrap_or_default()];
        let terms = [
            exception.reason,
            exception.until.map_or("no end".to_owned(), |until| clock.show(until)),
            state.to_owned(),
        ];
        [exception.rule.to_string()]
            .into_iter()
            .chain(subject)
            .chain(terms)
            .chain([exception.item.unwrap_or_default()])
            .collect()
    });
    Sheet {
        file: "exceptions",
        title: "Exceptions",
        about: "The exceptions that were configured when the report was written.",
        columns: &["Rule", "User", "Project", "Reason", "Ends", "At the period's end", "Setting or network"],
        rows: rows.collect(),
    }
}

pub fn rules(policy: &Policy) -> String {
    let describe = |(rule, check): (Rule, &dyn Check)| match check.limit() {
        limit if limit.is_empty() => rule.to_string(),
        limit => format!("{rule}: {limit}"),
    };
    if policy.has_rules() { Vec::from_iter(policy.rules.iter().map(describe)).join("; ") } else { "none".to_owned() }
}
