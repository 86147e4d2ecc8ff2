//! Every service-account secret was used, or else made, lately.

use chrono::TimeDelta;

use super::check::{Advice, Case, Check, Definition, Description, Inspection, Key};
use crate::model::{Entry, ListingId, ListingKind, Named, PrincipalKind, ScopeSnapshot, Subject, text};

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

    fn depends_on(&self, kind: ListingKind) -> bool {
        kind.principal() == Some(PrincipalKind::ServiceAccount)
    }

    fn in_project(&self, inspection: &mut Inspection, project: &ScopeSnapshot) {
        let scene = inspection.scene;
        for own in project.of(ListingKind::ProjectServiceAccounts) {
            // Where the organization lists the account too, that is the fresher word on its secrets.
            let in_org = scene.org.of(ListingKind::OrgServiceAccounts).iter().find(|it| it.entry.id == own.entry.id);
            let kinds = [ListingKind::ProjectServiceAccounts]
                .into_iter()
                .chain(in_org.map(|_| ListingKind::OrgServiceAccounts));
            let basis: Vec<ListingId> = kinds.map(|kind| scene.listing(kind, project)).collect();
            self.check(inspection, &in_org.unwrap_or(own).entry, &own.entry, Some(&project.scope), &basis);
        }
    }

    fn in_organization(&self, inspection: &mut Inspection) {
        let scene = inspection.scene;
        for account in scene.org.of(ListingKind::OrgServiceAccounts) {
            self.check(
                inspection,
                &account.entry,
                &account.entry,
                None,
                &[scene.org_listing(ListingKind::OrgServiceAccounts)],
            );
        }
    }
}

impl UnusedSecretAfter {
    /// `listed` has its roles in this place.
    fn check(
        &self,
        inspection: &mut Inspection,
        account: &Entry,
        listed: &Entry,
        project: Option<&Named>,
        basis: &[ListingId],
    ) {
        let scene = inspection.scene;
        for secret in account.secrets().iter().filter(|secret| secret.expires_at.is_none_or(|at| at > scene.now)) {
            let used = scene.last_used.get(&secret.key(&account.id)).copied();
            let Some(since) = used.or(secret.created_at).filter(|since| scene.now - *since > self.0) else { continue };
            let describe = || {
                let who = account.principal(PrincipalKind::ServiceAccount);
                let how =
                    if used.is_some() { "has not been used since" } else { "has never been used, and was made on" };
                let summary = format!("{} has a secret that {how} {}", who.label(), since.format("%F"));
                let subject =
                    Subject::Secret { account: who, id: Some(secret.id.clone()), expires_at: secret.expires_at };
                Description::wherever_it_occurs(summary, subject)
            };
            let case = Case { who: Some(account), item: None, project };
            let finding = inspection.report(&secret.key(&account.id), case, basis.to_vec(), describe);
            finding
                .filter(|_| scene.policy.any_privileged(&listed.roles))
                .into_iter()
                .for_each(|it| it.bears_on_privilege(scene.policy));
        }
    }
}
