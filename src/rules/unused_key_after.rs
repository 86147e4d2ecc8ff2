//! Every API key was used lately. Only its access list shows that, so a key without one is not judged.

use crate::model::{ListingKind, PrincipalKind, ScopeSnapshot, Source, Subject, text};
use chrono::TimeDelta;

use super::credentials::{self, Credential, CredentialRule, Judgement, NOT_READ_YET};
use super::{Advice, Check, Definition, Inspection, Key, RuleContext};

#[derive(Clone, Debug, PartialEq)]
pub struct UnusedKeyAfter(pub TimeDelta);

impl Definition for UnusedKeyAfter {
    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok(key.span()?.map(Self))
    }

    fn recommended() -> Option<Self> {
        Some(Self(TimeDelta::days(90)))
    }

    fn advice(_: &Subject) -> Advice {
        Advice {
            title: "API keys that nothing uses",
            why: "A key never expires, so an unused one still works for whoever has a copy.",
            fix: "Delete the key.",
            controls: [&["CC6.2"], &["A.5.18"], &["7.2.5"]],
        }
    }
}

impl CredentialRule for UnusedKeyAfter {
    fn judge(&self, _: &RuleContext, credential: &Credential) -> Judgement {
        if credential.kind != PrincipalKind::ApiKey {
            return Judgement::Passed;
        }
        let Some((list, read)) = credential.access_list else { return NOT_READ_YET };
        let (since, how) = match (read.last_used, list.detail().created) {
            (Some(used), _) => (used, "has not been used since"),
            (None, Some(created)) => (created, "shows no use since its access list was made on"),
            (None, None) => return Judgement::Unknown("without an access list, Atlas keeps no last use"),
        };
        // The list may have been read some polls ago, and says nothing of the time since.
        if read.at - since > self.0 {
            Judgement::Broken { why: format!("{how} {}", since.format("%F")), also_depends_on: None }
        } else {
            Judgement::Passed
        }
    }
}

impl Check for UnusedKeyAfter {
    fn limit(&self) -> String {
        text::span(self.0)
    }

    fn main_source(&self) -> Option<Source> {
        Some(Source::CredentialAccessLists)
    }

    fn depends_on(&self, kind: ListingKind) -> bool {
        matches!(kind, ListingKind::OrgApiKeys | ListingKind::ProjectApiKeys | ListingKind::KeyAccessLists)
    }

    fn in_project(&self, inspection: &mut Inspection, project: &ScopeSnapshot) {
        credentials::in_project(self, inspection, project);
    }

    fn in_organization(&self, inspection: &mut Inspection) {
        credentials::in_organization(self, inspection);
    }
}
