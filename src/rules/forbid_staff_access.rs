//! MongoDB's staff have no standing grant to any cluster.

use super::check::{Advice, Case, Check, Definition, Description, Inspection, Key};
use crate::model::{ListingKind, ScopeSnapshot, Subject, text};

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
    fn limit(&self) -> String {
        String::new()
    }

    fn depends_on(&self, kind: ListingKind) -> bool {
        kind == ListingKind::Clusters
    }

    fn in_project(&self, inspection: &mut Inspection, project: &ScopeSnapshot) {
        let (scene, here) = (inspection.scene, Some(&project.scope));
        let clusters = project.of(ListingKind::Clusters).iter().map(|stored| &stored.entry);
        for cluster in clusters.filter(|cluster| cluster.detail().until.is_none_or(|end| end > scene.now)) {
            let describe = || {
                let (grant, expires_at) = (cluster.staff_grant().unwrap_or_default(), cluster.detail().until);
                let until = expires_at.map(|end| format!(" until {}", text::time(end))).unwrap_or_default();
                let summary = format!(
                    "MongoDB's staff have {grant} on cluster {} of {}{until}",
                    cluster.name, project.scope.name
                );
                let subject = Subject::Cluster { name: Some(cluster.name.clone()), access_ends: expires_at };
                Description::in_project(summary, subject, &project.scope)
            };
            let (subject, case) =
                (format!("{}:{}", project.scope.id, cluster.name), Case { project: here, ..Case::default() });
            inspection.report(&subject, case, vec![scene.listing(ListingKind::Clusters, project)], describe);
        }
    }

    fn in_organization(&self, _: &mut Inspection) {}
}
