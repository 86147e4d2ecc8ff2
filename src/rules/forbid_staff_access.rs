//! MongoDB's staff have no standing grant to any cluster.

use super::{Advice, Case, Check, Definition, Description, Inspection, Key};
use crate::model::{ListingKind, ScopeSnapshot, Source, Subject, text};

#[derive(Clone, Debug, PartialEq)]
pub struct ForbidStaffAccess;

impl Definition for ForbidStaffAccess {
    fn read<K: Key>(key: &K) -> Result<Option<Self>, K::Error> {
        Ok((key.flag()? == Some(true)).then_some(Self))
    }

    fn recommended() -> Option<Self> {
        Some(Self)
    }

    fn advice(_: &Subject) -> Advice {
        Advice {
            title: "MongoDB's staff have access to a cluster",
            why: "A grant is meant for one support case. Until it ends, people outside your company can get at the \
                  logs or the servers.",
            fix: "If the case is closed, revoke the grant in the cluster's menu.",
            controls: [&["CC6.3", "CC9.2"], &["A.5.19"], &["8.2.7"]],
        }
    }
}

impl Check for ForbidStaffAccess {
    fn main_source(&self) -> Option<Source> {
        Some(Source::Clusters)
    }

    fn depends_on(&self, kind: ListingKind) -> bool {
        kind == ListingKind::Clusters
    }

    fn in_project(&self, inspection: &mut Inspection, project: &ScopeSnapshot) {
        let context = inspection.context;
        for cluster in project.entries_of(ListingKind::Clusters) {
            let access_ends = cluster.detail().until;
            if access_ends.is_some_and(|end| end <= context.now) {
                continue;
            }
            let describe = || {
                let grant = cluster.staff_grant().unwrap_or_default();
                let mut summary =
                    format!("MongoDB's staff have {grant} on cluster {} of {}", cluster.name, project.scope.name);
                if let Some(end) = access_ends {
                    summary += &format!(" until {}", text::time(end));
                }
                let subject = Subject::Cluster { name: Some(cluster.name.clone()), access_ends };
                Description::in_project(summary, subject, &project.scope)
            };
            let subject = format!("{}:{}", project.scope.id, cluster.name);
            let basis = vec![context.listing(ListingKind::Clusters, project)];
            inspection.report(&subject, Case::in_project(&project.scope), basis, describe);
        }
    }
}
