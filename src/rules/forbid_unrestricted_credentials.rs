//! No privileged key or service account works from anywhere.

use super::Policy;
use super::credentials::{self, Credential, CredentialRule, Judgement, NOT_READ_YET};
use super::{Advice, Check, Definition, Inspection, Key, RuleContext};
use crate::model::{ListingKind, ScopeSnapshot, Source, Subject};
use crate::sources::network_access;
use crate::sources::org_settings::API_ACCESS_LIST_REQUIRED;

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

impl CredentialRule for ForbidUnrestrictedCredentials {
    fn judge(&self, context: &RuleContext, credential: &Credential) -> Judgement {
        if !credential.is_privileged {
            return Judgement::Passed;
        }
        let Some((list, read)) = credential.access_list else { return NOT_READ_YET };

        let mut also_depends_on = None;
        let why = if let Some(block) = list.networks().iter().find(|block| network_access::is_open(block)) {
            format!("{block} is on its access list")
        } else if list.networks().is_empty() {
            match context
                .org
                .entries_of(ListingKind::OrgSettings)
                .find(|setting| setting.name == API_ACCESS_LIST_REQUIRED)
            {
                None => return Judgement::Unknown("it is not known whether the organization requires an access list"),
                // A credential with an empty list then works from nowhere.
                Some(is_required) if is_required.value() == true => return Judgement::Passed,
                Some(_) => also_depends_on = Some(ListingKind::OrgSettings),
            }
            "its access list is empty".to_owned()
        } else {
            return Judgement::Passed;
        };

        // Only some lists are read in each poll, and an alert must not rest on an old one.
        if read.began < context.began {
            return NOT_READ_YET;
        }
        Judgement::Broken { why: format!("is privileged and works from anywhere: {why}"), also_depends_on }
    }
}

impl Check for ForbidUnrestrictedCredentials {
    fn settings(&self, policy: &Policy, _: &Subject) -> String {
        format!("{:?}", policy.privileged_roles)
    }

    fn main_source(&self) -> Option<Source> {
        Some(Source::CredentialAccessLists)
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
