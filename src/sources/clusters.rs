//! A project's clusters. Only those to which MongoDB's staff have been granted access are kept.

use serde::Deserialize;

use super::Spec;
use super::wire::{self, MaybeTime, Page, Row};
use crate::model::{Content, Detail, Entry, Listing, ScopeId};

pub const SPEC: Spec = Spec {
    resource: "clusters",
    parse,
    is_outdated_by: |type_name| type_name.starts_with("EMPLOYEE_ACCESS_"),
    ..Spec::PROJECT
};

#[derive(Deserialize)]
struct Cluster {
    name: String,
    #[serde(rename = "mongoDBEmployeeAccessGrant")]
    grant: Option<Grant>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Grant {
    grant_type: Option<String>,
    #[serde(default)]
    expiration_time: MaybeTime,
}

impl Row for Cluster {
    fn entry(self, _: &ScopeId, _: &mut Listing) -> Entry {
        let cluster = Entry::new(&self.name, &self.name);
        let Some(grant) = self.grant else { return cluster };

        let until = grant.expiration_time.0;
        let grant_type = match grant.grant_type {
            Some(grant_type) => grant_type,
            None if until.is_some() => "an unknown grant".to_owned(),
            None => return cluster,
        };
        cluster.with(Detail { until, ..Detail::default() }).with_content(Content::StaffGrant(grant_type))
    }
}

/// Clusters without a grant are dropped only after the page is parsed, because paging has to count every row.
fn parse(body: &[u8], scope: &ScopeId, listing: &mut Listing) -> wire::Result<Page> {
    let page = wire::page::<Cluster>(body, scope, listing)?;
    listing.entries.retain(|cluster| cluster.staff_grant().is_some());
    Ok(page)
}
