//! A project's clusters, of which only those are kept that MongoDB's staff have been granted access to.

use crate::model::{Content, Detail, Entry, Listing, ScopeId};
use serde::Deserialize;

use super::Spec;
use super::wire::{self, MaybeTime, Page, Row};

pub const SPEC: Spec =
    Spec { resource: "clusters", parse, is_outdated_by: |name| name.starts_with("EMPLOYEE_ACCESS_"), ..Spec::PROJECT };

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
        let until = self.grant.as_ref().and_then(|grant| grant.expiration_time.0);
        let cluster = Entry::new(&self.name, &self.name).with(Detail { until, ..Detail::default() });
        match self.grant.and_then(|grant| grant.grant_type) {
            Some(grant_type) => cluster.with_content(Content::StaffGrant(grant_type)),
            None if until.is_some() => cluster.with_content(Content::StaffGrant("an unknown grant".to_owned())),
            None => cluster,
        }
    }
}

fn parse(body: &[u8], scope: &ScopeId, listing: &mut Listing) -> wire::Result<Page> {
    let page = wire::page::<Cluster>(body, scope, listing)?;
    listing.entries.retain(|cluster| cluster.staff_grant().is_some());
    Ok(page)
}
