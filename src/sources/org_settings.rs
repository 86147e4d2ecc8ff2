//! An organization's settings, with one entry for each setting.

use serde_json::{Map, Value};

use super::Spec;
use super::wire::{self, Page};
use crate::model::Effect::Set;
use crate::model::{Detail, Entry, Listing, ScopeId, Severity, Switch};

pub const MFA: &str = "multiFactorAuthRequired";
pub const API_ACCESS_LIST_REQUIRED: &str = "apiAccessListRequired";
const RESTRICT_STAFF: &str = "restrictEmployeeAccess";

/// The settings that protect the organization while they are on, each with the words that an alert uses for it.
const PROTECTIONS: [(&str, &str); 3] = [
    (MFA, "Required multi-factor authentication"),
    (API_ACCESS_LIST_REQUIRED, "The required IP access list for the API"),
    (RESTRICT_STAFF, "The block on access by MongoDB's staff"),
];

const SECURITY_CONTACT: &str = "securityContact";
const OPERATIONS_CONTACT: &str = "operationsContact";
const SECRET_VALIDITY: &str = "maxServiceAccountSecretValidityInHours";

/// The settings for which appearing or vanishing is a change. Atlas adds and drops the others by itself, so for those
/// only a new value is a change.
pub const MAY_BE_UNSET: [&str; 3] = [SECURITY_CONTACT, OPERATIONS_CONTACT, SECRET_VALIDITY];

/// Earlier versions did not store this setting, so its entry appearing must not be a change. It therefore has an entry
/// even while it is unset, and setting it changes that entry's value.
const SESSION_TIMEOUTS: &str = "customSessionTimeouts";

const MAX_REPLY_BYTES: usize = 64 * 1024;

pub const SPEC: Spec = Spec {
    resource: "settings",
    is_paged: false,
    parse,
    has_low_rate_limit: true,
    on_org_feed: &[&[
        ("ORG_TWO_FACTOR_AUTH_OPTIONAL", Set(MFA, Switch::Off)),
        ("ORG_TWO_FACTOR_AUTH_REQUIRED", Set(MFA, Switch::On)),
        ("ORG_PUBLIC_API_ACCESS_LIST_NOT_REQUIRED", Set(API_ACCESS_LIST_REQUIRED, Switch::Off)),
        ("ORG_PUBLIC_API_ACCESS_LIST_REQUIRED", Set(API_ACCESS_LIST_REQUIRED, Switch::On)),
        ("ORG_EMPLOYEE_ACCESS_UNRESTRICTED", Set(RESTRICT_STAFF, Switch::Off)),
        ("ORG_EMPLOYEE_ACCESS_RESTRICTED", Set(RESTRICT_STAFF, Switch::On)),
        ("SECURITY_CONTACT_MODIFIED", Set(SECURITY_CONTACT, Switch::Other)),
        ("OPERATIONS_CONTACT_MODIFIED", Set(OPERATIONS_CONTACT, Switch::Other)),
        ("ORG_SERVICE_ACCOUNT_MAX_SECRET_VALIDITY_EDITED", Set(SECRET_VALIDITY, Switch::Other)),
        ("CUSTOM_SESSION_TIMEOUT_MODIFIED", Set(SESSION_TIMEOUTS, Switch::Other)),
    ]],
    ..Spec::ORG
};

fn parse(body: &[u8], _: &ScopeId, listing: &mut Listing) -> wire::Result<Page> {
    if body.len() > MAX_REPLY_BYTES {
        return Err("it is too large for a list of settings".to_owned());
    }
    let mut settings: Map<String, Value> = wire::parse(body, b'{')?;
    // Otherwise any JSON object would read as every protection being off.
    if !PROTECTIONS.iter().any(|(name, _)| settings.contains_key(*name)) {
        return Err("it holds none of the settings".to_owned());
    }

    settings.retain(|name, value| !value.is_null() && name != "links");
    settings.entry(SESSION_TIMEOUTS).or_insert(Value::Null);
    for (name, mut value) in settings {
        // Values are compared as text, so the order of an object's keys must not matter.
        value.sort_all_objects();
        let detail = Detail { value: Some(value.to_string()), ..Detail::default() };
        listing.entries.push(Entry::new(&name, &name).with(detail));
    }
    Ok(Page::default())
}

/// Returns the words for a setting, if it is one of the protections.
pub fn protection(name: &str) -> Option<&'static str> {
    let (_, label) = PROTECTIONS.iter().find(|(protection, _)| *protection == name)?;
    Some(label)
}

/// Returns the severity and the wording of a change to a setting.
pub fn describe(name: &str, switch: Switch) -> (Severity, String) {
    match (protection(name), switch) {
        (Some(label), Switch::On) => (Severity::Info, format!("{label} was switched on")),
        (Some(label), Switch::Off) => (Severity::Critical, format!("{label} was switched off")),
        (Some(_), Switch::Other) | (None, _) => (Severity::Warning, format!("The setting {name} was changed")),
    }
}
