//! From an event to its payload.

use serde_json::Value;

use super::{Fields, Payload, WAY_SEPARATOR};
use crate::model::{
    AccessChange, Event, EventData, Extent, Location, Outage, Setting, StatusChange, Subject, Transition, Via,
    Violation,
};

impl From<Event> for Payload {
    fn from(event: Event) -> Self {
        let kind = event.kind();
        let gained = event.data.gained().cloned();
        let Event { id, timestamp, severity, summary, data, actor, link, expected, chain_head } = event;
        let data = Fields { actor, link, expected, gained, ..own_fields(data) };
        Self { id, kind, timestamp, severity, summary, data, chain_head }
    }
}

fn own_fields(data: EventData) -> Fields {
    match data {
        EventData::Access(change) => access_change(*change),
        EventData::UnlistedInvitation { location, invitee, team } => {
            let status = StatusChange { before: None, after: Some("pending".to_owned()) };
            Fields { principal: Some(invitee), team, status: Some(status), ..at(location) }
        }
        EventData::Transient { location, what, principal, team, period } => {
            Fields { transient: what, principal, team, detail: Some(period), ..at(location) }
        }
        EventData::ProjectAdded { location, members, gained: _, open_network } => {
            Fields { members: Some(members), network: open_network, ..at(location) }
        }
        EventData::ProjectRemoved { location } => at(location),
        EventData::ProjectRenamed { location, previous_name } => {
            Fields { previous_name: Some(previous_name), ..at(location) }
        }
        EventData::CustomRoleChanged { location, name, roles, holders, gained: _ } => {
            Fields { detail: Some(name), roles: Some(roles), members: Some(holders), ..at(location) }
        }
        EventData::NetworkAdded { location, network } | EventData::NetworkRemoved { location, network } => {
            Fields { network: Some(network), ..at(location) }
        }
        EventData::SettingChanged { location, setting } => Fields { setting: Some(setting), ..at(location) },
        EventData::SecurityActivity { location, activity_type, detail } => {
            let setting = Setting { name: activity_type, before: Value::Null, after: Value::Null };
            Fields { setting: Some(setting), detail, ..at(location) }
        }
        EventData::PolicyViolated(broken) => violation(*broken),
        EventData::PolicyResolved { violation: ended, resolution } => Fields { resolution, ..violation(*ended) },
        EventData::Baseline { location, sources, members } => {
            Fields { sources: Some(sources), members, ..at(location) }
        }
        EventData::Narrowed { location, sources } => Fields { sources: Some(sources), ..at(location) },
        EventData::AuditFailing(failing) => outage(failing),
        EventData::AuditRecovered { outage: ended, resolution } => Fields { resolution, ..outage(ended) },
        EventData::OwnSecretExpiring { organization, account, expires_at } => Fields {
            organization: Some(organization),
            principal: Some(account),
            expires_at: Some(expires_at),
            ..Fields::default()
        },
        EventData::ReviewSigned(review) => Fields { review: Some(review), ..Fields::default() },
        EventData::WebhookFailing { webhook, condition, problem, is_flapping } => Fields {
            webhook: Some(webhook),
            condition: Some(condition),
            detail: Some(problem),
            flapping: is_flapping.then_some(true),
            ..Fields::default()
        },
        EventData::WebhookRecovered { webhook, condition, resolution } => {
            Fields { webhook: Some(webhook), condition: Some(condition), resolution, ..Fields::default() }
        }
        EventData::WebhookDiscarded { webhook, count } => {
            Fields { webhook: Some(webhook), detail: Some(count.to_string()), ..Fields::default() }
        }
        EventData::WebhookTest => Fields::default(),
    }
}

fn at(location: Location) -> Fields {
    let organization = Some(location.organization);
    match location.extent {
        Extent::Project(project) => Fields { organization, project: Some(project), ..Fields::default() },
        Extent::Organization(projects) => {
            Fields { organization, affected_projects: Some(projects), ..Fields::default() }
        }
    }
}

fn access_change(change: AccessChange) -> Fields {
    let AccessChange { transition, location, principal, roles, status, invitation, expires_at, is_indirect } = change;
    let remaining_paths = transition.remaining_paths();
    let previous_name =
        if let Transition::Renamed { previous_name } = &transition { Some(previous_name) } else { None };
    Fields {
        principal: Some(principal),
        roles: Some(roles),
        status: Some(status),
        invitation,
        expires_at,
        via: is_indirect.then_some(Via::INDIRECT),
        team: transition.team().cloned(),
        previous_name: previous_name.cloned(),
        paths: transition.gain().map(|gain| gain.paths.clone()).filter(|paths| !paths.is_empty()),
        still_has_access: remaining_paths.map(|paths| !paths.is_empty()),
        remaining_paths: remaining_paths.map(<[Via]>::to_vec),
        ..at(location)
    }
}

fn violation(Violation { rule, condition, location, subject }: Violation) -> Fields {
    let common = Fields {
        rule: Some(rule),
        condition: Some(condition),
        principal: subject.principal().cloned(),
        roles: subject.roles(),
        ..at(location)
    };
    match subject {
        Subject::Person { paths, ways_in, created, .. } => {
            let detail = (!ways_in.is_empty()).then(|| ways_in.join(WAY_SEPARATOR));
            Fields { paths, detail, created, ..common }
        }
        Subject::Credential { owner, .. } => Fields { owner, ..common },
        Subject::Secret { id, expires_at, .. } => Fields { detail: id, expires_at, ..common },
        Subject::Network(network) => Fields { network: Some(network), ..common },
        Subject::Setting { name, value } => {
            Fields { setting: Some(Setting { name, before: Value::Null, after: value }), ..common }
        }
        Subject::Cluster { name, access_ends } => Fields { detail: name, expires_at: access_ends, ..common },
        Subject::Owners { names } => Fields { detail: names, ..common },
        Subject::Organization => common,
        Subject::Drift { drift, team, network, .. } => Fields { drift: Some(drift), team, network, ..common },
    }
}

fn outage(Outage { organization, projects, sources, unreadable, condition, reason, is_flapping }: Outage) -> Fields {
    Fields {
        organization,
        affected_projects: Some(projects),
        sources,
        unreadable,
        condition: Some(condition),
        detail: Some(reason),
        flapping: is_flapping.then_some(true),
        ..Fields::default()
    }
}
