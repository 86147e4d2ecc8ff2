//! What the audit keeps track of outside any organization.
//!
//! The database files these among the listings of an organization whose id is empty. This module is the only place
//! that converts to and from that encoding.

use std::collections::BTreeMap;
use std::fmt;

use super::{Cause, Failure, ListingId, ListingKind, Rule, ScopeId};

/// The NAME of an `[organizations.NAME]` table.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CredentialName(pub String);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EmailAddress(pub String);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReviewId(pub String);

/// A table of the config that rules need in addition to Atlas. In an alarm, its name takes the place of a credential's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, strum::EnumString)]
pub enum RuleInput {
    #[strum(serialize = "[roster]")]
    Roster,
    #[strum(serialize = "[terraform]")]
    Terraform,
    #[strum(serialize = "[policy]")]
    Policy,
}

impl RuleInput {
    pub fn listing_kind(self) -> ListingKind {
        match self {
            Self::Roster => ListingKind::Roster,
            Self::Terraform => ListingKind::Terraform,
            Self::Policy => ListingKind::Policy,
        }
    }

    /// The input as part of a sentence.
    pub fn describe(self) -> &'static str {
        match self {
            Self::Roster => "the roster",
            Self::Terraform => "Terraform's states",
            Self::Policy => "what its rules need",
        }
    }

    /// The result of reading it. `problem` says why it cannot be used.
    pub fn result(self, problem: Option<String>) -> UnplacedResult {
        let cause = match self {
            Self::Roster => Cause::Roster,
            Self::Terraform => Cause::Terraform,
            Self::Policy => Cause::Policy,
        };
        UnplacedResult { reader: self.to_string(), failure: problem.map(|reason| Failure::new(cause, reason)) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Unplaced {
    /// The search for a credential's projects.
    Discovery(CredentialName),
    /// A project id in the config that Atlas has never resolved, so its organization is unknown.
    Project(ScopeId),
    Input(RuleInput),
    /// A person with access whose row in the roster was not understood.
    RosterRow(EmailAddress),
    /// A rule that is switched on and cannot be judged.
    Rule(Rule),
    /// The decisions of a signed review.
    Review(ReviewId),
}

impl Unplaced {
    /// The organization under which all of these are stored.
    pub const ORG: ScopeId = ScopeId(String::new());

    /// The listing that it is stored as.
    pub fn listing(&self) -> ListingId {
        let (key, kind) = match self {
            Self::Discovery(name) => (name.0.clone(), ListingKind::Discovery),
            Self::Project(id) => (id.0.clone(), ListingKind::Project),
            Self::Input(input) => (input.to_string(), input.listing_kind()),
            Self::RosterRow(address) => (address.0.clone(), ListingKind::Roster),
            Self::Rule(rule) => (rule.to_string(), ListingKind::Policy),
            Self::Review(id) => (id.0.clone(), ListingKind::Review),
        };
        (ScopeId(key), kind)
    }

    /// The reverse of `listing`, for a listing of `Unplaced::ORG`.
    pub fn from_listing(key: &ScopeId, kind: ListingKind) -> Self {
        let text = key.0.clone();
        match (kind, text.parse::<RuleInput>()) {
            (ListingKind::Discovery, _) => Self::Discovery(CredentialName(text)),
            (ListingKind::Policy, _) => text.parse().map_or(Self::Input(RuleInput::Policy), Self::Rule),
            (ListingKind::Review, _) => Self::Review(ReviewId(text)),
            (ListingKind::Roster | ListingKind::Terraform, Ok(input)) => Self::Input(input),
            (ListingKind::Roster, Err(_)) => Self::RosterRow(EmailAddress(text)),
            _ => Self::Project(key.clone()),
        }
    }
}

/// What to call it in a message.
impl fmt::Display for Unplaced {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Discovery(CredentialName(name)) => write!(f, "credential {name}"),
            Self::Project(id) => id.fmt(f),
            Self::Input(input) => input.fmt(f),
            Self::Rule(rule) => write!(f, "the rule {rule}"),
            Self::RosterRow(EmailAddress(text)) | Self::Review(ReviewId(text)) => f.write_str(text),
        }
    }
}

/// How one poll's attempt to read something unplaced went.
#[derive(Clone, Debug)]
pub struct UnplacedResult {
    /// The config table that asked for it: a credential's name, or an input file's table.
    pub reader: String,
    pub failure: Option<Failure>,
}

pub type UnplacedResults = BTreeMap<Unplaced, UnplacedResult>;
