//! No project's IP access list has a public range of /8 or wider.

use super::check::{Advice, Case, Check, Definition, Description, Inspection, Key, RuleContext};
use crate::model::{Coverage, Entry, ListingKind, Named, ScopeSnapshot, Subject, access, role, text};
use crate::sources::network_access;

#[derive(Clone, Debug, PartialEq)]
pub struct ForbidOpenNetwork;

impl Definition for ForbidOpenNetwork {
    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok((key.flag()? == Some(true)).then_some(Self))
    }

    fn recommended() -> Option<Self> {
        Some(Self)
    }

    fn advice(_: &Subject) -> Advice {
        Advice {
            title: "Databases are open to the internet",
            why: "One leaked password or connection string is then enough to reach the data from anywhere.",
            fix: "Add the addresses that your applications use, or a private endpoint, and then delete this entry.",
            controls: [&["CC6.6"], &["A.8.20"], &["1.3.1"]],
        }
    }
}

impl Check for ForbidOpenNetwork {
    fn limit(&self) -> String {
        String::new()
    }

    fn depends_on(&self, kind: ListingKind) -> bool {
        kind == ListingKind::NetworkAccess
    }

    fn in_project(&self, inspection: &mut Inspection, project: &ScopeSnapshot) {
        let (scene, here, Named { id, name }) = (inspection.scene, Some(&project.scope), &project.scope);
        let networks = project.of(ListingKind::NetworkAccess).iter().map(|stored| &stored.entry);
        let admins =
            Some(admins_with_a_password(&scene, project)).filter(|it| !it.is_empty() && scene.policy.has_preset);
        for entry in networks.filter(|entry| network_access::is_open(&entry.name)) {
            let describe = || {
                let mut summary = format!("{name} is open to the internet: {} is on its IP access list", entry.name);
                if let Some(admins) = &admins {
                    summary += &format!(". Privileged there with a password alone: {}", text::list(admins, 3));
                }
                Description::in_project(summary, Subject::Network(network_access::network(entry)), &project.scope)
            };
            let case = Case { who: None, item: Some(&entry.name), project: here };
            let kinds =
                [ListingKind::NetworkAccess].into_iter().chain(admins.as_ref().map(|_| ListingKind::DatabaseUsers));
            let basis = kinds.map(|kind| scene.listing(kind, project)).collect();
            let finding = inspection.report(&format!("{id}:{}", entry.name), case, basis, describe);
            finding.filter(|_| admins.is_some()).into_iter().for_each(|it| it.bears_on_privilege(scene.policy));
        }
    }

    fn in_organization(&self, _: &mut Inspection) {}
}

/// Each with its roles. While the database users cannot be read there are none, so that the violation need not wait.
fn admins_with_a_password(scene: &RuleContext, project: &ScopeSnapshot) -> Vec<String> {
    let is_read = project.coverage.get(&ListingKind::DatabaseUsers) == Some(&Coverage::Read);
    let users = project.of(ListingKind::DatabaseUsers).iter().map(|stored| &stored.entry);
    let is_privileged =
        |user: &&Entry| scene.policy.any_privileged(&(&user.roles | &access::inherited(project, &user.roles)));
    let admins = users.filter(|user| is_read && user.detail().has_password != Some(false)).filter(is_privileged);
    admins.map(|user| format!("{} ({})", user.name, role::describe(&user.roles))).collect()
}
