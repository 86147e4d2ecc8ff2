//! An organization's settings, as one entry for each.

use serde_json::{Map, Value};

use super::Spec;
use super::wire::{self, Page};
use crate::model::Effect::Set;
use crate::model::Severity::{Critical, Info, Warning};
use crate::model::{Detail, Entry, Listing, ScopeId, Severity, Switch};

pub const MFA: &str = "multiFactorAuthRequired";
pub const API_LIST: &str = "apiAccessListRequired";
const NO_STAFF: &str = "restrictEmployeeAccess";
const PROTECTIONS: [(&str, &str); 3] = [
    (MFA, "Required multi-factor authentication"),
    (API_LIST, "The required IP access list for the API"),
    (NO_STAFF, "The block on access by MongoDB's staff"),
];
const SECURITY_CONTACT: &str = "securityContact";
const OPERATIONS_CONTACT: &str = "operationsContact";
const SECRET_VALIDITY: &str = "maxServiceAccountSecretValidityInHours";
/// Atlas adds and drops other settings by itself, so for those only a new value is a change.
pub const MAY_BE_UNSET: [&str; 3] = [SECURITY_CONTACT, OPERATIONS_CONTACT, SECRET_VALIDITY];
/// Earlier versions did not store it. So it has an entry even while it is unset, and gaining that entry is no change.
const SESSION_TIMEOUTS: &str = "customSessionTimeouts";

pub const SPEC: Spec = Spec {
    resource: "settings",
    is_paged: false,
    parse,
    has_low_rate_limit: true,
    on_org_feed: &[&[
        ("ORG_TWO_FACTOR_AUTH_OPTIONAL", Set(MFA, Switch::Off)),
        ("ORG_TWO_FACTOR_AUTH_REQUIRED", Set(MFA, Switch::On)),
        ("ORG_PUBLIC_API_ACCESS_LIST_NOT_REQUIRED", Set(API_LIST, Switch::Off)),
        ("ORG_PUBLIC_API_ACCESS_LIST_REQUIRED", Set(API_LIST, Switch::On)),
        ("ORG_EMPLOYEE_ACCESS_UNRESTRICTED", Set(NO_STAFF, Switch::Off)),
        ("ORG_EMPLOYEE_ACCESS_RESTRICTED", Set(NO_STAFF, Switch::On)),
        ("SECURITY_CONTACT_MODIFIED", Set(SECURITY_CONTACT, Switch::Other)),
        ("OPERATIONS_CONTACT_MODIFIED", Set(OPERATIONS_CONTACT, Switch::Other)),
        ("ORG_SERVICE_ACCOUNT_MAX_SECRET_VALIDITY_EDITED", Set(SECRET_VALIDITY, Switch::Other)),
        ("CUSTOM_SESSION_TIMEOUT_MODIFIED", Set(SESSION_TIMEOUTS, Switch::Other)),
    ]],
    ..Spec::ORG
};

fn parse(body: &[u8], _: &ScopeId, listing: &mut Listing) -> wire::Result<Page> {
    if body.len() > 64 << 10 {
        return Err("it is too large for a list of settings".to_owned());
    }
    let mut settings: Map<String, Value> = wire::parse(body, b'{')?;
    // Otherwise any JSON object would read as every protection being off.
    if !PROTECTIONS.iter().any(|(name, _)| settings.contains_key(*name)) {
        return Err("it holds none of the settings".to_owned());
    }
    settings.retain(|name, value| !value.is_null() && name != "links");
    settings.entry(SESSION_TIMEOUTS).or_insert(Value::Null);
    settings.values_mut().for_each(Value::sort_all_objects);
    let detail = |value: &Value| Detail { value: Some(value.to_string()), ..Detail::default() };
    listing.entries.extend(settings.iter().map(|(name, value)| Entry::new(name, name).with(detail(value))));
    Ok(Page::default())
}

/// What a setting is called in the console, if it is a protection.
pub fn protection(name: &str) -> Option<&'static str> {
    PROTECTIONS.iter().find(|(known, _)| *known == name).map(|(_, words)| *words)
}

pub fn describe(name: &str, switch: Switch) -> (Severity, String) {
    match (protection(name), switch) {
        (Some(words), Switch::On) => (Info, format!("{words} was switched on")),
        (Some(words), Switch::Off) => (Critical, format!("{words} was switched off")),
        _ => (Warning, format!("The setting {name} was changed")),
    }
}
