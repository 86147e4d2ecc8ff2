//! The policy's rules. A rule is one file here, and one row of the table below.

pub mod allowed_domains;
mod assessment;
mod check;
mod credentials;
pub mod dormant_after;
pub mod forbid_open_network;
pub mod forbid_personal_email;
pub mod forbid_staff_access;
pub mod forbid_unrestricted_credentials;
pub mod max_org_owners;
pub mod max_owners;
mod owner;
mod people;
mod policy;
pub mod required_settings;
pub mod review_every;
pub mod roster;
mod states;
pub mod terraform;
pub mod unused_key_after;
pub mod unused_secret_after;

pub use assessment::{Assessment, Depth, PolicyReport};
use check::Definition;
pub use check::{Advice, Check, Finding, Findings, Key, Occurrence, Reviews, RuleContext};
pub use owner::Owner;
pub use policy::{Exception, Policy};
pub use states::{States, Surroundings, privileged_teams};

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
            /// Their keys in `[policy]`.
            pub fn keys() -> Vec<&'static str> {
                let all = [$((stringify!($key), $key::$rule::HAS_OWN_TABLE),)+];
                all.into_iter().filter(|(_, has_own_table)| !has_own_table).map(|(key, _)| key).collect()
            }

            /// Those that the config names, and then the same with the preset's in the place of any that it leaves out.
            pub fn read<K: Key>(key: impl Fn(&'static str) -> K) -> Result<[Self; 2], K::Error> {
                let own = Self { $($key: $key::$rule::read(&key(stringify!($key)))?,)+ };
                let with_preset = Self {
                    $($key: own.$key.clone().or_else(|| $key::$rule::recommended().filter(|_| !key(stringify!($key)).is_set())),)+
                };
                Ok([own, with_preset].map(Self::without_overlap))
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
    /// A list of allowed domains says more than the list of personal ones.
    fn without_overlap(self) -> Self {
        Self { forbid_personal_email: self.forbid_personal_email.filter(|_| self.allowed_domains.is_none()), ..self }
    }

    pub fn get(&self, rule: Rule) -> Option<&dyn Check> {
        self.iter().find(|(own, _)| *own == rule).map(|(_, check)| check)
    }
}
