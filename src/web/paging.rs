//! Splits long lists into pages: by page number for a list that is in memory, and by cursor for a log in the store.

use maud::{Markup, html};

use super::params::Params;
use crate::query::Result;

pub const PAGE_ROWS: usize = 50;

/// A page of a log is read with one extra row, which shows whether another page follows.
pub const ROWS_TO_READ: u32 = PAGE_ROWS as u32 + 1;

/// The page of a list that a query parameter selects. Pages are numbered from 1.
pub struct Pagination {
    key: &'static str,
    page_number: usize,
    page_size: usize,
}

impl Pagination {
    /// Reads the page number from the parameter `key`.
    pub fn new(params: &Params, key: &'static str, page_size: usize) -> Result<Self> {
        let page_number = params.number::<u32>(key)?.unwrap_or(1).max(1) as usize;
        Ok(Self { key, page_number, page_size })
    }

    /// Returns the pagination of a page's main table.
    pub fn of_rows(params: &Params) -> Result<Self> {
        Self::new(params, "page", PAGE_ROWS)
    }

    /// Returns the number of items on earlier pages.
    fn offset(&self) -> usize {
        (self.page_number - 1) * self.page_size
    }

    /// Returns those of `items` that are on this page.
    pub fn visible<'a, T>(&self, items: &'a [T]) -> impl Iterator<Item = &'a T> + use<'a, T> {
        items.iter().skip(self.offset()).take(self.page_size)
    }

    /// Returns the position on this page of the list's item number `index`, or None if it is on another page.
    pub fn position_of(&self, index: usize) -> Option<usize> {
        index.checked_sub(self.offset()).filter(|position| *position < self.page_size)
    }

    /// Says which of the `total` items are shown, and links to the adjacent pages. A single page needs no pager.
    pub fn pager(&self, plural_noun: &str, total: usize, path: &str, params: &Params) -> Markup {
        let first_shown = (self.offset() + 1).min(total);
        let last_shown = (self.offset() + self.page_size).min(total);
        let has_previous = self.page_number > 1;
        let has_next = last_shown < total;
        let page_url = |page_number: usize| params.clone().with(self.key, page_number).url(path);
        html! {
            @if has_previous || has_next {
                nav.pager aria-label={ "Pages of " (plural_noun) } {
                    span { (plural_noun) " " (first_shown) "–" (last_shown) " of " (total) }
                    @if has_previous {
                        a.button rel="prev" href=(page_url(self.page_number - 1)) { "← Previous" }
                    }
                    @if has_next {
                        a.button rel="next" href=(page_url(self.page_number + 1)) { "Next →" }
                    }
                }
            }
        }
    }
}

/// Cuts rows that were read with one extra down to `page_size`. If another page follows, it returns that page's
/// cursor, which is the sequence number of the last row that is kept.
pub fn truncate_to_page<T>(rows: &mut Vec<T>, page_size: usize, sequence_number: impl Fn(&T) -> i64) -> Option<i64> {
    if rows.len() <= page_size {
        return None;
    }
    rows.truncate(page_size);
    rows.last().map(sequence_number)
}

/// Links to the first and to the next page of a log that is shown newest first. The parameter `before` is the cursor.
pub fn cursor_pager(next_cursor: Option<i64>, path: &str, params: &Params) -> Markup {
    let is_first_page = !params.has("before");
    html! {
        @if !is_first_page || next_cursor.is_some() {
            nav.pager aria-label="Pages" {
                @if !is_first_page {
                    a.button href=(params.clone().without("before").url(path)) { "← Newest" }
                }
                @if let Some(cursor) = next_cursor {
                    a.button rel="next" href=(params.clone().with("before", cursor).url(path)) { "Older →" }
                }
            }
        }
    }
}
