//! The JSON API under `/api/v1`. Each response is an array, and a `Link` header names the next page, if any.

use axum::http::header::{CONTENT_TYPE, LINK};
use axum::response::{AppendHeaders, IntoResponse, Response};

use super::CurrentSite;
use super::error::ApiError;
use super::paging::truncate_to_page;
use super::params::{ACCESS_FILTERS, EVENT_FILTERS, Params};
use crate::model::Event;
use crate::output::Row;
use crate::query::QueryError;
use crate::query::caveats::{self, Caveat};
use crate::query::view::View;
use crate::review::signed;
use crate::store::StoreError;

const DEFAULT_LIMIT: u32 = 1000;
const MAX_LIMIT: u32 = 5000;

pub async fn access(site: CurrentSite, params: Params) -> Result<Response, ApiError> {
    params.reject_unknown(&[&ACCESS_FILTERS, &["limit", "commit", "projects_done", "rows_done"]])?;
    let view = params.view(&site).await?;
    let limit = page_limit(&params)? as usize;
    let start = AccessCursor::from_params(&params)?;

    let mut rows = Vec::new();
    let mut next_url = None;
    for (index, (org, project)) in view.projects().enumerate().skip(start.projects_done) {
        let rows_done = if index == start.projects_done { start.rows_done } else { 0 };
        let mut grants = view.grants(org, project).await?.into_iter().skip(rows_done);
        let free_rows = limit - rows.len();
        rows.extend(grants.by_ref().take(free_rows));

        if grants.next().is_some() {
            let next = AccessCursor { projects_done: index, rows_done: rows_done + free_rows };
            next_url = Some(next.url(params, &view));
            break;
        }
    }
    Ok(with_uncertainty(json_page(&rows, next_url)?, &view.caveats))
}

/// Where a page of `/api/v1/access` starts.
struct AccessCursor {
    /// The number of projects that earlier pages covered in full.
    projects_done: usize,
    /// The number of the next project's rows that earlier pages held.
    rows_done: usize,
}

impl AccessCursor {
    fn from_params(params: &Params) -> Result<Self, QueryError> {
        let projects_done = params.number("projects_done")?.unwrap_or(0);
        let rows_done = params.number("rows_done")?.unwrap_or(0);
        Ok(Self { projects_done, rows_done })
    }

    /// The URL pins the commit and the time of `view`, so that a poll between two pages shifts no rows.
    fn url(&self, params: Params, view: &View) -> String {
        params
            .with("commit", view.moment.seq.0)
            .with("at", view.at.max(view.moment.at).to_rfc3339())
            .with("projects_done", self.projects_done)
            .with("rows_done", self.rows_done)
            .url("/api/v1/access")
    }
}

pub async fn violations(site: CurrentSite, params: Params) -> Result<Response, ApiError> {
    params.reject_unknown(&[])?;
    let (violations, caveats) = site.violations().await?;
    Ok(with_uncertainty(json_page(&violations, None)?, &caveats))
}

pub async fn inventory(site: CurrentSite, params: Params) -> Result<Response, ApiError> {
    params.reject_unknown(&[&["kind", "at", "project"]])?;
    let (items, caveats) = params.inventory(&site).await?;
    Ok(with_uncertainty(json_page(&items, None)?, &caveats))
}

pub async fn leavers(site: CurrentSite, params: Params) -> Result<Response, ApiError> {
    params.reject_unknown(&[])?;
    let (leavers, caveats) = site.leavers().await?;
    Ok(with_uncertainty(json_page(&leavers, None)?, &caveats))
}

pub async fn reviews(site: CurrentSite, params: Params) -> Result<Response, ApiError> {
    params.reject_unknown(&[])?;
    let reviews = signed::all(&site.store).await?;
    json_page(&reviews, None)
}

pub async fn events(site: CurrentSite, params: Params) -> Result<Response, ApiError> {
    params.reject_unknown(&[&EVENT_FILTERS, &["limit", "after"]])?;
    let filter = params.event_filter(&site).await?;
    let limit = page_limit(&params)?;

    let newest_first = false;
    let mut logged = site.store.read().await?.events(&filter, params.number("after")?, newest_first, limit + 1).await?;
    let cursor = truncate_to_page(&mut logged, limit as usize, |logged| logged.seq);
    let next_url = cursor.map(|seq| params.with("after", seq).url("/api/v1/events"));

    let events: Vec<Event> = logged.into_iter().map(|logged| logged.event).collect();
    json_page(&events, next_url)
}

fn page_limit(params: &Params) -> Result<u32, QueryError> {
    let limit = params.number("limit")?.unwrap_or(DEFAULT_LIMIT);
    if !(1..=MAX_LIMIT).contains(&limit) {
        return Err(QueryError::Usage(format!("limit must be from 1 to {MAX_LIMIT}")));
    }
    Ok(limit)
}

fn json_page(rows: &[impl Row], next_url: Option<String>) -> Result<Response, ApiError> {
    let body = serde_json::to_vec(rows).map_err(StoreError::from)?;
    let link_header = next_url.map(|url| (LINK, format!("<{url}>; rel=\"next\"")));
    Ok(([(CONTENT_TYPE, "application/json")], AppendHeaders(link_header), body).into_response())
}

/// Adds a header that says whether the answer is stale or has a blind spot.
pub(super) fn with_uncertainty(response: Response, caveats: &[Caveat]) -> Response {
    let is_uncertain = caveats::is_in_doubt(caveats);
    ([("atlas-audit-uncertain", is_uncertain.to_string())], response).into_response()
}
