//! What every request passes through: who may ask, and how much.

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

use super::Site;
use crate::config::Secret;

const PAGES_AT_ONCE: usize = 2;
const MAX_REQUEST: Duration = Duration::from_secs(20);
const MAX_URL: usize = 4096;
const POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

pub struct Guard {
    site: watch::Receiver<Arc<Site>>,
    pages: Semaphore,
}

impl Guard {
    pub fn new(site: watch::Receiver<Arc<Site>>) -> Self {
        Self { site, pages: Semaphore::new(PAGES_AT_ONCE) }
    }
}

pub async fn guard(State(guard): State<Arc<Guard>>, mut request: Request, next: Next) -> Response {
    let site = guard.site.borrow().clone();
    let mut response = match refusal(&site, &request) {
        Some(refusal) => refusal,
        None => {
            let is_light =
                matches!(request.uri().path(), "/healthz" | "/readyz" | "/metrics" | "/style.css" | "/icon.svg");
            request.extensions_mut().insert(site);
            let answer = async {
                let _turn = if is_light { None } else { guard.pages.acquire().await.ok() };
                next.run(request).await
            };
            tokio::time::timeout(MAX_REQUEST, answer).await.unwrap_or_else(|_| busy())
        }
    };
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

pub fn busy() -> Response {
    (StatusCode::SERVICE_UNAVAILABLE, [(header::RETRY_AFTER, "5")], "The site is busy. Try again in a moment.\n")
        .into_response()
}

fn refusal(site: &Site, request: &Request) -> Option<Response> {
    let headers = request.headers();
    let is_probe = matches!(request.uri().path(), "/healthz" | "/readyz");
    let has_body = headers.contains_key(header::TRANSFER_ENCODING)
        || headers.get(header::CONTENT_LENGTH).is_some_and(|length| length != "0");
    Some(match &site.token {
        Some(token) if !is_probe && !presents(headers, token) => {
            let challenge = [(header::WWW_AUTHENTICATE, "Basic realm=\"atlas-audit\", charset=\"UTF-8\"")];
            (
                StatusCode::UNAUTHORIZED,
                challenge,
                "Send the token as a Bearer token, or as the password with any user name.\n",
            )
                .into_response()
        }
        // Otherwise any web page could read this one, by pointing a name of its own at 127.0.0.1.
        None if !is_local(headers) => {
            (StatusCode::FORBIDDEN, "Without http.token_file, the site answers only to localhost.\n").into_response()
        }
        _ if request.uri().query().is_some_and(|query| query.len() > MAX_URL) => {
            StatusCode::URI_TOO_LONG.into_response()
        }
        _ if has_body && request.method().is_safe() => StatusCode::PAYLOAD_TOO_LARGE.into_response(),
        _ => return None,
    })
}

fn presents(headers: &HeaderMap, token: &Secret) -> bool {
    let offered = || {
        let (scheme, value) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        match scheme.to_ascii_lowercase().as_str() {
            "bearer" => Some(value.trim().to_owned()),
            "basic" => {
                Some(String::from_utf8(BASE64_STANDARD.decode(value.trim()).ok()?).ok()?.split_once(':')?.1.to_owned())
            }
            _ => None,
        }
    };
    // Hashed first, so that the time taken does not give away the length either.
    offered().is_some_and(|offered| Sha256::digest(offered)[..].ct_eq(&Sha256::digest(token.expose())[..]).into())
}

fn is_local(headers: &HeaderMap) -> bool {
    let host = headers
        .get(header::HOST)
        .and_then(|host| host.to_str().ok())
        .filter(|host| !host.contains(['@', '/', '\\', '#', '?']));
    host.and_then(|host| url::Url::parse(&format!("http://{host}")).ok())
        .is_some_and(|url| crate::net::is_loopback(&url))
}
