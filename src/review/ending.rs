//! Finds the event that reports the end of an assignment, which says when it was revoked and by whom.

use futures_util::TryStreamExt;

use crate::model::{AccessChange, Event, EventData, EventType, Named, Time, Transition, role};
use crate::query::assignments::{Assignment, AssignmentKind};
use crate::query::{Result, log};
use crate::store::{EventFilter, Store};

/// The types of event that are read from the log. They must include every type that `reports_end` can accept.
const ENDING_TYPES: [EventType; 8] = [
    EventType::MemberRemoved,
    EventType::RolesChanged,
    EventType::TeamMemberRemoved,
    EventType::InvitationRevoked,
    EventType::InvitationRejected,
    EventType::InvitationExpired,
    EventType::InvitationAccepted,
    EventType::ProjectRemoved,
];

/// Returns the events since a time that can report the end of an assignment, oldest first.
pub async fn read_since(store: &Store, since: Time) -> Result<Vec<Event>> {
    let filter = EventFilter { since: Some(since), types: Some(ENDING_TYPES.to_vec()), ..EventFilter::default() };
    log::events(store, filter).try_concat().await
}

/// Returns the latest of `events` that reports the end of an assignment.
///
/// Leaving the organization ends everything, so an event in the assignment's own place is preferred to that.
pub fn find<'a>(events: &'a [Event], assignment: &Assignment) -> Option<&'a Event> {
    let endings = events.iter().filter(|event| reports_end(event, assignment));
    // Of equal elements, `max_by_key` returns the last.
    endings.max_by_key(|event| is_place_of(event.data.project(), assignment))
}

fn reports_end(event: &Event, assignment: &Assignment) -> bool {
    match &event.data {
        EventData::Access(change) => is_about_holder(change, assignment) && change_ends(change, assignment),
        EventData::ProjectRemoved { location } => is_place_of(location.project(), assignment),
        EventData::UnlistedInvitation { .. }
        | EventData::Transient { .. }
        | EventData::ProjectAdded { .. }
        | EventData::ProjectRenamed { .. }
        | EventData::CustomRoleChanged { .. }
        | EventData::NetworkAdded { .. }
        | EventData::NetworkRemoved { .. }
        | EventData::SettingChanged { .. }
        | EventData::SecurityActivity { .. }
        | EventData::PolicyViolated(_)
        | EventData::PolicyResolved { .. }
        | EventData::Baseline { .. }
        | EventData::Narrowed { .. }
        | EventData::AuditFailing(_)
        | EventData::AuditRecovered { .. }
        | EventData::OwnSecretExpiring { .. }
        | EventData::ReviewSigned(_)
        | EventData::WebhookFailing { .. }
        | EventData::WebhookRecovered { .. }
        | EventData::WebhookDiscarded { .. }
        | EventData::WebhookTest => false,
    }
}

/// Whether a change is about the assignment's holder, in the assignment's organization.
fn is_about_holder(change: &AccessChange, assignment: &Assignment) -> bool {
    let holder = &assignment.principal;
    let is_same_principal = change.principal.id == holder.id || change.principal.identity() == holder.identity();
    is_same_principal && change.location.organization.id == assignment.organization.id
}

/// Whether a change to the holder's access ends the assignment.
fn change_ends(change: &AccessChange, assignment: &Assignment) -> bool {
    let is_same_place = is_place_of(change.location.project(), assignment);
    let is_in_org = change.location.project().is_none();

    match &change.transition {
        Transition::RolesChanged { .. } => {
            let lost_role = assignment.roles.iter().any(|held| role::has(&change.roles.removed, held.as_str()));
            is_same_place && !assignment.sort.is_revoked_whole() && lost_role
        }
        Transition::LeftTeam { team, .. } => {
            let is_same_team = assignment.team.as_ref().is_some_and(|joined| joined.id == team.id);
            assignment.sort == AssignmentKind::TeamMembership && is_same_team
        }
        Transition::Removed { .. } => {
            // A key or an account is assigned in the organization, but its removal may be seen only in a project.
            let spans_projects = assignment.sort.is_revoked_whole() && assignment.project.is_none();
            is_same_place || is_in_org || spans_projects
        }
        Transition::InvitationRevoked { .. }
        | Transition::InvitationRejected
        | Transition::InvitationExpired
        | Transition::InvitationAccepted { .. } => {
            assignment.sort == AssignmentKind::Invitation && (is_same_place || is_in_org)
        }
        Transition::Added { .. }
        | Transition::Renamed { .. }
        | Transition::StatusChanged { .. }
        | Transition::CredentialChanged { .. }
        | Transition::Extended { .. }
        | Transition::Invited { .. }
        | Transition::InvitationExpiring
        | Transition::InvitationRenewed { .. }
        | Transition::JoinedTeam { .. } => false,
    }
}

/// Whether the assignment is in `project`, where None stands for the organization itself.
fn is_place_of(project: Option<&Named>, assignment: &Assignment) -> bool {
    project.map(|project| &project.id) == assignment.project.as_ref().map(|project| &project.id)
}
