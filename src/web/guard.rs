//! The middleware that every request passes through. It authenticates the client, limits the work that requests can
//! cause, and adds security headers.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::{self, HeaderMap, HeaderValue};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tokio::sync::{Semaphore, watch};
use url::Url;

use super::{Site, error};
use crate::config::Secret;
use crate::net;

const MAX_CONCURRENT_PAGES: usize = 2;
/// The time-out includes the time that a request waits for a permit.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_QUERY_BYTES: usize = 4096;
const CONTENT_SECURITY_POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

pub struct Guard {
    site: watch::Receiver<Arc<Site>>,
    page_permits: Semaphore,
}

impl Guard {
    pub fn new(site: watch::Receiver<Arc<Site>>) -> Self {
        Self { site, page_permits: Semaphore::new(MAX_CONCURRENT_PAGES) }
    }

    /// Runs the request's handler. Cheap requests need no permit, so that they never wait behind slow pages.
    async fn run_handler(&self, request: Request, next: Next) -> Response {
        if is_cheap(request.uri().path()) {
            return next.run(request).await;
        }
        let _permit = self.page_permits.acquire().await;
        next.run(request).await
    }
}

pub async fn handle(State(guard): State<Arc<Guard>>, mut request: Request, next: Next) -> Response {
    let site = guard.site.borrow().clone();
    let mut response = match rejection(&site, &request) {
        Some(rejection) => rejection,
        None => {
            request.extensions_mut().insert(site);
            let handled = tokio::time::timeout(REQUEST_TIMEOUT, guard.run_handler(request, next)).await;
            handled.unwrap_or_else(|_| error::busy())
        }
    };
    add_security_headers(response.headers_mut());
    response
}

fn is_health_check(path: &str) -> bool {
    matches!(path, "/healthz" | "/readyz")
}

fn is_cheap(path: &str) -> bool {
    is_health_check(path) || matches!(path, "/metrics" | "/style.css" | "/icon.svg")
}

fn add_security_headers(headers: &mut HeaderMap) {
    headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(CONTENT_SECURITY_POLICY));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
}

/// Returns the response to a request that must not reach a handler, or None if the request may go on.
fn rejection(site: &Site, request: &Request) -> Option<Response> {
    let headers = request.headers();
    if let Some(token) = &site.token {
        if !is_health_check(request.uri().path()) && !has_token(headers, token) {
            return Some(unauthorized());
        }
    } else if !has_loopback_host(headers) {
        // This prevents DNS rebinding: any web page could read the site by pointing a name of its own at 127.0.0.1.
        let message = "Without http.token_file, the site answers only to localhost.\n";
        return Some((StatusCode::FORBIDDEN, message).into_response());
    }

    if request.uri().query().is_some_and(|query| query.len() > MAX_QUERY_BYTES) {
        return Some(StatusCode::URI_TOO_LONG.into_response());
    }
    // The router rejects methods such as POST by itself, with a more fitting status.
    if request.method().is_safe() && has_body(headers) {
        return Some(StatusCode::PAYLOAD_TOO_LARGE.into_response());
    }
    None
}

fn unauthorized() -> Response {
    let challenge = [(header::WWW_AUTHENTICATE, "Basic realm=\"atlas-audit\", charset=\"UTF-8\"")];
    let message = "Send the token as a Bearer token, or as the password with any user name.\n";
    (StatusCode::UNAUTHORIZED, challenge, message).into_response()
}

fn has_body(headers: &HeaderMap) -> bool {
    headers.contains_key(header::TRANSFER_ENCODING)
        || headers.get(header::CONTENT_LENGTH).is_some_and(|length| length != "0")
}

fn has_token(headers: &HeaderMap, token: &Secret) -> bool {
    let Some(offered_token) = offered_token(headers) else { return false };
    // Comparing hashes in constant time reveals neither the token's content nor its length.
    let offered_hash = Sha256::digest(offered_token);
    let expected_hash = Sha256::digest(token.expose());
    offered_hash[..].ct_eq(&expected_hash[..]).into()
}

/// Returns the Bearer token of the `Authorization` header, or its Basic password.
fn offered_token(headers: &HeaderMap) -> Option<String> {
    let authorization = headers.get(header::AUTHORIZATION)?.to_str().ok()?;
    let (scheme, credentials) = authorization.split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(credentials.trim().to_owned()),
        "basic" => basic_password(credentials.trim()),
        _ => None,
    }
}

fn basic_password(encoded: &str) -> Option<String> {
    let bytes = BASE64_STANDARD.decode(encoded).ok()?;
    let credentials = String::from_utf8(bytes).ok()?;
    let (_user, password) = credentials.split_once(':')?;
    Some(password.to_owned())
}

fn has_loopback_host(headers: &HeaderMap) -> bool {
    let Some(host) = headers.get(header::HOST).and_then(|host| host.to_str().ok()) else { return false };
    // With any of these characters, the URL parser would take only a part of the header for the host.
    if host.contains(['@', '/', '\\', '#', '?']) {
        return false;
    }
    Url::parse(&format!("http://{host}")).is_ok_and(|url| net::is_loopback(&url))
}
