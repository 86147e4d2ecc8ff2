//! The policy's rules. A rule is one file here, one row of the table below, and a variant of `model::Rule`.

pub mod allowed_domains;
mod assessment;
mod context;
mod credentials;
mod definition;
pub mod dormant_after;
mod findings;
pub mod forbid_open_network;
pub mod forbid_personal_email;
pub mod forbid_staff_access;
pub mod forbid_unrestricted_credentials;
mod inspection;
mod limits;
pub mod max_org_owners;
pub mod max_owners;
mod owner;
mod people;
mod policy;
mod report;
pub mod required_settings;
pub mod review_every;
pub mod roster;
mod states;
pub mod terraform;
pub mod unused_key_after;
pub mod unused_secret_after;

pub use assessment::{Assessment, Depth};
pub use context::{Reviews, RuleContext};
use definition::Definition;
pub use definition::{Advice, Check, Key};
use findings::Description;
pub use findings::{Finding, Findings, Obstruction, Occurrence};
use inspection::{Case, Inspection, Place};
pub use limits::{Limit, LimitEffect};
pub use owner::Owner;
pub use policy::{Exception, Policy};
pub use report::PolicyReport;
pub use states::{OrgContext, States, privileged_teams};

use crate::model::{Rule, Subject};

macro_rules! rules {
    ($($rule:ident = $key:ident,)+) => {
        /// What to tell people about one violation of a rule.
        pub fn advice(rule: Rule, subject: &Subject) -> Advice {
            match rule { $(Rule::$rule => $key::$rule::advice(subject),)+ }
        }

        /// The rules that are on, each with its limit.
        #[derive(Clone, Debug, Default, PartialEq)]
        pub struct Rules { $(pub $key: Option<$key::$rule>,)+ }

        impl Rules {
            /// The keys that switch rules on in `[policy]`.
            pub fn keys() -> Vec<&'static str> {
                let mut keys = Vec::new();
                $(if !$key::$rule::HAS_OWN_TABLE {
                    keys.push(stringify!($key));
                })+
                keys
            }

            /// Returns the rules that the config names, and then the same with the preset's rules for any key that
            /// the config leaves out.
            pub fn read<K: Key>(key: impl Fn(&'static str) -> K) -> Result<[Self; 2], K::Error> {
                let named = Self { $($key: $key::$rule::read(&key(stringify!($key)))?,)+ };
                let mut with_preset = named.clone();
                $(if named.$key.is_none() && !key(stringify!($key)).is_set() {
                    with_preset.$key = $key::$rule::recommended();
                })+
                Ok([named, with_preset].map(Self::without_overlap))
            }

            pub fn iter(&self) -> impl Iterator<Item = (Rule, &dyn Check)> {
                [$(self.$key.as_ref().map(|check| (Rule::$rule, check as &dyn Check)),)+].into_iter().flatten()
            }
        }
    };
}

rules! {
    AllowedDomains = allowed_domains,
    MaxOwners = max_owners,
    DormantAfter = dormant_after,
    RequiredSettings = required_settings,
    ForbidOpenNetwork = forbid_open_network,
    UnusedSecretAfter = unused_secret_after,
    Roster = roster,
    ForbidPersonalEmail = forbid_personal_email,
    MaxOrgOwners = max_org_owners,
    ForbidUnrestrictedCredentials = forbid_unrestricted_credentials,
    UnusedKeyAfter = unused_key_after,
    ForbidStaffAccess = forbid_staff_access,
    ReviewEvery = review_every,
    Terraform = terraform,
}

impl Rules {
    /// `allowed_domains` already covers personal addresses, so the rule about those would only repeat it.
    fn without_overlap(mut self) -> Self {
        if self.allowed_domains.is_some() {
            self.forbid_personal_email = None;
        }
        self
    }

    pub fn get(&self, wanted: Rule) -> Option<&dyn Check> {
        self.iter().find(|(rule, _)| *rule == wanted).map(|(_, check)| check)
    }
}
