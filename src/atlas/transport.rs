//! One HTTP exchange with Atlas.

use std::sync::Arc;
use std::time::Duration;

use reqwest::header::HeaderMap;
use reqwest::{RequestBuilder, StatusCode};
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use super::error::{ApiError, AtlasError, Result};
use crate::config::Login;
use crate::net;
use crate::vitals::{RequestResult, Vitals};

const TIMEOUT: Duration = Duration::from_secs(30);
pub const SMALL_BODY: usize = 64 << 10;

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

pub struct Transport {
    pub http: reqwest::Client,
    base: Url,
    vitals: Arc<Vitals>,
}

impl Transport {
    pub fn new(login: &Login, vitals: Arc<Vitals>, sibling: Option<&Self>) -> Result<Self> {
        let shared = sibling.map(|sibling| sibling.http.clone());
        let http = shared
            .map_or_else(|| net::client(&login.base_url, TIMEOUT, &login.roots), Ok)
            .map_err(AtlasError::Network)?;
        Ok(Self { http, base: login.base_url.clone(), vitals })
    }

    pub fn url(&self, path: &str) -> Result<Url> {
        self.base.join(path).map_err(|error| AtlasError::Network(error.to_string()))
    }

    pub async fn send(&self, request: RequestBuilder, limit: usize) -> Result<Reply> {
        let reply = self.exchange(request, limit).await;
        self.vitals.count_request(match reply.as_ref().map(|reply| reply.status.as_u16()) {
            Ok(200..300) => RequestResult::Ok,
            Ok(429) => RequestResult::Throttled,
            Ok(401 | 403) => RequestResult::Unauthorized,
            Ok(500..) => RequestResult::ServerError,
            Ok(_) => RequestResult::ClientError,
            Err(_) => RequestResult::NetworkError,
        });
        reply
    }

    async fn exchange(&self, request: RequestBuilder, limit: usize) -> Result<Reply> {
        let network = |error| AtlasError::Network(net::describe(error));
        let mut response = request.send().await.map_err(network)?;
        let status = response.status();
        let body = net::read_up_to(&mut response, if status.is_success() { limit } else { SMALL_BODY })
            .await
            .map_err(network)?;
        if status.is_success() && body.len() > limit {
            return Err(AtlasError::TooLarge(format!("{} KiB", limit >> 10)));
        }
        Ok(Reply { status, headers: std::mem::take(response.headers_mut()), body })
    }
}

impl Reply {
    /// Reads Atlas's and OAuth's error bodies. Anything else, such as a proxy's HTML, gives only the status.
    pub fn error(&self, secrets: &[&str]) -> ApiError {
        #[derive(Default, Deserialize)]
        #[serde(default)]
        struct Body {
            error: Value,
            #[serde(rename = "errorCode")]
            code: Value,
            detail: Value,
            error_description: Value,
            parameters: Value,
        }
        let body: Body = serde_json::from_slice(&self.body).unwrap_or_default();
        let text = |value: &Value| value.as_str().map(|text| net::quote(text, secrets.iter().copied()));
        ApiError {
            status: self.status.as_u16(),
            code: text(&body.code).or_else(|| text(&body.error)),
            detail: text(&body.detail).or_else(|| text(&body.error_description)),
            parameter: text(&body.parameters[0]),
            retry_after: net::retry_after(&self.headers),
        }
    }
}
