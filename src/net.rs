//! The HTTP code that the Atlas client and the webhook sender share: a safe client, bounded reading and retry delays.

use std::error::Error;
use std::time::Duration;

use reqwest::header::{HeaderMap, RETRY_AFTER};
use tokio::sync::Semaphore;
use url::{Host, Url};

use crate::model::{self, Time, text};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection keeps a buffer as large as its largest reply, so it is closed soon after its work is done.
const IDLE_CONNECTION_TIMEOUT: Duration = Duration::from_millis(300);

/// Large replies are read one at a time, so that many organizations need little more memory than one.
static LARGE_BODY_PERMIT: Semaphore = Semaphore::const_new(1);
/// A body counts as large above this size.
const LARGE_BODY_BYTES: usize = 1 << 20;
/// glibc gives a block of this size its own mapping, and so returns it to the system when it is freed. Only the part
/// that is written takes memory.
const LARGE_BODY_CAPACITY: usize = 33 << 20;
/// After this wait a large reply is read without the permit, because the reply in front of it may have stalled.
const MAX_WAIT_FOR_PERMIT: Duration = Duration::from_secs(2);

const MAX_RETRY_AFTER_SECONDS: f64 = 3600.0;
/// A shorter secret is not redacted, because it would also match ordinary text.
const MIN_REDACTED_SECRET_BYTES: usize = 4;
const MAX_QUOTE_LENGTH: usize = 300;

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

/// Builds a client for one destination. It follows no redirect, which could carry a credential elsewhere or turn a
/// POST into a GET that looks delivered.
pub fn client(url: &Url, timeout: Duration, roots: &Roots) -> Result<reqwest::Client, String> {
    let mut builder = reqwest::Client::builder()
        .user_agent(concat!("atlas-audit/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(CONNECT_TIMEOUT)
        .pool_idle_timeout(IDLE_CONNECTION_TIMEOUT)
        .timeout(timeout);
    if is_loopback(url) {
        builder = builder.no_proxy();
    }

    let extra_roots = roots.certificates()?;
    if url.scheme() == "http" {
        // The system's root certificates are not loaded, because plain HTTP must work on a machine that has none.
        builder = builder.tls_certs_only(extra_roots);
    } else {
        builder = builder.tls_certs_merge(extra_roots);
    }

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

/// Describes the root cause of a transport error. The URL is left out, because it may hold a secret.
pub fn describe(error: reqwest::Error) -> String {
    if error.is_timeout() {
        return "timed out".to_owned();
    }
    let stage = if error.is_connect() { "cannot connect: " } else { "" };
    let cause = root_cause(&error.without_url());
    let hint = certificate_hint(&cause);
    format!("{stage}{cause}{hint}")
}

fn root_cause(mut error: &dyn Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

/// Returns advice to append to a common certificate error, or nothing for any other error.
fn certificate_hint(cause: &str) -> &'static str {
    if cause.contains("UnknownIssuer") {
        " (for a private authority or a self-signed server, set ca_file to its certificate; \
         SSL_CERT_FILE would replace the system's)"
    } else if cause.contains("CaUsedAsEndEntity") {
        " (the server's self-signed certificate is marked as an authority. \
         Issue it again with basicConstraints=CA:FALSE, and set ca_file to it)"
    } else {
        ""
    }
}

/// Reads until the body ends or is longer than `max_bytes`, counted after decompression. The caller can tell the two
/// cases apart by the length of the result.
pub async fn read_up_to(response: &mut reqwest::Response, max_bytes: usize) -> reqwest::Result<Vec<u8>> {
    let content_length = response.content_length().and_then(|length| usize::try_from(length).ok());
    let announced_bytes = content_length.unwrap_or(0).min(max_bytes);

    let mut body = Vec::new();
    // This is set once the body has proved large, even if the wait timed out. It holds any permit until the end.
    let mut large_body_permit = None;
    while body.len() <= max_bytes
        && let Some(chunk) = response.chunk().await?
    {
        let expected_bytes = announced_bytes.max(body.len() + chunk.len());
        if expected_bytes > LARGE_BODY_BYTES && large_body_permit.is_none() {
            large_body_permit = Some(tokio::time::timeout(MAX_WAIT_FOR_PERMIT, LARGE_BODY_PERMIT.acquire()).await);
            body.reserve(LARGE_BODY_CAPACITY.max(expected_bytes));
        }
        body.reserve(expected_bytes - body.len());
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// Parses the header `name` as an HTTP date, with or without a padded day.
pub fn date(headers: &HeaderMap, name: &str) -> Option<Time> {
    let value = headers.get(name)?.to_str().ok()?;
    let time = chrono::DateTime::parse_from_rfc2822(value).ok()?;
    Some(time.to_utc())
}

/// Parses `Retry-After`, which holds either seconds or a date. The result is at most an hour.
pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let value = headers.get(RETRY_AFTER)?.to_str().ok()?;
    if let Ok(number) = value.trim().parse() {
        return seconds(number);
    }
    let remaining = date(headers, "retry-after")? - model::now();
    seconds(remaining.as_seconds_f64())
}

/// Converts a wait that a server asked for to a duration between zero and an hour. Returns `None` for NaN.
pub fn seconds(seconds: f64) -> Option<Duration> {
    Duration::try_from_secs_f64(seconds.clamp(0.0, MAX_RETRY_AFTER_SECONDS)).ok()
}

/// Adds up to a quarter to `wait` at random, so that clients which failed together do not retry together.
pub fn jitter(wait: Duration) -> Duration {
    wait.mul_f64(1.0 + fastrand::f64() / 4.0)
}

/// Makes text from another server fit for a log line: short, on one line, and without any secret that it echoed.
pub fn quote<'a>(reply: &str, secrets: impl IntoIterator<Item = &'a str>) -> String {
    let mut redacted = reply.to_owned();
    for secret in secrets {
        if secret.len() >= MIN_REDACTED_SECRET_BYTES {
            redacted = redacted.replace(secret, "[redacted]");
        }
    }
    text::clip(text::one_line(&redacted).trim(), MAX_QUOTE_LENGTH)
}
