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
/// How often an optional filter is tried before the list is requested without it.
const MAX_FILTER_ATTEMPTS: u32 = 2;

pub struct PagedQuery<'a> {
    pub kind: ListingKind,
    pub path: &'a str,
    /// The query parameters that are always sent. The text is empty or ends in `&`.
    pub query: &'a str,
    /// The query parameters that Atlas may reject. The text is empty or ends in `&`.
    pub filter: &'a str,
    pub filter_fallback: FilterFallback,
}

impl PagedQuery<'_> {
    fn may_drop_filter(&self) -> bool {
        self.filter_fallback == FilterFallback::DropFilter && !self.filter.is_empty()
    }
}

/// What to do when Atlas answers a filtered query with 400 or 414. Some deployments do not know a filter, and
/// a proxy may find it too long.
#[derive(Clone, Copy, PartialEq)]
pub enum FilterFallback {
    /// Asks without the filter once it has been rejected `MAX_FILTER_ATTEMPTS` times.
    DropFilter,
    Fail,
}

/// How the read of a list went. The fields mean the same as in `Listing`.
#[derive(Default)]
pub struct PagingSummary {
    pub pages: usize,
    pub may_lack_rows: bool,
    pub is_filtered: bool,
}

/// The body of a list's first page, and whether it was requested with the filter.
struct FirstPage {
    body: Vec<u8>,
    is_filtered: bool,
}

/// What has been read of a list so far.
#[derive(Default)]
struct Progress {
    pages: usize,
    rows: usize,
    bytes: usize,
    /// A fingerprint of each page's ids, which exposes a server that ignores the page number.
    page_fingerprints: HashSet<u64>,
    /// The total count that the first page gave.
    first_total: Option<f64>,
    may_lack_rows: bool,
}

impl Progress {
    fn add(&mut self, page: &Page, bytes: usize) -> Result<()> {
        self.pages += 1;
        self.rows += page.ids.len();
        self.bytes += bytes;

        let is_new = self.page_fingerprints.insert(wire::fingerprint(&page.ids));
        if !is_new {
            return Err(AtlasError::Malformed(format!("page {} repeats an earlier page", self.pages)));
        }

        if self.pages == 1 {
            self.first_total = page.total;
        } else if !page.ids.is_empty() || page.total != self.first_total {
            // Paging is by offset, so a removal between two pages hides another row.
            self.may_lack_rows = true;
        }

        // The count is an estimate, so falling short of it calls for a second read and is no failure.
        if is_last(page) && page.total.is_some_and(|total| total > self.rows as f64) {
            self.may_lack_rows = true;
        }
        Ok(())
    }

    fn check_limits(&self) -> Result<()> {
        if self.pages >= MAX_PAGES || self.rows >= MAX_ROWS || self.bytes >= MAX_BYTES {
            let limits = format!("{MAX_PAGES} pages, {MAX_ROWS} entries or {} MiB", MAX_BYTES >> 20);
            return Err(AtlasError::TooLarge(limits));
        }
        Ok(())
    }
}

/// A full page is followed up whether or not it has a link to the next.
fn is_last(page: &Page) -> bool {
    !page.has_next && page.ids.len() < PAGE_SIZE
}

impl Client {
    /// Passes the body of each page to `parse_page`. A row can come twice, if the list shifts between two pages.
    pub(super) async fn read_pages(
        &self,
        slot: &mut Slot,
        request: &PagedQuery<'_>,
        parse_page: &mut (dyn FnMut(&[u8]) -> wire::Result<Page> + Send),
    ) -> Result<PagingSummary> {
        let FirstPage { mut body, is_filtered } = self.get_first_page(slot, request).await?;
        let filter = if is_filtered { request.filter } else { "" };

        let mut progress = Progress::default();
        loop {
            if !is_filtered {
                self.remember_rejected_filter(request.kind);
            }

            let page = parse_page(&body).map_err(AtlasError::Malformed)?;
            progress.add(&page, body.len())?;
            if is_last(&page) {
                return Ok(PagingSummary { pages: progress.pages, may_lack_rows: progress.may_lack_rows, is_filtered });
            }
            progress.check_limits()?;

            // A body can be tens of megabytes, so it is freed before the next one is read.
            drop(body);
            body = self.get_page(slot, request, filter, progress.pages + 1).await?;
        }
    }

    /// Requests the first page, without the filter if that is optional and Atlas rejects it.
    async fn get_first_page(&self, slot: &mut Slot, request: &PagedQuery<'_>) -> Result<FirstPage> {
        let may_drop_filter = request.may_drop_filter();
        let is_already_rejected = may_drop_filter && lock(&self.rejected_filters).contains(&request.kind);

        if !is_already_rejected {
            for _ in 0..MAX_FILTER_ATTEMPTS {
                match self.get_page(slot, request, request.filter, 1).await {
                    Ok(body) => return Ok(FirstPage { body, is_filtered: true }),
                    Err(error) if may_drop_filter && matches!(error.status(), Some(400 | 414)) => {}
                    Err(error) => return Err(error),
                }
            }
        }

        let body = self.get_page(slot, request, "", 1).await?;
        Ok(FirstPage { body, is_filtered: false })
    }

    /// Makes the poll's other lists of this kind leave out the filter from the start.
    fn remember_rejected_filter(&self, kind: ListingKind) {
        let is_new = lock(&self.rejected_filters).insert(kind);
        if is_new {
            tracing::debug!("Atlas refuses the filter on {}, so it is read without one", kind.label());
        }
    }

    async fn get_page(
        &self,
        slot: &mut Slot,
        request: &PagedQuery<'_>,
        filter: &str,
        number: usize,
    ) -> Result<Vec<u8>> {
        let PagedQuery { kind, path, query, .. } = *request;
        // Counting the entries of a feed may be costly for Atlas.
        let include_count = !kind.is_feed();
        let query = format!("{query}{filter}includeCount={include_count}&itemsPerPage={PAGE_SIZE}&pageNum={number}");

        let response = self.get(slot, kind, path, &query);
        if kind.is_feed() {
            tokio::time::timeout(FEED_PAGE_TIMEOUT, response).await.unwrap_or(Err(AtlasError::OutOfTime))
        } else {
            response.await
        }
    }
}
