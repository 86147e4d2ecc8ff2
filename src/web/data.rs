//! The JSON API and the CSV downloads.

use std::io;

use axum::body::Body;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE, LINK};
use axum::response::{AppendHeaders, IntoResponse, Response};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use tokio::sync::Semaphore;

use super::params::{ACCESS_FILTERS, EVENT_FILTERS, Params};
use super::{Current, Refusal};
use crate::output::{BOM, Format, Row, Writer};
use crate::query::caveats::{self, Caveat};
use crate::query::{Batches, QueryError, invitations, log, violations};
use crate::review::signed;

const JSON: (axum::http::HeaderName, &str) = (CONTENT_TYPE, "application/json");

/// A download outlives its request's turn, so it has a limit of its own.
static DOWNLOADS: Semaphore = Semaphore::const_new(4);

/// A refusal for a program to read.
pub struct ApiRefusal(Refusal);

impl<E: Into<QueryError>> From<E> for ApiRefusal {
    fn from(error: E) -> Self {
        Self(Refusal(error.into()))
    }
}

impl IntoResponse for ApiRefusal {
    fn into_response(self) -> Response {
        (self.0.status().0, [JSON], json!({"error": self.0.0.to_string()}).to_string()).into_response()
    }
}

fn limit(params: &Params) -> Result<u32, QueryError> {
    let limit = params.number("limit")?.unwrap_or(1000);
    if (1..=5000).contains(&limit) {
        Ok(limit)
    } else {
        Err(QueryError::Usage("limit must be from 1 to 5000".to_owned()))
    }
}

fn page(rows: &[impl Row], next: Option<String>) -> Result<Response, ApiRefusal> {
    let body = serde_json::to_vec(rows).map_err(crate::store::StoreError::from)?;
    Ok(([JSON], AppendHeaders(next.map(|url| (LINK, format!("<{url}>; rel=\"next\"")))), body).into_response())
}

pub async fn access(site: Current, params: Params) -> Result<Response, ApiRefusal> {
    params.refuse_others(&[&ACCESS_FILTERS, &["limit", "commit", "projects_done", "rows_done"]])?;
    let (view, limit) = (params.view(&site).await?, limit(&params)? as usize);
    let (first, mut skip) = (params.number("projects_done")?.unwrap_or(0), params.number("rows_done")?.unwrap_or(0));
    let (mut rows, mut next) = (Vec::new(), None);
    for (index, (org, project)) in view.projects().enumerate().skip(first) {
        let mut grants = view.grants(org, project).await?.into_iter().skip(skip);
        let room = limit - rows.len();
        rows.extend(grants.by_ref().take(room));
        if grants.next().is_some() {
            // Later pages are read at the same commit and moment, so that a poll in between shifts nothing.
            let pinned =
                params.clone().with("commit", view.moment.seq.0).with("at", view.at.max(view.moment.at).to_rfc3339());
            next = Some(pinned.with("projects_done", index).with("rows_done", skip + room).url("/api/v1/access"));
            break;
        }
        skip = 0;
    }
    Ok(qualified(page(&rows, next)?, &view.caveats))
}

/// Says whether the answer is stale or has a blind spot.
fn qualified(answer: Response, caveats: &[Caveat]) -> Response {
    ([("atlas-audit-uncertain", caveats::is_in_doubt(caveats).to_string())], answer).into_response()
}

pub async fn violations(site: Current, params: Params) -> Result<Response, ApiRefusal> {
    params.refuse_others(&[])?;
    let (open, caveats) = violations::open(&site.store).await?;
    Ok(qualified(page(&open, None)?, &caveats))
}

pub async fn inventory(site: Current, params: Params) -> Result<Response, ApiRefusal> {
    params.refuse_others(&[&["kind", "at", "project"]])?;
    let (items, caveats) = params.inventory(&site).await?;
    Ok(qualified(page(&items, None)?, &caveats))
}

pub async fn leavers(site: Current, params: Params) -> Result<Response, ApiRefusal> {
    params.refuse_others(&[])?;
    let (leavers, caveats) = site.leavers().await?;
    Ok(qualified(page(&leavers, None)?, &caveats))
}

pub async fn reviews(site: Current, params: Params) -> Result<Response, ApiRefusal> {
    params.refuse_others(&[])?;
    page(&signed::all(&site.store).await?, None)
}

pub async fn events(site: Current, params: Params) -> Result<Response, ApiRefusal> {
    params.refuse_others(&[&EVENT_FILTERS, &["limit", "after"]])?;
    let (filter, limit) = (params.event_filter(&site).await?, limit(&params)?);
    let mut logged = site.store.read().await?.events(&filter, params.number("after")?, false, limit + 1).await?;
    let has_more = logged.len() > limit as usize;
    logged.truncate(limit as usize);
    let next = logged.last().filter(|_| has_more).map(|last| params.with("after", last.seq).url("/api/v1/events"));
    page(&logged.into_iter().map(|logged| logged.event).collect::<Vec<_>>(), next)
}

fn download<R: Row + Send + 'static>(name: &str, batches: Batches<R>) -> Response {
    let (Ok(turn), Ok(mut writer)) = (DOWNLOADS.try_acquire(), Writer::<R, _>::new(Format::Csv, BOM.to_vec(), false))
    else {
        return super::guard::busy();
    };
    let chunks = stream::iter([Ok(Vec::new())]).chain(batches).map(move |batch| {
        let _held = &turn;
        writer.write(&batch.map_err(io::Error::other)?).map(|()| std::mem::take(&mut writer.out))
    });
    let headers = [
        (CONTENT_TYPE, "text/csv; charset=utf-8".to_owned()),
        (CONTENT_DISPOSITION, format!("attachment; filename=\"{name}.csv\"")),
    ];
    (headers, Body::from_stream(chunks)).into_response()
}

pub async fn access_csv(site: Current, params: Params) -> Result<Response, Refusal> {
    let (grants, wanted) = (params.view(&site).await?.into_grants(), params.search(&site));
    Ok(download(
        "access",
        grants.map_ok(move |batch| batch.into_iter().filter(|grant| wanted(grant)).collect()).boxed(),
    ))
}

pub async fn inventory_csv(site: Current, params: Params) -> Result<Response, Refusal> {
    Ok(download("inventory", stream::iter([Ok(params.inventory(&site).await?.0)]).boxed()))
}

pub async fn events_csv(site: Current, params: Params) -> Result<Response, Refusal> {
    Ok(download("events", log::events(&site.store, params.event_filter(&site).await?)))
}

pub async fn invitations_csv(site: Current, params: Params) -> Result<Response, Refusal> {
    Ok(download("invitations", stream::iter([Ok(invitations::open(&params.view(&site).await?).await?)]).boxed()))
}

pub async fn violations_csv(site: Current) -> Result<Response, Refusal> {
    Ok(download("violations", stream::iter([Ok(violations::open(&site.store).await?.0)]).boxed()))
}

pub async fn leavers_csv(site: Current) -> Result<Response, Refusal> {
    Ok(download("leavers", stream::iter([Ok(site.leavers().await?.0)]).boxed()))
}

pub async fn reviews_csv(site: Current) -> Result<Response, Refusal> {
    Ok(download("reviews", stream::iter([Ok(signed::all(&site.store).await?)]).boxed()))
}

pub async fn deliveries_csv(site: Current, params: Params) -> Response {
    download(
        "deliveries",
        log::deliveries(&site.store, params.get("webhook").map(str::to_owned), params.get("undelivered").is_some()),
    )
}
