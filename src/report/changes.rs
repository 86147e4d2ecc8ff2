//! The sheet of the changes that were made in Atlas during the period.

use futures_util::TryStreamExt;
use strum::IntoEnumIterator;

use super::{Inputs, Sheet, TimeFormat};
use crate::model::{Actor, Event, EventType, Member, Principal, role};
use crate::query::{Result, log};
use crate::store::EventFilter;

const JOINER: &str = "Joiner";
const INVITATION: &str = "Invitation";

pub async fn sheet(inputs: &Inputs<'_>) -> Result<Sheet> {
    let types = EventType::iter().filter(|kind| category(*kind).is_some()).collect();
    let filter = EventFilter {
        since: Some(inputs.from),
        until: Some(inputs.view.at),
        types: Some(types),
        ..EventFilter::default()
    };

    let mut rows = Vec::new();
    let mut batches = log::events(inputs.store, filter);
    while let Some(events) = batches.try_next().await? {
        for event in events {
            rows.push(row(&event, Change::of_event(&event), inputs.times));
            // A new project's members have no events of their own, but each of them gets a row.
            if event.kind() == EventType::ProjectAdded {
                for member in event.data.members() {
                    rows.push(row(&event, Change::of_initial_member(member, place(&event)), inputs.times));
                }
            }
        }
    }

    Ok(Sheet {
        file_stem: "changes",
        title: "Changes",
        description: "Joiners, leavers and other changes, dated when the audit saw them. The actor is given only where \
                      Atlas's activity feed leaves no doubt.",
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
        rows,
    })
}

/// The cells that differ between the rows of one event.
struct Change {
    category: &'static str,
    principal: String,
    summary: String,
}

impl Change {
    fn of_event(event: &Event) -> Self {
        Self {
            category: category(event.kind()).unwrap_or_default(),
            principal: event.data.principal().map(Principal::title).unwrap_or_default(),
            summary: event.summary.clone(),
        }
    }

    /// Describes a member that a new project already had when the audit first saw it.
    fn of_initial_member(member: &Member, project: &str) -> Self {
        let is_invited = member.status == "pending";
        let verb = if is_invited { "was invited to" } else { "was in" };
        let roles = role::describe(&member.roles);
        Self {
            category: if is_invited { INVITATION } else { JOINER },
            principal: member.principal.title(),
            summary: format!("{} {verb} the new project {project} as {roles}", member.principal.label()),
        }
    }
}

fn row(event: &Event, change: Change, times: TimeFormat) -> Vec<String> {
    let actor = event.actor.as_ref();
    vec![
        times.format(event.timestamp),
        change.category.to_owned(),
        change.principal,
        place(event).to_owned(),
        change.summary,
        event.severity.to_string(),
        actor.map(Actor::title).unwrap_or_default(),
        actor.and_then(|actor| actor.address.clone()).unwrap_or_default(),
        event.id.0.clone(),
        event.expected.clone().unwrap_or_default(),
    ]
}

/// Returns the name of the event's project, or else of its organization.
fn place(event: &Event) -> &str {
    let scope = event.data.project().or(event.data.organization());
    scope.map_or("", |scope| &scope.name)
}

/// Returns the text of the column "Change", or None if the sheet leaves out events of this type.
fn category(kind: EventType) -> Option<&'static str> {
    use EventType::*;
    match kind {
        MemberAdded | InvitationAccepted | TeamMemberAdded => Some(JOINER),
        MemberRemoved | TeamMemberRemoved => Some("Leaver"),
        RolesChanged | RoleChanged | MemberExtended => Some("Role change"),
        CredentialChanged => Some("Credential"),
        NetworkAdded | NetworkRemoved => Some("Network"),
        SettingChanged => Some("Setting"),
        InvitationCreated | InvitationRenewed | InvitationRevoked | InvitationRejected | InvitationExpired => {
            Some(INVITATION)
        }
        ProjectAdded | ProjectRemoved | ProjectRenamed => Some("Project"),
        MemberRenamed | StatusChanged | AccessTransient => Some("Other"),
        // A warning about an invitation changes nobody's access, and the others are not changes in Atlas.
        InvitationExpiring | PolicyViolated | PolicyResolved | AuditBaseline | AuditNarrowed | AuditFailing
        | AuditRecovered | CredentialExpiring | ReviewSigned | WebhookFailing | WebhookRecovered | WebhookDiscarded
        | WebhookTest => None,
    }
}
