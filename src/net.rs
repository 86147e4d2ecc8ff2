//! What the Atlas client and the webhook sender share: a safe HTTP client and bounded reading.

use std::time::Duration;

use reqwest::header::{HeaderMap, RETRY_AFTER};
use url::{Host, Url};

use crate::model::{self, Time, text};

/// Large replies take turns, so that many organizations need little more memory than one. The wait is short, since
/// the one in front may have stalled.
static LARGE_BODIES: tokio::sync::Semaphore = tokio::sync::Semaphore::const_new(1);
const LARGE_BODY: usize = 1 << 20;
/// glibc maps a block of this size by itself, and so returns it when it is freed. Only what is written takes memory.
const ROOM_FOR_A_LARGE_BODY: usize = 33 << 20;
const MAX_QUEUING: Duration = Duration::from_secs(2);

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

/// A client for one destination. It follows no redirect, which could carry a credential elsewhere or turn a POST
/// into a GET that looks delivered.
pub fn client(url: &Url, timeout: Duration, roots: &Roots) -> Result<reqwest::Client, String> {
    let mut builder = reqwest::Client::builder()
        .user_agent(concat!("atlas-audit/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(Duration::from_secs(10))
        // A connection keeps a buffer as large as its largest reply, so none outlives the work that it was for.
        .pool_idle_timeout(Duration::from_millis(300))
        .timeout(timeout);
    if is_loopback(url) {
        builder = builder.no_proxy();
    }
    let own = roots.certificates()?;
    // Plain HTTP must work on a machine with no root certificates.
    builder = if url.scheme() == "http" { builder.tls_certs_only(own) } else { builder.tls_certs_merge(own) };
    builder.build().map_err(|error| format!("{}. Install ca-certificates, or set ca_file", describe(error)))
}

/// Certificates in PEM that are trusted as well as the system's.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Roots(pub String);

impl Roots {
    pub fn certificates(&self) -> Result<Vec<reqwest::Certificate>, String> {
        reqwest::Certificate::from_pem_bundle(self.0.as_bytes()).map_err(describe)
    }
}

/// The root cause of a transport error, without the URL.
pub fn describe(error: reqwest::Error) -> String {
    if error.is_timeout() {
        return "timed out".to_owned();
    }
    let stage = if error.is_connect() { "cannot connect: " } else { "" };
    let error = error.without_url();
    let chain = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    let cause = chain.last().map(ToString::to_string).unwrap_or_default();
    let hint = match () {
        () if cause.contains("UnknownIssuer") => {
            " (for a private authority or a self-signed server, set ca_file to its certificate; SSL_CERT_FILE would replace the system's)"
        }
        () if cause.contains("CaUsedAsEndEntity") => {
            " (the server's self-signed certificate is marked as an authority. Issue it again with basicConstraints=CA:FALSE, and set ca_file to it)"
        }
        () => "",
    };
    format!("{stage}{cause}{hint}")
}

/// Reads until the body ends or is longer than `limit`, counted after decompression.
pub async fn read_up_to(response: &mut reqwest::Response, limit: usize) -> reqwest::Result<Vec<u8>> {
    let announced = response.content_length().and_then(|length| usize::try_from(length).ok());
    let (mut body, mut turn) = (Vec::new(), None);
    while body.len() <= limit
        && let Some(chunk) = response.chunk().await?
    {
        let expected = announced.unwrap_or(0).min(limit).max(body.len() + chunk.len());
        if expected > LARGE_BODY && turn.is_none() {
            turn = Some(tokio::time::timeout(MAX_QUEUING, LARGE_BODIES.acquire()).await);
            body.reserve(ROOM_FOR_A_LARGE_BODY.max(expected));
        }
        body.reserve(expected - body.len());
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// An HTTP date, with or without a padded day.
pub fn date(headers: &HeaderMap, name: &str) -> Option<Time> {
    chrono::DateTime::parse_from_rfc2822(headers.get(name)?.to_str().ok()?).ok().map(|at| at.to_utc())
}

/// `Retry-After` as seconds or as a date, up to an hour.
pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let number = headers.get(RETRY_AFTER)?.to_str().ok()?.trim().parse().ok();
    seconds(number.or_else(|| Some((date(headers, "retry-after")? - model::now()).as_seconds_f64()))?)
}

pub fn seconds(seconds: f64) -> Option<Duration> {
    Duration::try_from_secs_f64(seconds.clamp(0.0, 3600.0)).ok()
}

/// `wait` and up to a quarter more, so that clients which failed together do not return together.
pub fn jitter(wait: Duration) -> Duration {
    wait.mul_f64(1.0 + fastrand::f64() / 4.0)
}

/// Another server's words, fit for a log line: short, on one line, and without the secrets that it may have echoed.
pub fn quote<'a>(reply: &str, secrets: impl IntoIterator<Item = &'a str>) -> String {
    let secrets = secrets.into_iter().filter(|secret| secret.len() >= 4);
    let clean = secrets.fold(reply.to_owned(), |text, secret| text.replace(secret, "[redacted]"));
    text::clip(text::one_line(&clean).trim(), 300)
}
