//! Every secret of a service account has been used lately, or is new.

use crate::model::{Entry, ListingId, ListingKind, Named, PrincipalKind, Roles, ScopeSnapshot, Source, Subject, text};
use chrono::TimeDelta;

use super::{Advice, Case, Check, Definition, Description, Inspection, Key};

#[derive(Clone, Debug, PartialEq)]
pub struct UnusedSecretAfter(pub TimeDelta);

impl Definition for UnusedSecretAfter {
    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok(key.span()?.map(Self))
    }

    fn recommended() -> Option<Self> {
        Some(Self(TimeDelta::days(90)))
    }

    fn advice(_: &Subject) -> Advice {
        Advice {
            title: "Service-account secrets that nothing uses",
            why: "An unused secret still works for whoever has a copy.",
            fix: "Delete the secret, or the account if it has no other.",
            controls: [&["CC6.1"], &["A.5.17"], &["7.2.5", "8.6.3"]],
        }
    }
}

impl Check for UnusedSecretAfter {
    fn limit(&self) -> String {
        text::span(self.0)
    }

    fn main_source(&self) -> Option<Source> {
        Some(Source::ServiceAccounts)
    }

    fn depends_on(&self, kind: ListingKind) -> bool {
        kind.principal() == Some(PrincipalKind::ServiceAccount)
    }

    fn in_project(&self, inspection: &mut Inspection, project: &ScopeSnapshot) {
        let context = inspection.context;
        for in_project in project.entries_of(ListingKind::ProjectServiceAccounts) {
            let mut basis = vec![context.listing(ListingKind::ProjectServiceAccounts, project)];
            let mut account = in_project;
            // Where the organization lists the account too, its listing has the fresher record of the secrets.
            let mut org_accounts = context.org.entries_of(ListingKind::OrgServiceAccounts);
            if let Some(in_org) = org_accounts.find(|in_org| in_org.id == in_project.id) {
                account = in_org;
                basis.push(context.org_listing(ListingKind::OrgServiceAccounts));
            }
            self.check(inspection, account, &in_project.roles, Some(&project.scope), &basis);
        }
    }

    fn in_organization(&self, inspection: &mut Inspection) {
        let context = inspection.context;
        let basis = [context.org_listing(ListingKind::OrgServiceAccounts)];
        for account in context.org.entries_of(ListingKind::OrgServiceAccounts) {
            self.check(inspection, account, &account.roles, None, &basis);
        }
    }
}

impl UnusedSecretAfter {
    /// Checks each secret of an account that has `roles` in a project, or in the organization itself.
    fn check(
        &self,
        inspection: &mut Inspection,
        account: &Entry,
        roles: &Roles,
        project: Option<&Named>,
        basis: &[ListingId],
    ) {
        let context = inspection.context;
        for secret in account.secrets() {
            let key = secret.key(&account.id);
            let last_used = context.last_used.get(&key).copied();
            let Some(idle_since) = last_used.or(secret.created_at) else { continue };
            let has_expired = secret.expires_at.is_some_and(|expiry| expiry <= context.now);
            if has_expired || context.now - idle_since <= self.0 {
                continue;
            }

            let describe = || {
                let principal = account.principal(PrincipalKind::ServiceAccount);
                let usage = if last_used.is_some() {
                    "has not been used since"
                } else {
                    "has never been used, and was made on"
                };
                let summary = format!("{} has a secret that {usage} {}", principal.label(), idle_since.format("%F"));
                let subject =
                    Subject::Secret { account: principal, id: Some(secret.id.clone()), expires_at: secret.expires_at };
                Description::wherever_it_occurs(summary, subject)
            };
            if let Some(finding) = inspection.report(&key, Case::of(account, project), basis.to_vec(), describe)
                && context.policy.any_privileged(roles)
            {
                finding.mark_privileged(context.policy);
            }
        }
    }
}
