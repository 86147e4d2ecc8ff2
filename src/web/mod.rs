//! The read-only site, its JSON, metrics and health checks.

mod data;
mod guard;
mod layout;
mod metrics;
mod pages;
mod params;
mod server;

use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
pub use server::Server;
use tokio::sync::watch;

use crate::config::{Config, Secret};
use crate::model::text;
use crate::query::QueryError;
use crate::query::caveats::Caveat;
use crate::query::leavers::{self, Leaver};
use crate::query::status::Health;
use crate::query::view::{Question, View};
use crate::roster::RosterFile;
use crate::store::Store;
use crate::vitals::Vitals;

/// What a request is answered from. A reload replaces it.
pub struct Site {
    pub store: Store,
    pub config: Config,
    pub token: Option<Secret>,
    pub vitals: Arc<Vitals>,
    roster: Option<Arc<RosterFile>>,
}

impl Site {
    pub fn new(store: Store, config: Config, token: Option<Secret>, vitals: Arc<Vitals>) -> Self {
        let roster = config.roster.clone().map(|settings| Arc::new(RosterFile::watched(settings)));
        Self { store, config, token, vitals, roster }
    }

    async fn health(&self) -> Result<Health, QueryError> {
        Health::read(&self.store, &self.config).await
    }

    async fn leavers(&self) -> Result<(Vec<Leaver>, Vec<Caveat>), QueryError> {
        let none = || {
            QueryError::Usage("no roster is set. Add a [roster] table to the config to have leavers found.".to_owned())
        };
        let roster = leavers::roster(self.roster.clone().ok_or_else(none)?, Some(&self.store)).await;
        let view = View::open(&self.store, Question::default()).await?;
        let (leavers, remarks) =
            leavers::find(&self.store, &view, &self.config, &*roster.map_err(QueryError::Roster)?).await?;
        Ok((leavers, [view.caveats, remarks].concat()))
    }
}

type Current = axum::Extension<Arc<Site>>;

fn router(site: watch::Receiver<Arc<Site>>) -> Router {
    Router::new()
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
        .route("/access.csv", get(data::access_csv))
        .route("/inventory.csv", get(data::inventory_csv))
        .route("/events.csv", get(data::events_csv))
        .route("/invitations.csv", get(data::invitations_csv))
        .route("/violations.csv", get(data::violations_csv))
        .route("/leavers.csv", get(data::leavers_csv))
        .route("/reviews.csv", get(data::reviews_csv))
        .route("/deliveries.csv", get(data::deliveries_csv))
        .route("/api/v1/access", get(data::access))
        .route("/api/v1/inventory", get(data::inventory))
        .route("/api/v1/events", get(data::events))
        .route("/api/v1/violations", get(data::violations))
        .route("/api/v1/leavers", get(data::leavers))
        .route("/api/v1/reviews", get(data::reviews))
        .route("/metrics", get(metrics::metrics))
        .route("/readyz", get(metrics::ready))
        .route("/healthz", get(async || "ok\n"))
        .route("/style.css", get(async || ([(CONTENT_TYPE, "text/css; charset=utf-8")], include_str!("style.css"))))
        .route("/icon.svg", get(async || ([(CONTENT_TYPE, "image/svg+xml")], include_str!("icon.svg"))))
        .fallback(async || (StatusCode::NOT_FOUND, layout::problem("No such page", "Pick one from the bar above.")))
        .layer(axum::middleware::from_fn_with_state(Arc::new(guard::Guard::new(site)), guard::guard))
}

/// A question that could not be answered.
struct Refusal(QueryError);

impl<E: Into<QueryError>> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl Refusal {
    fn status(&self) -> (StatusCode, &'static str) {
        match self.0 {
            QueryError::Usage(_) => (StatusCode::BAD_REQUEST, "Check the filters"),
            QueryError::BeforeHistory { .. } => (StatusCode::NOT_FOUND, "Before the history starts"),
            QueryError::Empty => (StatusCode::SERVICE_UNAVAILABLE, "Waiting for the first poll"),
            QueryError::Roster(_) => (StatusCode::SERVICE_UNAVAILABLE, "The roster cannot be used"),
            QueryError::Store(_) | QueryError::Write(..) => {
                (StatusCode::INTERNAL_SERVER_ERROR, "The history cannot be read")
            }
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let (status, title) = self.status();
        (status, layout::problem(title, &text::one_line(&self.0.to_string()))).into_response()
    }
}
