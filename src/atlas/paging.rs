//! Reads every page of a list, or fails.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::marker::PhantomData;

use serde::de::{DeserializeOwned, Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::{AtlasError, Client, Lane, Result};
use crate::model::{Kind, text};
use crate::vitals::lock;

const PAGE_SIZE: usize = 500;
const MOST_PAGES: usize = 1000;
const MOST_ROWS: usize = 50_000;
const MOST_ROWS_IN_A_REPLY: usize = 10 * PAGE_SIZE;
const MOST_BYTES: usize = 128 << 20;

/// A row of a list.
pub trait Row: DeserializeOwned {
    /// What tells it from the other rows. None makes the whole listing a failure.
    fn identity(&self) -> Option<impl std::hash::Hash>;
}

pub struct Request<'a> {
    pub kind: Kind,
    pub path: &'a str,
    /// Both are empty or end in `&`.
    pub query: &'a str,
    /// Left out where the deployment refuses it.
    pub filter: &'a str,
}

pub struct Rows<T> {
    pub rows: Vec<T>,
    pub pages: usize,
    /// Rows came from several pages, or the list changed size between them, so one may have slipped through.
    pub may_have_shifted: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", bound = "T: DeserializeOwned")]
struct Page<T> {
    results: Bounded<T>,
    links: Option<Bounded<Link>>,
    total_count: Option<f64>,
}

#[derive(Deserialize)]
struct Link {
    rel: Option<String>,
}

impl Client {
    pub(super) async fn rows<T: Row>(&self, lane: &mut Lane, request: &Request<'_>) -> Result<Rows<T>> {
        let unfiltered = Request { filter: "", ..*request };
        if lock(&self.unfiltered).contains(&request.kind) {
            return self.pages(lane, &unfiltered).await;
        }
        match self.pages(lane, request).await {
            Err(error) if error.status() == Some(400) && !request.filter.is_empty() => {
                let rows = self.pages(lane, &unfiltered).await?;
                if lock(&self.unfiltered).insert(request.kind) {
                    tracing::info!("Atlas refuses the filter on {}, so it is read without one", request.kind.label());
                }
                Ok(rows)
            }
            other => other,
        }
    }

    async fn pages<T: Row>(&self, lane: &mut Lane, request: &Request<'_>) -> Result<Rows<T>> {
        let Request { kind, path, query, filter } = *request;
        let hasher = RandomState::new();
        let mut all = Rows { rows: Vec::new(), pages: 0, may_have_shifted: false };
        let (mut seen_rows, mut seen_pages, mut first_total, mut bytes) = (HashSet::new(), HashSet::new(), None, 0);
        while all.pages < MOST_PAGES && all.rows.len() < MOST_ROWS && bytes < MOST_BYTES {
            all.pages += 1;
            let query = format!("{query}{filter}includeCount=true&itemsPerPage={PAGE_SIZE}&pageNum={}", all.pages);
            let body = self.get(lane, kind, path, &query).await?;
            bytes += body.len();
            let page: Page<T> = parse(&body, b'{')?;
            let rows = page.results.0;
            let ids: Option<Vec<u64>> = rows.iter().map(|row| row.identity().map(|id| hasher.hash_one(id))).collect();
            let ids = ids.ok_or_else(no_identity)?;
            if !seen_pages.insert(hasher.hash_one(&ids)) {
                return Err(AtlasError::Malformed(format!("page {} repeats an earlier page", all.pages)));
            }
            let has_next =
                page.links.is_some_and(|links| links.0.iter().any(|link| link.rel.as_deref() == Some("next")));
            let more = has_next || rows.len() >= PAGE_SIZE;
            all.may_have_shifted |= all.pages > 1 && !rows.is_empty();
            all.may_have_shifted |= *first_total.get_or_insert(page.total_count) != page.total_count;
            all.rows.extend(rows.into_iter().zip(ids).filter(|(_, id)| seen_rows.insert(*id)).map(|(row, _)| row));
            if !more {
                return Ok(all);
            }
        }
        Err(AtlasError::TooLarge(format!("{MOST_PAGES} pages, {MOST_ROWS} entries or {} MiB", MOST_BYTES >> 20)))
    }

    /// For the one endpoint that answers with a bare array.
    pub(super) async fn unpaged<T: Row>(&self, lane: &mut Lane, kind: Kind, path: &str) -> Result<Rows<T>> {
        let Bounded::<T>(rows) = parse(&self.get(lane, kind, path, "").await?, b'[')?;
        if rows.iter().any(|row| row.identity().is_none()) {
            return Err(no_identity());
        }
        Ok(Rows { rows, pages: 1, may_have_shifted: false })
    }
}

fn no_identity() -> AtlasError {
    AtlasError::Malformed("an entry has no id or name".to_owned())
}

/// `opening` is checked first because serde would also fill a struct from an array.
pub fn parse<T: DeserializeOwned>(body: &[u8], opening: u8) -> Result<T> {
    let problem = match body.trim_ascii_start().first() {
        None => "it is empty".to_owned(),
        Some(b'<') => "it is HTML, not JSON".to_owned(),
        Some(first) if *first != opening => "it is not the JSON that this endpoint gives".to_owned(),
        Some(_) => match serde_json::from_slice(body) {
            Ok(value) => return Ok(value),
            Err(error) if error.is_eof() => "it is cut off".to_owned(),
            Err(error) => text::clip(&text::one_line(&error.to_string()), 200),
        },
    };
    Err(AtlasError::Malformed(problem))
}

/// An array that is refused while it is parsed, before millions of tiny items can fill the memory.
pub struct Bounded<T>(pub Vec<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Bounded<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        struct Items<T>(PhantomData<T>);
        impl<'de, T: Deserialize<'de>> Visitor<'de> for Items<T> {
            type Value = Bounded<T>;

            fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str("an array")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> std::result::Result<Bounded<T>, A::Error> {
                let mut items = Vec::new();
                while let Some(item) = seq.next_element()? {
                    if items.len() == MOST_ROWS_IN_A_REPLY {
                        return Err(A::Error::custom(format!("an array has more than {MOST_ROWS_IN_A_REPLY} items")));
                    }
                    items.push(item);
                }
                Ok(Bounded(items))
            }
        }
        deserializer.deserialize_seq(Items(PhantomData))
    }
}

pub fn items<T>(list: Option<Bounded<T>>) -> Vec<T> {
    list.map(|list| list.0).unwrap_or_default()
}
