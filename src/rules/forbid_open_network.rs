//! No project's IP access list has a public range of /8 or wider.

use super::{Advice, Case, Check, Definition, Description, Inspection, Key, RuleContext};
use crate::model::{Coverage, ListingKind, Named, ScopeSnapshot, Source, Subject, access, role, text};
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
    fn main_source(&self) -> Option<Source> {
        Some(Source::NetworkAccess)
    }

    fn depends_on(&self, kind: ListingKind) -> bool {
        kind == ListingKind::NetworkAccess
    }

    fn in_project(&self, inspection: &mut Inspection, project: &ScopeSnapshot) {
        let context = inspection.context;
        let Named { id, name } = &project.scope;
        for entry in project.entries_of(ListingKind::NetworkAccess).filter(|entry| network_access::is_open(&entry.name))
        {
            let admins = if context.policy.has_preset { admins_with_a_password(&context, project) } else { Vec::new() };
            let mut summary = format!("{name} is open to the internet: {} is on its IP access list", entry.name);
            let mut basis = vec![context.listing(ListingKind::NetworkAccess, project)];
            if !admins.is_empty() {
                summary += &format!(". Privileged there with a password alone: {}", text::list(&admins, 3));
                basis.push(context.listing(ListingKind::DatabaseUsers, project));
            }

            let describe =
                || Description::in_project(summary, Subject::Network(network_access::network(entry)), &project.scope);
            let case = Case { item: Some(&entry.name), ..Case::in_project(&project.scope) };
            if let Some(finding) = inspection.report(&format!("{id}:{}", entry.name), case, basis, describe)
                && !admins.is_empty()
            {
                finding.mark_privileged(context.policy);
            }
        }
    }
}

/// The privileged database users that sign in with a password, each with its roles. While the database users cannot be
/// read the answer is none, so that the violation need not wait for them.
fn admins_with_a_password(context: &RuleContext, project: &ScopeSnapshot) -> Vec<String> {
    if project.coverage.get(&ListingKind::DatabaseUsers) != Some(&Coverage::Read) {
        return Vec::new();
    }
    let mut admins = Vec::new();
    for user in project.entries_of(ListingKind::DatabaseUsers).filter(|user| user.may_have_password()) {
        if context.policy.any_privileged(user.roles.iter().chain(&access::inherited(project, &user.roles))) {
            admins.push(format!("{} ({})", user.name, role::describe(&user.roles)));
        }
    }
    admins
}
