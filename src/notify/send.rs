//! One POST to one receiver: signing, its rate limit, and what the reply means.

use std::collections::VecDeque;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use reqwest::StatusCode;
use reqwest::header::CONTENT_TYPE;
use sha2::Sha256;
use tokio::time::{Instant, sleep_until, timeout};
use url::Url;

use super::format;
use super::reply::{self, Meaning};
use crate::config::{Endpoint, Secret};
use crate::model::{self, EventId};
use crate::net;

const TIMEOUT: Duration = Duration::from_secs(20);
const MAX_REPLY_BYTES: usize = 4096;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    /// Worth retrying for as long as it takes.
    #[error("{reason}")]
    Unavailable { reason: String, status: Option<StatusCode>, retry_after: Option<Duration> },
    /// No alert gets through until someone acts, so the queue waits.
    #[error("{0}. The URL is refused: correct it or its credentials and reload; its alerts are kept")]
    UrlRefused(String),
    /// The receiver does not want this alert.
    #[error("{0}")]
    AlertRefused(String),
}

pub struct Sender {
    pub endpoint: Endpoint,
    connection: Option<(reqwest::Client, Url)>,
    /// When the latest requests ended, for the receiver's rate limit.
    recent: VecDeque<Instant>,
}

impl Sender {
    pub fn new(endpoint: &Endpoint) -> Self {
        Self { endpoint: endpoint.clone(), connection: None, recent: VecDeque::new() }
    }

    /// Waits until the receiver's rate limit allows another request.
    pub async fn ready(&self) {
        if let Some((most, period)) = format::rate_limit(self.endpoint.format)
            && let Some(oldest) = self.recent.iter().nth_back(most - 1)
        {
            sleep_until(*oldest + period).await;
        }
    }

    /// On success, the status and the start of the reply.
    pub async fn send(&mut self, id: &EventId, body: String) -> Result<String, Failure> {
        self.ready().await;
        let result = self.post(id, body).await;
        if let Some((most, _)) = format::rate_limit(self.endpoint.format) {
            self.recent.push_back(Instant::now());
            self.recent.drain(..self.recent.len().saturating_sub(most));
        }
        result
    }

    async fn post(&mut self, id: &EventId, body: String) -> Result<String, Failure> {
        let unavailable = |reason: String| Failure::Unavailable { reason, status: None, retry_after: None };
        let (client, url) = match &self.connection {
            Some(connection) => connection.clone(),
            None => {
                let mut url = Url::parse(self.endpoint.url.expose()).map_err(|error| unavailable(error.to_string()))?;
                format::adjust_url(self.endpoint.format, &mut url);
                self.connection
                    .insert((net::client(&url, TIMEOUT, &self.endpoint.roots).map_err(unavailable)?, url))
                    .clone()
            }
        };
        let timestamp = model::now().timestamp();
        let mut request = client.post(url.clone()).header(CONTENT_TYPE, "application/json");
        request = request.header("webhook-id", &id.0).header("webhook-timestamp", timestamp);
        let signatures: Vec<String> =
            self.endpoint.signing_keys().filter_map(|key| sign(&key, &id.0, timestamp, &body)).collect();
        if !signatures.is_empty() {
            request = request.header("webhook-signature", signatures.join(" "));
        }
        let sent = request.headers(self.endpoint.headers.clone()).body(body).send().await;
        let mut response = sent.map_err(|error| unavailable(self.redact(&url, &net::describe(error))))?;

        // The status decides. A body that is slow or broken only loses the excerpt.
        let reply = timeout(Duration::from_secs(1), net::read_up_to(&mut response, MAX_REPLY_BYTES)).await;
        let mut reply = reply.ok().and_then(Result::ok).unwrap_or_default();
        reply.truncate(MAX_REPLY_BYTES);
        let (status, reply) = (response.status(), String::from_utf8_lossy(&reply));
        let excerpt = if reply.trim().is_empty() { String::new() } else { format!(": {}", self.redact(&url, &reply)) };
        let reason = format!("answered {status}{excerpt}");
        match reply::meaning(self.endpoint.format, status.as_u16(), &reply) {
            Meaning::Delivered => Ok(reason),
            Meaning::UrlRefused => Err(Failure::UrlRefused(reason)),
            Meaning::AlertRefused => Err(Failure::AlertRefused(reason)),
            Meaning::Unavailable => {
                let retry_after = net::retry_after(response.headers()).max(format::discord::retry_after(&reply));
                Err(Failure::Unavailable { reason, status: Some(status), retry_after })
            }
        }
    }

    /// Error pages like to repeat the path that was asked for, and that is a secret.
    fn redact(&self, url: &Url, text: &str) -> String {
        let headers = || self.endpoint.headers.values().filter_map(|value| value.to_str().ok());
        let decoded: Vec<String> = url.query_pairs().map(|(_, value)| value.into_owned()).collect();
        let pieces = url.path().split('/').chain(url.query().unwrap_or_default().split(['&', '=']));
        let pieces = pieces.chain(decoded.iter().map(String::as_str)).chain(headers().flat_map(str::split_whitespace));
        let secrets = self.endpoint.routing_key.iter().chain(&self.endpoint.signing_secrets).map(Secret::expose);
        let whole = [url.as_str(), url.path(), url.password().unwrap_or_default()];
        net::quote(
            text,
            whole.into_iter().chain(headers()).chain(secrets).chain(pieces.filter(|piece| piece.len() >= 8)),
        )
    }
}

/// A Standard Webhooks signature.
fn sign(key: &[u8], id: &str, timestamp: i64, body: &str) -> Option<String> {
    let mac = Hmac::<Sha256>::new_from_slice(key).ok()?.chain_update(format!("{id}.{timestamp}.")).chain_update(body);
    Some(format!("v1,{}", BASE64_STANDARD.encode(mac.finalize().into_bytes())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_vector_of_the_specification() {
        let key = BASE64_STANDARD.decode("MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw").unwrap();
        let signature = sign(&key, "msg_p5jXN8AQM9LWM0D4loKWxJek", 1614265330, r#"{"test": 2432232314}"#);
        assert_eq!(signature.unwrap(), "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=");
    }
}
