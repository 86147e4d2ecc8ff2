//! The requests that the audit makes of Atlas. The resource, query and parser of each kind of listing are in `sources`.

use std::hash::Hash;

use serde::de::DeserializeOwned;

use super::client::Client;
use super::error::AtlasError;
use super::paging::{FilterFallback, PagedQuery, PagingSummary};
use super::slots::Slot;
use crate::model::{Failure, Feed, FilterUse, Listing, ListingKind, Named, Project, ScopeId, Time, text};
use crate::sources::scopes::Scope;
use crate::sources::{self, activity, wire};

type Result<T> = std::result::Result<T, Failure>;

impl Client {
    /// Reads one listing. Its entries are ordered by id.
    pub async fn listing(
        &self,
        slot: &mut Slot,
        kind: ListingKind,
        scope: &ScopeId,
        filter_use: FilterUse,
    ) -> Result<Listing> {
        let path = listing_path(kind, scope);
        self.read_listing(slot, kind, &path, scope, filter_use).await
    }

    /// Reads the IP access list of one API key or service account. `kind` must have a `credential_listing`.
    pub async fn access_list(
        &self,
        slot: &mut Slot,
        kind: ListingKind,
        org: &ScopeId,
        credential_id: &str,
    ) -> Result<Listing> {
        let credentials_path = listing_path(kind.credential_listing().unwrap_or(kind), org);
        let path = format!("{credentials_path}/{}/{}", path_segment(credential_id), sources::spec(kind).resource);
        self.read_listing(slot, kind, &path, org, FilterUse::Never).await
    }

    async fn read_listing(
        &self,
        slot: &mut Slot,
        kind: ListingKind,
        path: &str,
        scope: &ScopeId,
        filter_use: FilterUse,
    ) -> Result<Listing> {
        let spec = sources::spec(kind);
        let mut listing = Listing::default();
        let mut parse_page = |body: &[u8]| (spec.parse)(body, scope, &mut listing);

        let summary = if spec.is_paged {
            let request = listing_query(kind, path, filter_use);
            self.read_pages(slot, &request, &mut parse_page).await.map_err(|error| error.failure(kind))?
        } else {
            let body = self.get(slot, kind, path, "").await.map_err(|error| error.failure(kind))?;
            parse_page(&body).map_err(|problem| AtlasError::Malformed(problem).failure(kind))?;
            PagingSummary::default()
        };
        listing.pages = summary.pages;
        listing.may_lack_rows = summary.may_lack_rows;
        listing.is_filtered = summary.is_filtered;

        // A row comes twice if the list shifts between two pages.
        listing.entries.sort_by(|a, b| a.id.cmp(&b.id));
        listing.entries.dedup_by(|a, b| a.id == b.id);
        Ok(listing)
    }

    /// Reads an activity feed for a period. Returns the entries, and the time of the oldest entry that was reached.
    /// If a page fails, the entries of the pages before it are kept.
    pub async fn feed(
        &self,
        slot: &mut Slot,
        kind: ListingKind,
        scope: &ScopeId,
        since: Time,
        until: Option<Time>,
    ) -> (Feed, Option<Time>) {
        let mut query = date_parameter("minDate", since);
        if let Some(until) = until {
            query.push_str(&date_parameter("maxDate", until));
        }
        let request = PagedQuery {
            kind,
            path: &listing_path(kind, scope),
            query: &query,
            filter: activity::filter(kind),
            filter_fallback: FilterFallback::DropFilter,
        };

        let mut entries = Vec::new();
        let mut oldest_reached = None;
        let mut parse_page = |body: &[u8]| {
            let (page, oldest_on_page) = activity::parse(body, kind, scope, &mut entries)?;
            oldest_reached = oldest_on_page.or(oldest_reached);
            Ok(page)
        };
        let result = self.read_pages(slot, &request, &mut parse_page).await;

        let failure = result.err().map(|error| error.failure(kind));
        (Feed { entries, since, failure, backlog: None }, oldest_reached)
    }

    /// Lists every project that the credential can see.
    pub async fn projects(&self, slot: &mut Slot) -> Result<Vec<Project>> {
        self.read_all_rows(slot, ListingKind::Discovery, "groups", Scope::project).await
    }

    pub async fn project(&self, slot: &mut Slot, id: &ScopeId) -> Result<Project> {
        let kind = ListingKind::Project;
        let body = self.get(slot, kind, &format!("groups/{id}"), "").await.map_err(|error| error.failure(kind))?;
        let project = wire::parse(&body, b'{').and_then(Scope::project);
        project.map_err(|problem| AtlasError::Malformed(problem).failure(kind))
    }

    /// Lists every organization that the credential can see.
    pub async fn organizations(&self, slot: &mut Slot) -> Result<Vec<Named>> {
        self.read_all_rows(slot, ListingKind::Organization, "orgs", Scope::named).await
    }

    /// Lists the types of feed entry that this Atlas knows.
    pub async fn feed_types(&self, slot: &mut Slot) -> Result<Vec<String>> {
        let type_name = |row: activity::FeedType| Ok(row.event_type);
        self.read_all_rows(slot, ListingKind::Discovery, "eventTypes", type_name).await
    }

    /// Reads an unfiltered list, and converts each of its rows.
    async fn read_all_rows<Row: DeserializeOwned, Item: Hash + Send>(
        &self,
        slot: &mut Slot,
        kind: ListingKind,
        path: &str,
        convert: fn(Row) -> wire::Result<Item>,
    ) -> Result<Vec<Item>> {
        let mut items = Vec::new();
        let mut parse_page = |body: &[u8]| {
            let (rows, mut page) = wire::results(body)?;
            let page_items: Vec<Item> = rows.into_iter().map(convert).collect::<wire::Result<_>>()?;
            page.ids = page_items.iter().map(wire::fingerprint).collect();
            items.extend(page_items);
            Ok(page)
        };

        let request = PagedQuery { kind, path, query: "", filter: "", filter_fallback: FilterFallback::Fail };
        self.read_pages(slot, &request, &mut parse_page).await.map_err(|error| error.failure(kind))?;
        Ok(items)
    }
}

fn listing_path(kind: ListingKind, scope: &ScopeId) -> String {
    let collection = if kind.is_org_level() { "orgs" } else { "groups" };
    format!("{collection}/{scope}/{}", sources::spec(kind).resource)
}

fn listing_query(kind: ListingKind, path: &str, filter_use: FilterUse) -> PagedQuery<'_> {
    let spec = sources::spec(kind);
    let (filter, filter_fallback) = match filter_use {
        FilterUse::IfAccepted => (spec.filter, FilterFallback::DropFilter),
        FilterUse::Always => (spec.filter, FilterFallback::Fail),
        FilterUse::Never => ("", FilterFallback::Fail),
    };
    PagedQuery { kind, path, query: spec.query, filter, filter_fallback }
}

/// Removes every character with which an id from a reply could lead a request to another path.
fn path_segment(id: &str) -> String {
    id.chars().filter(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '-')).collect()
}

/// Returns a URL-encoded query parameter that ends in `&`.
fn date_parameter(name: &str, time: Time) -> String {
    format!("{name}={}&", text::time(time).replace(':', "%3A"))
}
