//! Reads every page of a list, or fails.

use std::collections::HashSet;
use std::time::Duration;

use super::client::Client;
use super::error::{AtlasError, Result};
use super::slots::Slot;
use crate::model::ListingKind;
use crate::sources::wire::{self, Page};
use crate::vitals::lock;

const PAGE_SIZE: usize = 500;
const MAX_PAGES: usize = 1000;
const MAX_ROWS: usize = 50_000;
const MAX_BYTES: usize = 128 << 20;
/// Atlas's feeds have taken 3.5 seconds a page for months on end.
const FEED_PAGE_TIMEOUT: Duration = Duration::from_secs(10);

pub struct PagedQuery<'a> {
    pub kind: ListingKind,
    pub path: &'a str,
    /// Both are empty or end in `&`.
    pub query: &'a str,
    pub filter: &'a str,
    pub on_refusal: OnRefusal,
}

/// What to do when Atlas answers a filtered query with 400 or 414. Some deployments do not know a filter, and
/// a proxy may find it too long.
#[derive(Clone, Copy, PartialEq)]
pub enum OnRefusal {
    /// If it does so twice, ask without the filter.
    DropFilter,
    Fail,
}

#[derive(Default)]
pub struct Paging {
    pub pages: usize,
    pub may_lack_rows: bool,
    pub is_filtered: bool,
}

impl Client {
    /// Hands each page to `take`. A row can come twice, if the list shifts between two pages.
    pub(super) async fn pages(
        &self,
        slot: &mut Slot,
        request: &PagedQuery<'_>,
        take: &mut (dyn FnMut(&[u8]) -> wire::Result<Page> + Send),
    ) -> Result<Paging> {
        let PagedQuery { kind, on_refusal, .. } = *request;
        let may_drop_filter = on_refusal == OnRefusal::DropFilter && !request.filter.is_empty();
        let is_filtered = !(may_drop_filter && lock(&self.unfiltered).contains(&kind));
        let (mut paging, mut seen_pages, mut first_total) =
            (Paging { is_filtered, ..Paging::default() }, HashSet::new(), None);
        let (mut rows, mut bytes, mut refusals) = (0, 0, 0);
        while paging.pages < MAX_PAGES && rows < MAX_ROWS && bytes < MAX_BYTES {
            let number = paging.pages + 1;
            let reply = self.page(slot, request, paging.is_filtered, number).await;
            let is_refused = reply.as_ref().is_err_and(|error| matches!(error.status(), Some(400 | 414)));
            if is_refused && number == 1 && may_drop_filter && paging.is_filtered {
                refusals += 1;
                paging.is_filtered = refusals < 2;
                continue;
            }
            let body = reply?;
            if !paging.is_filtered && lock(&self.unfiltered).insert(kind) {
                tracing::debug!("Atlas refuses the filter on {}, so it is read without one", kind.label());
            }

            let page = take(&body).map_err(AtlasError::Malformed)?;
            if !seen_pages.insert(wire::fingerprint(&page.ids)) {
                return Err(AtlasError::Malformed(format!("page {number} repeats an earlier page")));
            }
            (paging.pages, rows, bytes) = (number, rows + page.ids.len(), bytes + body.len());
            // Paging is by offset, so a removal between two pages hides another row.
            paging.may_lack_rows |= number > 1 && !page.ids.is_empty();
            paging.may_lack_rows |= *first_total.get_or_insert(page.total) != page.total;
            if !page.has_next && page.ids.len() < PAGE_SIZE {
                // The count is an estimate, so falling short of it calls for a second read and is no failure.
                paging.may_lack_rows |= page.total.is_some_and(|total| total > rows as f64);
                return Ok(paging);
            }
        }
        Err(AtlasError::TooLarge(format!("{MAX_PAGES} pages, {MAX_ROWS} entries or {} MiB", MAX_BYTES >> 20)))
    }

    async fn page(
        &self,
        slot: &mut Slot,
        request: &PagedQuery<'_>,
        is_filtered: bool,
        number: usize,
    ) -> Result<Vec<u8>> {
        let PagedQuery { kind, path, query, filter, .. } = *request;
        let filter = if is_filtered { filter } else { "" };
        // Counting a feed may be costly. A full page is followed up whether or not it has a link to the next.
        let is_counted = !kind.is_feed();
        let query = format!("{query}{filter}includeCount={is_counted}&itemsPerPage={PAGE_SIZE}&pageNum={number}");
        let reply = self.get(slot, kind, path, &query);
        match kind.is_feed() {
            true => tokio::time::timeout(FEED_PAGE_TIMEOUT, reply).await.unwrap_or(Err(AtlasError::OutOfTime)),
            false => reply.await,
        }
    }
}
