//! Sends one POST to one receiver: waits for its rate limit, signs the request, and turns the reply into a result.

use std::collections::VecDeque;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use reqwest::header::CONTENT_TYPE;
use reqwest::{Client, RequestBuilder, Response, StatusCode};
use sha2::Sha256;
use tokio::time::{Instant, sleep_until, timeout};
use url::Url;

use super::format;
use super::reply::{self, ReplyKind};
use crate::config::{Endpoint, Secret};
use crate::model::{self, EventId};
use crate::net;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);
const REPLY_BODY_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_REPLY_BYTES: usize = 4096;
/// A shorter piece of a URL or a header is not redacted by itself, since it is more likely a common word than a secret.
const MIN_SECRET_PIECE_BYTES: usize = 8;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    /// The problem may pass, so the request is retried for as long as it takes.
    #[error("{reason}")]
    Unavailable { reason: String, status: Option<StatusCode>, retry_after: Option<Duration> },
    /// No alert gets through until someone acts, so the queue waits.
    #[error("{0}. The URL is refused: correct it or its credentials and reload; its alerts are kept")]
    UrlRefused(String),
    /// The receiver does not accept this alert.
    #[error("{0}")]
    AlertRefused(String),
}

impl Failure {
    /// Returns the failure of a request that got no reply.
    fn no_reply(reason: String) -> Self {
        Self::Unavailable { reason, status: None, retry_after: None }
    }

    pub fn is_alert_refused(&self) -> bool {
        matches!(self, Self::AlertRefused(_))
    }
}

/// The HTTP client of an endpoint, and the URL to post to.
#[derive(Clone)]
struct Destination {
    client: Client,
    url: Url,
}

pub struct Sender {
    pub endpoint: Endpoint,
    /// This is created for the first request.
    destination: Option<Destination>,
    /// When the latest requests ended, oldest first. Only as many are kept as the rate limit counts.
    recent_requests: VecDeque<Instant>,
}

impl Sender {
    pub fn new(endpoint: &Endpoint) -> Self {
        Self { endpoint: endpoint.clone(), destination: None, recent_requests: VecDeque::new() }
    }

    /// Waits until the receiver's rate limit allows another request.
    pub async fn wait_for_rate_limit(&self) {
        if let Some(limit) = format::rate_limit(self.endpoint.format)
            && let Some(oldest_counted) = self.recent_requests.iter().nth_back(limit.max_requests - 1)
        {
            sleep_until(*oldest_counted + limit.period).await;
        }
    }

    /// Posts `body` under the given id. On success, it returns a text with the status and the start of the reply.
    pub async fn send(&mut self, id: &EventId, body: String) -> Result<String, Failure> {
        self.wait_for_rate_limit().await;
        let result = self.post(id, body).await;

        if let Some(limit) = format::rate_limit(self.endpoint.format) {
            self.recent_requests.push_back(Instant::now());
            while self.recent_requests.len() > limit.max_requests {
                self.recent_requests.pop_front();
            }
        }
        result
    }

    async fn post(&mut self, id: &EventId, body: String) -> Result<String, Failure> {
        let destination = self.destination().map_err(Failure::no_reply)?;
        let request = self.build_request(&destination, id, body);
        match request.send().await {
            Ok(response) => self.interpret(response, &destination.url).await,
            Err(error) => Err(Failure::no_reply(self.redact(&destination.url, &net::describe(error)))),
        }
    }

    fn destination(&mut self) -> Result<Destination, String> {
        if let Some(destination) = &self.destination {
            return Ok(destination.clone());
        }

        let mut url = Url::parse(self.endpoint.url.expose()).map_err(|error| error.to_string())?;
        format::adjust_url(self.endpoint.format, &mut url);
        let client = net::client(&url, REQUEST_TIMEOUT, &self.endpoint.roots)?;

        let destination = Destination { client, url };
        self.destination = Some(destination.clone());
        Ok(destination)
    }

    /// Builds a request with the Standard Webhooks headers. The endpoint's own headers come last, and so replace ours.
    fn build_request(&self, destination: &Destination, id: &EventId, body: String) -> RequestBuilder {
        let timestamp = model::now().timestamp();
        let mut request = destination
            .client
            .post(destination.url.clone())
            .header(CONTENT_TYPE, "application/json")
            .header("webhook-id", &id.0)
            .header("webhook-timestamp", timestamp);

        let signatures: Vec<String> =
            self.endpoint.signing_keys().filter_map(|key| sign(&key, &id.0, timestamp, &body)).collect();
        if !signatures.is_empty() {
            request = request.header("webhook-signature", signatures.join(" "));
        }

        request.headers(self.endpoint.headers.clone()).body(body)
    }

    async fn interpret(&self, mut response: Response, url: &Url) -> Result<String, Failure> {
        let status = response.status();
        let body = read_start_of_body(&mut response).await;
        let reason = if body.trim().is_empty() {
            format!("answered {status}")
        } else {
            format!("answered {status}: {}", self.redact(url, &body))
        };

        match reply::classify(self.endpoint.format, status.as_u16(), &body) {
            ReplyKind::Delivered => Ok(reason),
            ReplyKind::UrlRefused => Err(Failure::UrlRefused(reason)),
            ReplyKind::AlertRefused => Err(Failure::AlertRefused(reason)),
            ReplyKind::Unavailable => {
                let wait_in_header = net::retry_after(response.headers());
                let wait_in_body = format::discord::retry_after(&body);
                Err(Failure::Unavailable {
                    reason,
                    status: Some(status),
                    retry_after: wait_in_header.max(wait_in_body),
                })
            }
        }
    }

    /// Returns a short excerpt of `text` without the endpoint's secrets. Error pages often repeat the path that was
    /// requested, and a webhook's path is a secret.
    fn redact(&self, url: &Url, text: &str) -> String {
        let header_values: Vec<&str> = self.endpoint.headers.values().filter_map(|value| value.to_str().ok()).collect();
        let decoded_query_values: Vec<String> = url.query_pairs().map(|(_, value)| value.into_owned()).collect();

        // Whole values come first, because they would no longer match once a piece of them had been replaced.
        let mut secrets = vec![url.as_str(), url.path(), url.password().unwrap_or_default()];
        secrets.extend(&header_values);
        secrets.extend(self.endpoint.routing_key.as_ref().map(Secret::expose));
        secrets.extend(self.endpoint.signing_secrets.iter().map(Secret::expose));

        let mut pieces: Vec<&str> = url.path().split('/').collect();
        pieces.extend(url.query().unwrap_or_default().split(['&', '=']));
        pieces.extend(decoded_query_values.iter().map(String::as_str));
        pieces.extend(header_values.iter().flat_map(|value| value.split_whitespace()));
        secrets.extend(pieces.into_iter().filter(|piece| piece.len() >= MIN_SECRET_PIECE_BYTES));

        net::quote(text, secrets)
    }
}

/// Reads the start of a reply's body. A body that is slow or broken counts as empty, so that the status alone decides.
async fn read_start_of_body(response: &mut Response) -> String {
    let Ok(Ok(mut bytes)) = timeout(REPLY_BODY_TIMEOUT, net::read_up_to(response, MAX_REPLY_BYTES)).await else {
        return String::new();
    };
    bytes.truncate(MAX_REPLY_BYTES);
    String::from_utf8_lossy(&bytes).into_owned()
}

/// Returns a signature as the Standard Webhooks specification defines it.
fn sign(key: &[u8], id: &str, timestamp: i64, body: &str) -> Option<String> {
    let mut mac = Hmac::<Sha256>::new_from_slice(key).ok()?;
    mac.update(format!("{id}.{timestamp}.").as_bytes());
    mac.update(body.as_bytes());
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
