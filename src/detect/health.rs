//! Events about the audit's own ability to see.

use std::collections::BTreeMap;

use chrono::TimeDelta;

use super::Once;
use super::transition::nearest_window;
use crate::model::{Cause, Data, Event, EventType, Kind, Named, OwnSecret, Severity, Time, text};

const FAILED_POLLS_BEFORE_ALARM: i64 = 3;
const SECRET_WARNINGS: [TimeDelta; 3] = [TimeDelta::days(14), TimeDelta::days(7), TimeDelta::days(1)];

/// A listing that cannot be read now.
pub struct Trouble {
    pub kind: Kind,
    pub organization: Option<Named>,
    pub project: Option<Named>,
    pub cause: Cause,
    pub reason: String,
    pub alarm: Option<Cause>,
}

/// The cause under which a listing is reported after one more failure. It keeps its first one until it is read
/// again, so that a change of symptom is not told as a recovery.
pub fn alarm(current: Option<Cause>, failures: i64, cause: Cause) -> Option<Cause> {
    current.or((cause.is_credential_wide() || failures >= FAILED_POLLS_BEFORE_ALARM).then_some(cause))
}

/// One `audit.failing` for each cause that holds now.
pub fn failing(credential: &str, troubles: &[Trouble], now: Time) -> Vec<Event> {
    let mut by_cause: BTreeMap<Cause, Vec<&Trouble>> = BTreeMap::new();
    for trouble in troubles {
        let urgent = Some(trouble.cause).filter(|cause| cause.is_credential_wide() && trouble.alarm != Some(*cause));
        for cause in trouble.alarm.into_iter().chain(urgent) {
            by_cause.entry(cause).or_default().push(trouble);
        }
    }
    let event = |(cause, hit): (Cause, Vec<&Trouble>)| {
        let projects: BTreeMap<_, _> =
            hit.iter().filter_map(|t| t.project.as_ref()).map(|p| ((&p.name, &p.id), p)).collect();
        let organization = hit.iter().find_map(|trouble| trouble.organization.clone());
        let first = hit.iter().find(|trouble| trouble.kind == Kind::Discovery).or(hit.first())?;
        let place = match (projects.is_empty(), &organization) {
            (false, _) => text::list(projects.values().map(|project| &project.name), 3),
            (true, Some(org)) => format!("{} of organization {}", first.kind.label(), org.name),
            (true, None) => format!("the projects of credential {credential}"),
        };
        let summary = format!("The audit cannot read {place}: {}", first.reason);
        let data = Data {
            organization,
            affected_projects: Some(projects.into_values().cloned().collect()),
            condition: Some(format!("audit:{credential}:{cause}")),
            detail: Some(first.reason.clone()),
            ..Data::default()
        };
        Some(Event::new(EventType::AuditFailing, Severity::Warning, &summary, data, now))
    };
    by_cause.into_iter().filter_map(event).collect()
}

pub fn recovered(failing: Event, now: Time) -> Event {
    let place = failing.data.organization.as_ref().map_or("Atlas", |org| &org.name);
    let summary = format!(
        "The audit of {place} recovered, {} after it was reported failing",
        text::span(now - failing.timestamp)
    );
    Event::new(EventType::AuditRecovered, Severity::Info, &summary, failing.data, now)
}

pub fn credential_expiring(org: &Named, secret: &OwnSecret, now: Time) -> Option<Once> {
    let window = nearest_window(secret.expires_at, &SECRET_WARNINGS, now)?;
    let summary = format!(
        "The audit's own secret (service account {}) expires in {}; create a new one in Atlas and replace it",
        secret.account.name,
        text::span(secret.expires_at - now)
    );
    let data = Data {
        principal: Some(secret.account.clone()),
        expires_at: Some(secret.expires_at),
        ..super::projects::about(org, None)
    };
    Some(Once {
        key: format!("secret:{}:{}:{}", secret.account.id, secret.expires_at.timestamp(), window.num_days()),
        event: Event::new(EventType::CredentialExpiring, Severity::Warning, &summary, data, now),
    })
}
