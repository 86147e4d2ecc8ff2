//! Reads every page of a list, or fails.

use std::collections::HashSet;
use std::time::Duration;

use super::{AtlasError, Client, Result, Slot};
use crate::model::Kind;
use crate::model::sources::wire::{self, Page};
use crate::vitals::lock;

const PAGE_SIZE: usize = 500;
const MOST_PAGES: usize = 1000;
const MOST_ROWS: usize = 50_000;
const MOST_BYTES: usize = 128 << 20;
/// Atlas's feeds have taken 3.5 seconds a page for months on end.
const FEED_PAGE_TIMEOUT: Duration = Duration::from_secs(10);

pub struct PagedQuery<'a> {
    pub kind: Kind,
    pub path: &'a str,
    /// Both are empty or end in `&`.
    pub query: &'a str,
    /// Left out where the deployment refuses it.
    pub filter: &'a str,
}

#[derive(Default)]
pub struct Paging {
    pub pages: usize,
    pub may_have_shifted: bool,
}

impl Client {
    /// Hands each page to `take`. A row can come twice, if the list shifts between two pages.
    pub(super) async fn pages(
        &self,
        slot: &mut Slot,
        request: &PagedQuery<'_>,
        take: &mut (dyn FnMut(&[u8]) -> wire::Result<Page> + Send),
    ) -> Result<Paging> {
        let PagedQuery { kind, path, query, mut filter } = *request;
        if lock(&self.unfiltered).contains(&kind) {
            filter = "";
        }
        let (mut paging, mut seen_pages, mut first_total) = (Paging::default(), HashSet::new(), None);
        let (mut rows, mut bytes) = (0, 0);
        while paging.pages < MOST_PAGES && rows < MOST_ROWS && bytes < MOST_BYTES {
            let number = paging.pages + 1;
            let query = format!("{query}{filter}includeCount=true&itemsPerPage={PAGE_SIZE}&pageNum={number}");
            let reply = self.get(slot, kind, path, &query);
            let reply = match kind.is_feed() {
                true => tokio::time::timeout(FEED_PAGE_TIMEOUT, reply).await.unwrap_or(Err(AtlasError::OutOfTime)),
                false => reply.await,
            };
            if number == 1 && !filter.is_empty() && reply.as_ref().is_err_and(|error| error.status() == Some(400)) {
                filter = "";
                continue;
            }
            let body = reply?;
            if filter != request.filter && lock(&self.unfiltered).insert(kind) {
                tracing::info!("Atlas refuses the filter on {}, so it is read without one", kind.label());
            }

            let page = take(&body).map_err(AtlasError::Malformed)?;
            if !seen_pages.insert(wire::fingerprint(&page.ids)) {
                return Err(AtlasError::Malformed(format!("page {number} repeats an earlier page")));
            }
            (paging.pages, rows, bytes) = (number, rows + page.ids.len(), bytes + body.len());
            paging.may_have_shifted |= number > 1 && !page.ids.is_empty();
            paging.may_have_shifted |= *first_total.get_or_insert(page.total) != page.total;
            if !page.has_next && page.ids.len() < PAGE_SIZE {
                return Ok(paging);
            }
        }
        Err(AtlasError::TooLarge(format!("{MOST_PAGES} pages, {MOST_ROWS} entries or {} MiB", MOST_BYTES >> 20)))
    }
}
