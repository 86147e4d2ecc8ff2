//! The policy's rules. A rule is one file here, and one row of the table below.

pub mod allowed_domains;
mod check;
pub mod dormant_after;
pub mod forbid_open_network;
pub mod max_owners;
mod people;
pub mod required_settings;
pub mod roster;
pub mod unused_secret_after;

pub use check::{Check, Definition, Finding, Findings, Inspection, Key, Scene, Sighting};
use serde::{Deserialize, Serialize};

macro_rules! rules {
    ($($rule:ident = $key:ident,)+) => {


        /// The names are config keys, and are stored.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, strum::EnumIter, Serialize, Deserialize)]
        #[strum(serialize_all = "snake_case")]
        #[serde(rename_all = "snake_case")]
        pub enum Rule { $($rule,)+ }

        /// The rules that are on, each with its limit.
        #[derive(Clone, Debug, Default, PartialEq)]
        pub struct Rules { $(pub $key: Option<$key::$rule>,)+ }

        impl Rules {
            /// Their keys in `[policy]`.
            pub fn keys() -> Vec<&'static str> {
                let all = [$((stringify!($key), $key::$rule::HAS_OWN_TABLE),)+];
                all.into_iter().filter(|(_, has_own_table)| !has_own_table).map(|(key, _)| key).collect()
            }

            pub fn read<K: Key>(key: impl Fn(&'static str) -> K) -> Result<Self, K::Error> {
                Ok(Self { $($key: $key::$rule::read(&key(stringify!($key)))?,)+ })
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
}

impl Rules {
    pub fn get(&self, rule: Rule) -> Option<&dyn Check> {
        self.iter().find(|(own, _)| *own == rule).map(|(_, check)| check)
    }
}
