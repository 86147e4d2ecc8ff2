//! The questions that the audit asks Atlas. What is particular to each is in `sources`.

use std::hash::Hash;

use serde::de::DeserializeOwned;

use super::client::Client;
use super::error::AtlasError;
use super::paging::{OnRefusal, PagedQuery};
use super::slots::Slot;
use crate::model::{Failure, Feed, FilterUse, Listing, ListingKind, Named, Project, ScopeId, Time, text};
use crate::sources::scopes::Scope;
use crate::sources::{activity, wire};

type Result<T> = std::result::Result<T, Failure>;

fn path(kind: ListingKind, scope: &ScopeId) -> String {
    format!("{}/{scope}/{}", if kind.is_org_level() { "orgs" } else { "groups" }, crate::sources::spec(kind).resource)
}

impl Client {
    /// Its entries are ordered by id.
    pub async fn listing(
        &self,
        slot: &mut Slot,
        kind: ListingKind,
        scope: &ScopeId,
        filter: FilterUse,
    ) -> Result<Listing> {
        self.listing_at(slot, kind, path(kind, scope), scope, filter).await
    }

    /// The addresses of one credential, for a kind that has `credential_listing`.
    pub async fn access_list(
        &self,
        slot: &mut Slot,
        kind: ListingKind,
        org: &ScopeId,
        credential: &str,
    ) -> Result<Listing> {
        let id: String = credential.chars().filter(|c| c.is_ascii_alphanumeric() || "_-".contains(*c)).collect();
        let path = format!(
            "{}/{id}/{}",
            path(kind.credential_listing().unwrap_or(kind), org),
            crate::sources::spec(kind).resource
        );
        self.listing_at(slot, kind, path, org, FilterUse::Never).await
    }

    async fn listing_at(
        &self,
        slot: &mut Slot,
        kind: ListingKind,
        path: String,
        scope: &ScopeId,
        filter: FilterUse,
    ) -> Result<Listing> {
        let (filter, on_refusal) = match filter {
            FilterUse::IfAccepted => (crate::sources::spec(kind).filter, OnRefusal::DropFilter),
            FilterUse::Always => (crate::sources::spec(kind).filter, OnRefusal::Fail),
            FilterUse::Never => ("", OnRefusal::Fail),
        };
        let (spec, mut listing) = (crate::sources::spec(kind), Listing::default());
        let mut take = |body: &[u8]| (spec.parse)(body, scope, &mut listing);
        let paging = match spec.is_paged {
            true => {
                self.pages(slot, &PagedQuery { kind, path: &path, query: spec.query, filter, on_refusal }, &mut take)
                    .await
            }
            false => self
                .get(slot, kind, &path, "")
                .await
                .and_then(|body| take(&body).map(|_| Default::default()).map_err(AtlasError::Malformed)),
        };
        let paging = paging.map_err(|error| error.failure(kind))?;
        listing.entries.sort_by(|a, b| a.id.cmp(&b.id));
        listing.entries.dedup_by(|a, b| a.id == b.id);
        Ok(Listing {
            pages: paging.pages,
            may_lack_rows: paging.may_lack_rows,
            is_filtered: paging.is_filtered,
            ..listing
        })
    }

    /// The entries of a period, and the time of the oldest that was reached. A failure keeps the pages before it.
    pub async fn feed(
        &self,
        slot: &mut Slot,
        kind: ListingKind,
        scope: &ScopeId,
        since: Time,
        until: Option<Time>,
    ) -> (Feed, Option<Time>) {
        let bound = |name: &str, at: Time| format!("{name}={}&", text::time(at).replace(':', "%3A"));
        let query = bound("minDate", since) + &until.map(|until| bound("maxDate", until)).unwrap_or_default();
        let request = PagedQuery {
            kind,
            path: &path(kind, scope),
            query: &query,
            filter: activity::filter(kind),
            on_refusal: OnRefusal::DropFilter,
        };
        let (mut entries, mut reached) = (Vec::new(), None);
        let mut take = |body: &[u8]| {
            let (page, oldest) = activity::parse(body, kind, scope, &mut entries)?;
            reached = oldest.or(reached);
            Ok(page)
        };
        let failure = self.pages(slot, &request, &mut take).await.err().map(|error| error.failure(kind));
        (Feed { entries, since, failure, backlog: None }, reached)
    }

    async fn all<R: DeserializeOwned, T: Hash + Send>(
        &self,
        slot: &mut Slot,
        kind: ListingKind,
        path: &str,
        map: fn(R) -> wire::Result<T>,
    ) -> Result<Vec<T>> {
        let mut all = Vec::new();
        let mut take = |body: &[u8]| {
            let (rows, page) = wire::results(body)?;
            let rows: Vec<T> = rows.into_iter().map(map).collect::<wire::Result<_>>()?;
            let ids = rows.iter().map(wire::fingerprint).collect();
            all.extend(rows);
            Ok(wire::Page { ids, ..page })
        };
        let request = PagedQuery { kind, path, query: "", filter: "", on_refusal: OnRefusal::Fail };
        self.pages(slot, &request, &mut take).await.map_err(|error| error.failure(kind))?;
        Ok(all)
    }

    /// Every project that the credential can see.
    pub async fn projects(&self, slot: &mut Slot) -> Result<Vec<Project>> {
        self.all(slot, ListingKind::Discovery, "groups", Scope::project).await
    }

    pub async fn project(&self, slot: &mut Slot, id: &ScopeId) -> Result<Project> {
        let body = self.get(slot, ListingKind::Project, &format!("groups/{id}"), "").await;
        let project =
            body.and_then(|body| wire::parse(&body, b'{').and_then(Scope::project).map_err(AtlasError::Malformed));
        project.map_err(|error| error.failure(ListingKind::Project))
    }

    pub async fn organizations(&self, slot: &mut Slot) -> Result<Vec<Named>> {
        self.all(slot, ListingKind::Organization, "orgs", Scope::named).await
    }

    /// The types of feed entry that this Atlas knows.
    pub async fn feed_types(&self, slot: &mut Slot) -> Result<Vec<String>> {
        self.all(slot, ListingKind::Discovery, "eventTypes", |row: activity::FeedType| Ok(row.event_type)).await
    }
}
