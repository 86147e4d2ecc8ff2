//! No privileged key or service account works from anywhere.

use super::check::{Advice, Check, Definition, Inspection, Key, RuleContext};
use super::credentials::{self, AboutCredentials, Credential, NOT_READ_YET, Opinion};
use crate::model::{ListingKind, ScopeSnapshot, Subject};
use crate::sources::network_access;
use crate::sources::org_settings::API_LIST;

#[derive(Clone, Debug, PartialEq)]
pub struct ForbidUnrestrictedCredentials;

impl Definition for ForbidUnrestrictedCredentials {
    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok((key.flag()? == Some(true)).then_some(Self))
    }

    fn recommended() -> Option<Self> {
        Some(Self)
    }

    fn advice(_: &Subject) -> Advice {
        Advice {
            title: "Privileged credentials that work from anywhere",
            why: "Whoever finds the secret in a repository or a log can use it at once, and no second factor \
                  stands in the way.",
            fix: "Put the addresses that it is used from on its API access list, and take off any wide range. Or \
                  give it a narrower role.",
            controls: [&["CC6.1", "CC6.6"], &["A.8.2", "A.8.20"], &["7.2.5"]],
        }
    }
}

impl AboutCredentials for ForbidUnrestrictedCredentials {
    fn opinion(&self, scene: &RuleContext, credential: &Credential) -> Opinion {
        let (list, read) = match credential.list {
            _ if !credential.is_privileged => return Opinion::Fine,
            None => return NOT_READ_YET,
            Some(list) => list,
        };
        let setting = scene.org.of(ListingKind::OrgSettings).iter().find(|stored| stored.entry.name == API_LIST);
        let (why, also_rests_on) = match (list.networks().iter().find(|block| network_access::is_open(block)), setting)
        {
            (Some(block), _) => (format!("{block} is on its access list"), None),
            _ if !list.networks().is_empty() => return Opinion::Fine,
            (None, None) => {
                return Opinion::Unknown("it is not known whether the organization requires an access list");
            }
            // It then works from nowhere.
            (None, Some(setting)) if setting.entry.value() == true => return Opinion::Fine,
            (None, Some(_)) => ("its access list is empty".to_owned(), Some(ListingKind::OrgSettings)),
        };
        if read.began < scene.began {
            NOT_READ_YET
        } else {
            Opinion::Objection { why: format!("is privileged and works from anywhere: {why}"), also_rests_on }
        }
    }
}

impl Check for ForbidUnrestrictedCredentials {
    fn limit(&self) -> String {
        String::new()
    }

    fn depends_on(&self, kind: ListingKind) -> bool {
        credentials::depends_on(kind) || kind == ListingKind::OrgSettings
    }

    fn in_project(&self, inspection: &mut Inspection, project: &ScopeSnapshot) {
        credentials::in_project(self, inspection, project);
    }

    fn in_organization(&self, inspection: &mut Inspection) {
        credentials::in_organization(self, inspection);
    }
}
