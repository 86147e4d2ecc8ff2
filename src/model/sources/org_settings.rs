//! An organization's settings, as one entry for each.

use serde_json::{Map, Value};

use super::wire::{self, Page};
use super::{Changed, Spec};
use crate::model::Effect::Security;
use crate::model::Severity::{Critical, Info, Warning};
use crate::model::{Data, Detail, Entry, Event, EventType, Listing, ScopeId, Setting};

const MFA: &str = "multiFactorAuthRequired";
const API_LIST: &str = "apiAccessListRequired";
const NO_STAFF: &str = "restrictEmployeeAccess";
const PROTECTIONS: [(&str, &str); 3] = [
    (MFA, "Required multi-factor authentication"),
    (API_LIST, "The required IP access list for the API"),
    (NO_STAFF, "The block on access by MongoDB's staff"),
];
/// Atlas adds and drops other settings by itself, so for those only a new value is a change.
const MAY_BE_UNSET: [&str; 2] = ["securityContact", "maxServiceAccountSecretValidityInHours"];

pub const SPEC: Spec = Spec {
    resource: "settings",
    is_paged: false,
    parse,
    is_scarce: true,
    tell: Some(tell),
    feed: &[
        ("ORG_TWO_FACTOR_AUTH_OPTIONAL", Security(Critical, Some(MFA))),
        ("ORG_TWO_FACTOR_AUTH_REQUIRED", Security(Info, Some(MFA))),
        ("ORG_PUBLIC_API_ACCESS_LIST_NOT_REQUIRED", Security(Critical, Some(API_LIST))),
        ("ORG_PUBLIC_API_ACCESS_LIST_REQUIRED", Security(Info, Some(API_LIST))),
        ("ORG_EMPLOYEE_ACCESS_UNRESTRICTED", Security(Critical, Some(NO_STAFF))),
        ("ORG_EMPLOYEE_ACCESS_RESTRICTED", Security(Info, Some(NO_STAFF))),
        ("ORG_SETTINGS_UPDATED", Security(Warning, None)),
    ],
    ..Spec::ORG
};

fn parse(body: &[u8], _: &ScopeId, listing: &mut Listing) -> wire::Result<Page> {
    if body.len() > 64 << 10 {
        return Err("it is too large for a list of settings".to_owned());
    }
    let settings: Map<String, Value> = wire::parse(body, b'{')?;
    // Otherwise any JSON object would read as every protection being off.
    if !PROTECTIONS.iter().any(|(name, _)| settings.contains_key(*name)) {
        return Err("it holds none of the settings".to_owned());
    }
    let single = settings.iter().filter(|(_, value)| value.is_boolean() || value.is_number() || value.is_string());
    let detail = |value: &Value| Detail { value: Some(value.to_string()), ..Detail::default() };
    listing.entries.extend(single.map(|(name, value)| Entry::new(name, name).with(detail(value))));
    Ok(Page::default())
}

fn tell(Changed { before, after, data, now, .. }: &Changed) -> Option<Event> {
    let (name, place) = (after.or(*before)?.name.clone(), data.place());
    if (before.is_none() || after.is_none()) && !MAY_BE_UNSET.contains(&name.as_str()) {
        return None;
    }
    let [before, after] = [before, after].map(|entry| entry.map(Entry::value).unwrap_or_default());
    let shown = |value: &Value| if value.is_null() { "not set".to_owned() } else { value.to_string() };
    let (severity, summary) = match PROTECTIONS.iter().find(|(known, _)| *known == name) {
        Some((_, words)) if after == true => (Info, format!("{words} was switched on in {place}")),
        Some((_, words)) => (Critical, format!("{words} was switched off in {place}")),
        None => (Warning, format!("The setting {name} of {place} went from {} to {}", shown(&before), shown(&after))),
    };
    let data = Data { setting: Some(Setting { name, before, after }), ..data.clone() };
    Some(Event::new(EventType::SettingChanged, severity, &summary, data, *now))
}
