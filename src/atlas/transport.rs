//! Sends one HTTP request to Atlas, and reads a reply of bounded size.

use std::sync::Arc;
use std::time::Duration;

use reqwest::header::{ACCEPT, HeaderMap};
use reqwest::{RequestBuilder, StatusCode};
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use super::error::{ApiError, AtlasError, Result};
use crate::config::Login;
use crate::net;
use crate::vitals::{RequestResult, Vitals};

/// The media type that selects the version of the API.
const API_MEDIA_TYPE: &str = "application/vnd.atlas.2025-03-12+json";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// The limit for error replies and for the replies of the OAuth endpoints.
pub const MAX_SMALL_BODY_BYTES: usize = 64 << 10;

pub struct Transport {
    pub http: reqwest::Client,
    base_url: Url,
    vitals: Arc<Vitals>,
}

impl Transport {
    /// Uses the connection pool of `share_with` if there is one, and otherwise makes a new pool.
    pub fn new(login: &Login, vitals: Arc<Vitals>, share_with: Option<&Self>) -> Result<Self> {
        let http = match share_with {
            Some(other) => other.http.clone(),
            None => net::client(&login.base_url, REQUEST_TIMEOUT, &login.roots).map_err(AtlasError::Network)?,
        };
        Ok(Self { http, base_url: login.base_url.clone(), vitals })
    }

    pub fn url(&self, path: &str) -> Result<Url> {
        self.base_url.join(path).map_err(|error| AtlasError::Network(error.to_string()))
    }

    /// Starts an unsigned GET to the Administration API.
    pub fn api_request(&self, url: &Url) -> RequestBuilder {
        self.http.get(url.clone()).header(ACCEPT, API_MEDIA_TYPE)
    }

    /// Returns the reply whatever its status, and counts the request in the metrics.
    pub async fn send(&self, request: RequestBuilder, max_bytes: usize) -> Result<Reply> {
        let result = fetch(request, max_bytes).await;
        self.vitals.count_request(classify(&result));
        result
    }
}

async fn fetch(request: RequestBuilder, max_bytes: usize) -> Result<Reply> {
    let mut response = request.send().await.map_err(network_error)?;
    let status = response.status();

    let read_limit = if status.is_success() { max_bytes } else { MAX_SMALL_BODY_BYTES };
    let body = net::read_up_to(&mut response, read_limit).await.map_err(network_error)?;
    if status.is_success() && body.len() > max_bytes {
        return Err(AtlasError::TooLarge(format!("{} KiB", max_bytes >> 10)));
    }

    let headers = std::mem::take(response.headers_mut());
    Ok(Reply { status, headers, body })
}

fn network_error(error: reqwest::Error) -> AtlasError {
    AtlasError::Network(net::describe(error))
}

fn classify(result: &Result<Reply>) -> RequestResult {
    let Ok(reply) = result else { return RequestResult::NetworkError };
    match reply.status.as_u16() {
        200..300 => RequestResult::Ok,
        429 => RequestResult::Throttled,
        401 | 403 => RequestResult::Unauthorized,
        500.. => RequestResult::ServerError,
        _ => RequestResult::ClientError,
    }
}

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

/// The fields of both Atlas's and OAuth's error bodies. They are untyped, so that one field of an unexpected type does
/// not hide the others.
#[derive(Default, Deserialize)]
#[serde(default)]
struct ErrorBody {
    error: Value,
    #[serde(rename = "errorCode")]
    code: Value,
    detail: Value,
    error_description: Value,
    parameters: Value,
}

impl Reply {
    /// Parses an error reply, with `secrets` redacted. A body that is neither Atlas's nor OAuth's, such as a proxy's
    /// HTML, gives only the status.
    pub fn error(&self, secrets: &[&str]) -> ApiError {
        let body: ErrorBody = serde_json::from_slice(&self.body).unwrap_or_default();
        let redacted = |value: &Value| value.as_str().map(|text| net::quote(text, secrets.iter().copied()));
        ApiError {
            status: self.status.as_u16(),
            code: redacted(&body.code).or_else(|| redacted(&body.error)),
            detail: redacted(&body.detail).or_else(|| redacted(&body.error_description)),
            parameter: redacted(&body.parameters[0]),
            retry_after: net::retry_after(&self.headers),
        }
    }
}
