//! From a payload, of this or any earlier version, to an event.

use super::{Fields, Payload, WAY_SEPARATOR};
use crate::model::{
    AccessChange, Event, EventData, EventType, Extent, Gain, Location, Outage, Rule, Subject, Transition, Violation,
};

/// A payload lacks a field that every version has written for its type.
#[derive(Debug, thiserror::Error)]
#[error("an event has no valid data.{0}")]
pub struct MissingField(&'static str);

type Result<T> = std::result::Result<T, MissingField>;

/// Moves a field out of the payload, or returns the error that names it.
macro_rules! require {
    ($fields:ident.$name:ident) => {
        $fields.$name.take().ok_or(MissingField(stringify!($name)))?
    };
}

impl TryFrom<Payload> for Event {
    type Error = MissingField;

    fn try_from(payload: Payload) -> Result<Self> {
        let Payload { id, kind, timestamp, severity, summary, data: mut fields, chain_head } = payload;
        let data = event_data(kind, &mut fields)?;
        let Fields { actor, link, expected, .. } = fields;
        Ok(Self { id, timestamp, severity, summary, data, actor, link, expected, chain_head })
    }
}

fn event_data(kind: EventType, fields: &mut Fields) -> Result<EventData> {
    let remaining_paths = fields.remaining_paths.take();
    let resolution = fields.resolution;
    Ok(match kind {
        EventType::MemberAdded => access(Transition::Added { gain: gain(fields) }, fields)?,
        EventType::MemberRemoved => access(Transition::Removed { remaining_paths }, fields)?,
        EventType::RolesChanged => access(Transition::RolesChanged { gain: gain(fields), remaining_paths }, fields)?,
        EventType::MemberRenamed => {
            access(Transition::Renamed { previous_name: require!(fields.previous_name) }, fields)?
        }
        EventType::StatusChanged => access(Transition::StatusChanged { gain: gain(fields) }, fields)?,
        EventType::CredentialChanged => access(Transition::CredentialChanged { gain: gain(fields) }, fields)?,
        EventType::MemberExtended => access(Transition::Extended { gain: gain(fields) }, fields)?,
        EventType::InvitationCreated if fields.roles.is_none() => EventData::UnlistedInvitation {
            location: location(fields)?,
            invitee: require!(fields.principal),
            team: fields.team.take(),
        },
        EventType::InvitationCreated => access(Transition::Invited { gain: gain(fields) }, fields)?,
        EventType::InvitationExpiring => access(Transition::InvitationExpiring, fields)?,
        EventType::InvitationAccepted => access(Transition::InvitationAccepted { gain: gain(fields) }, fields)?,
        EventType::InvitationExpired => access(Transition::InvitationExpired, fields)?,
        EventType::InvitationRejected => access(Transition::InvitationRejected, fields)?,
        EventType::InvitationRevoked => access(Transition::InvitationRevoked { remaining_paths }, fields)?,
        EventType::InvitationRenewed => access(Transition::InvitationRenewed { gain: gain(fields) }, fields)?,
        EventType::TeamMemberAdded => {
            access(Transition::JoinedTeam { team: require!(fields.team), gain: gain(fields) }, fields)?
        }
        EventType::TeamMemberRemoved => {
            access(Transition::LeftTeam { team: require!(fields.team), remaining_paths }, fields)?
        }
        EventType::ProjectAdded => EventData::ProjectAdded {
            location: location(fields)?,
            members: require!(fields.members),
            gained: fields.gained.take().unwrap_or_default(),
            open_network: fields.network.take(),
        },
        EventType::ProjectRemoved => EventData::ProjectRemoved { location: location(fields)? },
        EventType::ProjectRenamed => {
            EventData::ProjectRenamed { location: location(fields)?, previous_name: require!(fields.previous_name) }
        }
        EventType::RoleChanged => EventData::CustomRoleChanged {
            location: location(fields)?,
            name: require!(fields.detail),
            roles: require!(fields.roles),
            holders: require!(fields.members),
            gained: fields.gained.take().unwrap_or_default(),
        },
        EventType::NetworkAdded => {
            EventData::NetworkAdded { location: location(fields)?, network: require!(fields.network) }
        }
        EventType::NetworkRemoved => {
            EventData::NetworkRemoved { location: location(fields)?, network: require!(fields.network) }
        }
        EventType::SettingChanged => setting_change(fields)?,
        EventType::AccessTransient => EventData::Transient {
            location: location(fields)?,
            what: fields.transient,
            principal: fields.principal.take(),
            team: fields.team.take(),
            period: require!(fields.detail),
        },
        EventType::PolicyViolated => EventData::PolicyViolated(violation(fields)?),
        EventType::PolicyResolved => EventData::PolicyResolved { violation: violation(fields)?, resolution },
        EventType::AuditBaseline => EventData::Baseline {
            location: location(fields)?,
            sources: require!(fields.sources),
            members: fields.members.take(),
        },
        EventType::AuditNarrowed => {
            EventData::Narrowed { location: location(fields)?, sources: require!(fields.sources) }
        }
        EventType::AuditFailing => EventData::AuditFailing(outage(fields)?),
        EventType::AuditRecovered => EventData::AuditRecovered { outage: outage(fields)?, resolution },
        EventType::CredentialExpiring => EventData::OwnSecretExpiring {
            organization: require!(fields.organization),
            account: require!(fields.principal),
            expires_at: require!(fields.expires_at),
        },
        EventType::ReviewSigned => EventData::ReviewSigned(require!(fields.review)),
        EventType::WebhookFailing => EventData::WebhookFailing {
            webhook: require!(fields.webhook),
            condition: require!(fields.condition),
            problem: require!(fields.detail),
            is_flapping: fields.flapping == Some(true),
        },
        EventType::WebhookRecovered => EventData::WebhookRecovered {
            webhook: require!(fields.webhook),
            condition: require!(fields.condition),
            resolution,
        },
        EventType::WebhookDiscarded => EventData::WebhookDiscarded {
            webhook: require!(fields.webhook),
            count: require!(fields.detail).parse().map_err(|_| MissingField("detail"))?,
        },
        EventType::WebhookTest => EventData::WebhookTest,
    })
}

fn location(fields: &mut Fields) -> Result<Location> {
    let extent = match fields.project.take() {
        Some(project) => Extent::Project(project),
        None => Extent::Organization(fields.affected_projects.take().unwrap_or_default()),
    };
    Ok(Location { organization: require!(fields.organization), extent })
}

fn gain(fields: &mut Fields) -> Option<Gain> {
    Some(Gain { roles: fields.gained.take()?, paths: fields.paths.take().unwrap_or_default() })
}

fn access(transition: Transition, fields: &mut Fields) -> Result<EventData> {
    Ok(EventData::Access(Box::new(AccessChange {
        transition,
        location: location(fields)?,
        principal: require!(fields.principal),
        roles: require!(fields.roles),
        status: require!(fields.status),
        invitation: fields.invitation.take(),
        expires_at: fields.expires_at,
        is_indirect: fields.via.is_some(),
    })))
}

/// A change that a listing shows has a value on at least one side. An entry of the feed has none.
fn setting_change(fields: &mut Fields) -> Result<EventData> {
    let location = location(fields)?;
    let setting = require!(fields.setting);
    if setting.before.is_null() && setting.after.is_null() {
        return Ok(EventData::SecurityActivity { location, activity_type: setting.name, detail: fields.detail.take() });
    }
    Ok(EventData::SettingChanged { location, setting })
}

fn violation(fields: &mut Fields) -> Result<Box<Violation>> {
    let rule = require!(fields.rule);
    let condition = require!(fields.condition);
    Ok(Box::new(Violation { rule, condition, location: location(fields)?, subject: subject(rule, fields)? }))
}

fn subject(rule: Rule, fields: &mut Fields) -> Result<Subject> {
    let detail = fields.detail.take();
    Ok(match rule {
        Rule::Roster if fields.owner.is_some() => credential(fields)?,
        Rule::ForbidUnrestrictedCredentials | Rule::UnusedKeyAfter => credential(fields)?,
        Rule::Roster | Rule::AllowedDomains | Rule::ForbidPersonalEmail | Rule::DormantAfter => Subject::Person {
            person: require!(fields.principal),
            paths: fields.paths.take(),
            privileged_roles: fields.roles.take().unwrap_or_default().after,
            ways_in: detail.iter().flat_map(|ways| ways.split(WAY_SEPARATOR)).map(str::to_owned).collect(),
            created: fields.created.take(),
        },
        Rule::UnusedSecretAfter => {
            Subject::Secret { account: require!(fields.principal), id: detail, expires_at: fields.expires_at }
        }
        Rule::ForbidOpenNetwork => Subject::Network(require!(fields.network)),
        Rule::RequiredSettings => {
            let setting = require!(fields.setting);
            Subject::Setting { name: setting.name, value: setting.after }
        }
        Rule::ForbidStaffAccess => Subject::Cluster { name: detail, access_ends: fields.expires_at },
        Rule::MaxOwners | Rule::MaxOrgOwners => Subject::Owners { names: detail },
        Rule::ReviewEvery => Subject::Organization,
        Rule::Terraform => Subject::Drift {
            drift: require!(fields.drift),
            principal: fields.principal.take(),
            team: fields.team.take(),
            network: fields.network.take(),
            roles: require!(fields.roles),
        },
    })
}

fn credential(fields: &mut Fields) -> Result<Subject> {
    Ok(Subject::Credential {
        credential: require!(fields.principal),
        privileged_roles: fields.roles.take().unwrap_or_default().after,
        owner: fields.owner.take(),
    })
}

fn outage(fields: &mut Fields) -> Result<Outage> {
    Ok(Outage {
        organization: fields.organization.take(),
        projects: fields.affected_projects.take().unwrap_or_default(),
        sources: fields.sources.take(),
        unreadable: fields.unreadable.take(),
        condition: require!(fields.condition),
        reason: require!(fields.detail),
        is_flapping: fields.flapping == Some(true),
    })
}
