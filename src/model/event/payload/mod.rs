//! The released JSON form of an event, which docs/event.schema.json describes.
//!
//! It is what the log stores and what webhooks get, so a field is never renamed, reordered or removed. Every field of
//! `data` is always present, and null where the event has no use for it.

mod read;
#[cfg(test)]
mod tests;
mod write;

use serde::{Deserialize, Serialize};

use super::{
    Actor, EventType, Member, Network, Resolution, RoleChange, Setting, Severity, SignedReview, StatusChange,
    Transient, Unreadable,
};
use crate::model::drift::Drift;
use crate::model::{EventId, Invitation, Named, Principal, Roles, Rule, Source, Team, Time, Via};

/// In `detail`, this stands between the ways in of someone who breaks the rule `roster`.
const WAY_SEPARATOR: &str = "; ";

#[derive(Debug, Serialize, Deserialize)]
pub struct Payload {
    id: EventId,
    #[serde(rename = "type")]
    kind: EventType,
    timestamp: Time,
    severity: Severity,
    summary: String,
    data: Fields,
    chain_head: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
struct Fields {
    organization: Option<Named>,
    project: Option<Named>,
    affected_projects: Option<Vec<Named>>,
    principal: Option<Principal>,
    roles: Option<RoleChange>,
    status: Option<StatusChange>,
    invitation: Option<Invitation>,
    actor: Option<Actor>,
    team: Option<Team>,
    via: Option<Via>,
    previous_name: Option<String>,
    still_has_access: Option<bool>,
    remaining_paths: Option<Vec<Via>>,
    members: Option<Vec<Member>>,
    sources: Option<Vec<Source>>,
    rule: Option<Rule>,
    webhook: Option<String>,
    condition: Option<String>,
    detail: Option<String>,
    expires_at: Option<Time>,
    link: Option<String>,
    gained: Option<Roles>,
    paths: Option<Vec<Via>>,
    network: Option<Network>,
    setting: Option<Setting>,
    resolution: Option<Resolution>,
    flapping: Option<bool>,
    created: Option<Vec<Principal>>,
    expected: Option<String>,
    transient: Option<Transient>,
    unreadable: Option<Vec<Unreadable>>,
    owner: Option<String>,
    review: Option<SignedReview>,
    drift: Option<Drift>,
}
