//! The CSV downloads, which are streamed a batch of rows at a time.

use super::api::with_uncertainty;
use std::{io, mem};

use axum::body::Body;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::Semaphore;

use super::CurrentSite;
use super::error::{self, PageError};
use super::params::Params;
use crate::output::{BOM, Format, Row, Writer};
use crate::query::{Batches, invitations, log};
use crate::review::signed;

const MAX_CONCURRENT_DOWNLOADS: usize = 4;

/// A download's body is produced after its handler has returned and released the guard's permit, so downloads have a
/// limit of their own.
static DOWNLOAD_PERMITS: Semaphore = Semaphore::const_new(MAX_CONCURRENT_DOWNLOADS);

pub async fn access(site: CurrentSite, params: Params) -> Result<Response, PageError> {
    let view = params.view(&site).await?;
    let caveats = view.caveats.clone();
    let search = params.grant_search(&site);
    let batches = view.into_grants().map_ok(move |mut grants| {
        grants.retain(|grant| search.matches(grant));
        grants
    });
    Ok(with_uncertainty(download("access", batches.boxed()), &caveats))
}

pub async fn inventory(site: CurrentSite, params: Params) -> Result<Response, PageError> {
    let (items, caveats) = params.inventory(&site).await?;
    Ok(with_uncertainty(download("inventory", single_batch(items)), &caveats))
}

pub async fn events(site: CurrentSite, params: Params) -> Result<Response, PageError> {
    let filter = params.event_filter(&site).await?;
    Ok(download("events", log::events(&site.store, filter)))
}

pub async fn invitations(site: CurrentSite, params: Params) -> Result<Response, PageError> {
    let view = params.view(&site).await?;
    let invitations = invitations::open(&view).await?;
    let caveats = invitations::caveats(&view).await?;
    Ok(with_uncertainty(download("invitations", single_batch(invitations)), &caveats))
}

pub async fn violations(site: CurrentSite) -> Result<Response, PageError> {
    let (violations, caveats) = site.violations().await?;
    Ok(with_uncertainty(download("violations", single_batch(violations)), &caveats))
}

pub async fn leavers(site: CurrentSite) -> Result<Response, PageError> {
    let (leavers, caveats) = site.leavers().await?;
    Ok(with_uncertainty(download("leavers", single_batch(leavers)), &caveats))
}

pub async fn reviews(site: CurrentSite) -> Result<Response, PageError> {
    let reviews = signed::all(&site.store).await?;
    Ok(download("reviews", single_batch(reviews)))
}

pub async fn deliveries(site: CurrentSite, params: Params) -> Response {
    let webhook = params.get("webhook").map(str::to_owned);
    let only_undelivered = params.has("undelivered");
    download("deliveries", log::deliveries(&site.store, webhook, only_undelivered))
}

fn single_batch<R: Send + 'static>(rows: Vec<R>) -> Batches<R> {
    stream::iter([Ok(rows)]).boxed()
}

fn download<R: Row + Send + 'static>(file_stem: &str, batches: Batches<R>) -> Response {
    let Ok(permit) = DOWNLOAD_PERMITS.try_acquire() else { return error::busy() };
    let has_color = false;
    let Ok(mut writer) = Writer::<R, _>::new(Format::Csv, BOM.to_vec(), has_color) else { return error::busy() };

    // An empty first batch sends the CSV's header, even if no other batch follows.
    let batches = single_batch(Vec::new()).chain(batches);
    let chunks = batches.map(move |batch| -> io::Result<Vec<u8>> {
        // Naming the permit moves it into this closure, so that it is held until the body is dropped.
        let _permit = &permit;
        let rows = batch.map_err(io::Error::other)?;
        writer.write(&rows)?;
        Ok(mem::take(&mut writer.out))
    });

    let headers = [
        (CONTENT_TYPE, "text/csv; charset=utf-8".to_owned()),
        (CONTENT_DISPOSITION, format!("attachment; filename=\"{file_stem}.csv\"")),
    ];
    (headers, Body::from_stream(chunks)).into_response()
}
