//! The read-only site, with its JSON API, CSV downloads, metrics and health checks.

mod api;
mod components;
mod downloads;
mod error;
mod forms;
mod guard;
mod layout;
mod metrics;
mod pages;
mod paging;
mod params;
mod server;

use crate::query::rule_files::RuleFiles;
use crate::query::violations::{self, Violation};
use std::sync::Arc;

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Extension, Router, middleware};
use tokio::sync::watch;

use self::guard::Guard;
pub use self::server::Server;
use crate::config::{Config, Secret};
use crate::query::QueryError;
use crate::query::caveats::Caveat;
use crate::query::leavers::{self, Leaver};
use crate::query::status::Health;
use crate::query::view::{Question, View};
use crate::store::Store;
use crate::vitals::Vitals;

/// Everything that a request is answered from. Reloading the configuration replaces it.
pub struct Site {
    pub store: Store,
    pub config: Config,
    pub token: Option<Secret>,
    pub vitals: Arc<Vitals>,
    files: RuleFiles,
}

impl Site {
    pub fn new(store: Store, config: Config, token: Option<Secret>, vitals: Arc<Vitals>) -> Self {
        let files = RuleFiles::new(&config);
        Self { store, config, token, vitals, files }
    }

    async fn health(&self) -> Result<Health, QueryError> {
        Health::read(&self.store, &self.config).await
    }

    async fn violations(&self) -> Result<(Vec<Violation>, Vec<Caveat>), QueryError> {
        let files = self.files.read(&self.store).await?;
        violations::open(&self.store, &self.config.query_settings(), &files).await
    }

    /// Finds the leavers who still have access. It fails with a usage error if no roster is configured.
    async fn leavers(&self) -> Result<(Vec<Leaver>, Vec<Caveat>), QueryError> {
        let Some(roster_file) = self.files.roster.clone() else {
            let hint = "no roster is set. Add a [roster] table to the config to have leavers found.";
            return Err(QueryError::Usage(hint.to_owned()));
        };
        let roster = leavers::roster(roster_file, Some(&self.store)).await;
        // If both fail, the error about the history is reported rather than the one about the roster.
        let view =
            View::open(&self.store, Question { policy: Some(&self.config.policy), ..Question::default() }).await?;
        let roster = roster.map_err(QueryError::Roster)?;

        let (leavers, roster_caveats) = leavers::find(&self.store, &view, &self.config, &roster).await?;
        let mut caveats = view.caveats;
        caveats.extend(roster_caveats);
        Ok((leavers, caveats))
    }
}

/// Extracts the [`Site`] that was current when the request arrived. The guard attaches it to each request.
type CurrentSite = Extension<Arc<Site>>;

fn router(site: watch::Receiver<Arc<Site>>) -> Router {
    let guard = Arc::new(Guard::new(site));
    Router::new()
        // Pages
        .route("/", get(pages::overview))
        .route("/access", get(pages::matrix))
        .route("/person", get(pages::person))
        .route("/project", get(pages::project))
        .route("/organization", get(pages::organization))
        .route("/events", get(pages::events))
        .route("/invitations", get(pages::invitations))
        .route("/violations", get(pages::violations))
        .route("/leavers", get(pages::leavers))
        .route("/reviews", get(pages::reviews))
        .route("/deliveries", get(pages::deliveries))
        // CSV downloads
        .route("/access.csv", get(downloads::access))
        .route("/inventory.csv", get(downloads::inventory))
        .route("/events.csv", get(downloads::events))
        .route("/invitations.csv", get(downloads::invitations))
        .route("/violations.csv", get(downloads::violations))
        .route("/leavers.csv", get(downloads::leavers))
        .route("/reviews.csv", get(downloads::reviews))
        .route("/deliveries.csv", get(downloads::deliveries))
        // JSON API
        .route("/api/v1/access", get(api::access))
        .route("/api/v1/inventory", get(api::inventory))
        .route("/api/v1/events", get(api::events))
        .route("/api/v1/violations", get(api::violations))
        .route("/api/v1/leavers", get(api::leavers))
        .route("/api/v1/reviews", get(api::reviews))
        // Monitoring
        .route("/metrics", get(metrics::metrics))
        .route("/readyz", get(metrics::readiness))
        .route("/healthz", get(async || "ok\n"))
        // Static files
        .route("/style.css", get(stylesheet))
        .route("/icon.svg", get(icon))
        .fallback(not_found)
        .layer(middleware::from_fn_with_state(guard, guard::handle))
}

async fn stylesheet() -> impl IntoResponse {
    ([(CONTENT_TYPE, "text/css; charset=utf-8")], include_str!("style.css"))
}

async fn icon() -> impl IntoResponse {
    ([(CONTENT_TYPE, "image/svg+xml")], include_str!("icon.svg"))
}

async fn not_found() -> impl IntoResponse {
    (StatusCode::NOT_FOUND, layout::message_page("No such page", "Pick one from the bar above."))
}
