//! The names of the policy's rules. The module `rules` has what they check.

use serde::{Deserialize, Serialize};

/// The names are config keys and are stored, so they never change.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    strum::Display,
    strum::EnumIter,
    strum::EnumString,
    Serialize,
    Deserialize,
)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Rule {
    AllowedDomains,
    MaxOwners,
    DormantAfter,
    RequiredSettings,
    ForbidOpenNetwork,
    UnusedSecretAfter,
    Roster,
    ForbidPersonalEmail,
    MaxOrgOwners,
    ForbidUnrestrictedCredentials,
    UnusedKeyAfter,
    ForbidStaffAccess,
    ReviewEvery,
    Terraform,
}
