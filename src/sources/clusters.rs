//! A project's clusters, of which only those are kept that MongoDB's staff have been granted access to.

use serde::Deserialize;

use super::Spec;
use super::wire::{self, MaybeTime, Page, Row};
use crate::model::{Detail, Entry, Listing, ScopeId};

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
        let roles = self
            .grant
            .filter(|it| it.grant_type.is_some() || until.is_some())
            .map(|it| it.grant_type.unwrap_or("an unknown grant".to_owned()));
        Entry { roles: roles.into_iter().collect(), ..Entry::new(&self.name, &self.name) }
            .with(Detail { until, ..Detail::default() })
    }
}

fn parse(body: &[u8], scope: &ScopeId, listing: &mut Listing) -> wire::Result<Page> {
    let page = wire::page::<Cluster>(body, scope, listing)?;
    listing.entries.retain(|cluster| !cluster.roles.is_empty());
    Ok(page)
}
