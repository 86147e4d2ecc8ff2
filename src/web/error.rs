//! The responses to requests that cannot be answered.

use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER};
use axum::response::{IntoResponse, Response};
use serde_json::json;

use super::layout;
use crate::model::text;
use crate::query::QueryError;

/// A failed query that is reported to a person, as an HTML page.
pub struct PageError(QueryError);

impl<E: Into<QueryError>> From<E> for PageError {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for PageError {
    fn into_response(self) -> Response {
        let Self(error) = self;
        let page = layout::message_page(title(&error), &text::one_line(&error.to_string()));
        (status(&error), page).into_response()
    }
}

/// A failed query that is reported to a program, as JSON.
pub struct ApiError(QueryError);

impl<E: Into<QueryError>> From<E> for ApiError {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let Self(error) = self;
        let body = json!({"error": error.to_string()}).to_string();
        (status(&error), [(CONTENT_TYPE, "application/json")], body).into_response()
    }
}

fn status(error: &QueryError) -> StatusCode {
    match error {
        QueryError::Usage(_) => StatusCode::BAD_REQUEST,
        QueryError::BeforeHistory { .. } => StatusCode::NOT_FOUND,
        QueryError::Empty | QueryError::Roster(_) => StatusCode::SERVICE_UNAVAILABLE,
        QueryError::Store(_) | QueryError::Write(..) => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

fn title(error: &QueryError) -> &'static str {
    match error {
        QueryError::Usage(_) => "Check the filters",
        QueryError::BeforeHistory { .. } => "Before the history starts",
        QueryError::Empty => "Waiting for the first poll",
        QueryError::Roster(_) => "The roster cannot be used",
        QueryError::Store(_) | QueryError::Write(..) => "The history cannot be read",
    }
}

/// Returns the response to a request that took too long, or to a download that exceeds the limit on downloads.
pub fn busy() -> Response {
    let message = "The site is busy. Try again in a moment.\n";
    (StatusCode::SERVICE_UNAVAILABLE, [(RETRY_AFTER, "5")], message).into_response()
}
