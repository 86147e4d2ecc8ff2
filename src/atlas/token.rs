//! Manages the one OAuth token that all of a service account's requests share.
//!
//! Atlas locks an account out at 100 live tokens, so new tokens are requested sparingly and every token that is
//! replaced is revoked.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde::Deserialize;
use tokio::sync::Mutex;
use tokio::time::Instant;
use url::form_urlencoded::byte_serialize;

use super::error::{AtlasError, Result};
use super::success_record::SuccessRecord;
use super::transport::{MAX_SMALL_BODY_BYTES, Reply, Transport};
use crate::config::Secret;

/// How long no token is requested after Atlas has refused the account, or after two new tokens in a row never worked.
const COOL_DOWN: Duration = Duration::from_secs(60);
/// How long any other failure is remembered, so that the requests which waited for an attempt share its result.
const FAILURE_SHARING_TIME: Duration = Duration::from_millis(200);
const TOKEN_TIMEOUT: Duration = Duration::from_secs(30);
const REVOKE_TIMEOUT: Duration = Duration::from_secs(3);
const DEFAULT_LIFETIME_SECONDS: u32 = 3600;
/// The share of its lifetime after which a token is renewed.
const RENEWAL_POINT: f64 = 0.9;

pub struct Token {
    pub secret: Secret,
    pub successes: SuccessRecord,
    requested_at: Instant,
    renew_at: Instant,
}

#[derive(Deserialize)]
struct TokenResponse {
    access_token: String,
    expires_in: Option<u32>,
}

/// The error of a token request, which is returned in place of another attempt until `retry_at`.
struct CachedFailure {
    error: AtlasError,
    retry_at: Instant,
}

impl CachedFailure {
    fn new(error: AtlasError) -> Self {
        let pause = if matches!(error, AtlasError::Refused(_)) {
            COOL_DOWN
        } else {
            error.retry_after().unwrap_or(FAILURE_SHARING_TIME)
        };
        Self { error, retry_at: Instant::now() + pause }
    }
}

#[derive(Default)]
struct TokenState {
    current: Option<Arc<Token>>,
    /// The token before the last renewal. Requests in flight may still use it, so it is revoked at the next renewal.
    previous: Option<Arc<Token>>,
    /// Whether the last token that was replaced after a refusal had never worked.
    last_refused_never_worked: bool,
    failure: Option<CachedFailure>,
}

pub struct ServiceAccount {
    id: String,
    pub secret: Secret,
    state: Mutex<TokenState>,
}

impl ServiceAccount {
    pub fn new(id: String, secret: Secret) -> Self {
        Self { id, secret, state: Mutex::default() }
    }

    /// Returns the current token, after renewing it if that is due.
    pub async fn token(&self, transport: &Transport) -> Result<Arc<Token>> {
        let mut state = self.state.lock().await;
        if let Some(token) = &state.current
            && Instant::now() < token.renew_at
        {
            return Ok(token.clone());
        }
        self.renew(&mut state, transport).await
    }

    /// Replaces a token that Atlas no longer accepts. Returns false if a new one is not worth trying.
    pub async fn replace_token(&self, refused: &Arc<Token>, transport: &Transport) -> Result<bool> {
        let mut state = self.state.lock().await;
        let is_already_replaced = state.current.as_ref().is_some_and(|current| !Arc::ptr_eq(current, refused));
        if is_already_replaced {
            return Ok(true);
        }

        let never_worked = !refused.successes.has_worked();
        if never_worked && state.last_refused_never_worked && refused.requested_at.elapsed() < COOL_DOWN {
            return Ok(false);
        }

        state.last_refused_never_worked = never_worked;
        self.renew(&mut state, transport).await?;
        Ok(true)
    }

    /// Lets a new poll try again after a failed token request. A pause that Atlas asked for with a 429 still applies.
    pub async fn forget_failure(&self) {
        let mut state = self.state.lock().await;
        let is_throttled = state.failure.as_ref().is_some_and(|failure| failure.error.is_throttled());
        if !is_throttled {
            state.failure = None;
        }
    }

    /// Revokes every token that is still held.
    pub async fn sign_out(&self, transport: &Transport) {
        let state = std::mem::take(&mut *self.state.lock().await);
        let tokens = state.current.iter().chain(&state.previous);
        join_all(tokens.map(|token| self.revoke(token, transport))).await;
    }

    /// Makes a new token the current one, keeps the one before it, and revokes the one before that.
    async fn renew(&self, state: &mut TokenState, transport: &Transport) -> Result<Arc<Token>> {
        if let Some(failure) = &state.failure
            && Instant::now() < failure.retry_at
        {
            return Err(failure.error.clone());
        }

        let token = match self.request_token(transport).await {
            Ok(token) => Arc::new(token),
            Err(error) => {
                state.failure = Some(CachedFailure::new(error.clone()));
                return Err(error);
            }
        };

        let oldest = state.previous.take();
        state.previous = state.current.replace(token.clone());
        if let Some(oldest) = oldest {
            self.revoke(&oldest, transport).await;
        }
        Ok(token)
    }

    async fn request_token(&self, transport: &Transport) -> Result<Token> {
        let requested_at = Instant::now();
        let form = [("grant_type", "client_credentials")];
        let reply = self.post("token", &form, TOKEN_TIMEOUT, transport).await?;
        if !reply.status.is_success() {
            let error = reply.error(&[self.secret.expose()]);
            return Err(match error.status {
                400 | 401 | 403 => AtlasError::Refused(error),
                _ => AtlasError::Api(error),
            });
        }

        let Ok(response) = serde_json::from_slice::<TokenResponse>(&reply.body) else {
            return Err(AtlasError::Malformed("it holds no token".into()));
        };
        let lifetime_seconds = response.expires_in.unwrap_or(DEFAULT_LIFETIME_SECONDS).max(1);
        let lifetime = Duration::from_secs(lifetime_seconds.into());
        Ok(Token {
            secret: Secret::new(response.access_token),
            successes: SuccessRecord::default(),
            requested_at,
            renew_at: requested_at + lifetime.mul_f64(RENEWAL_POINT),
        })
    }

    async fn revoke(&self, token: &Token, transport: &Transport) {
        let form = [("token", token.secret.expose()), ("token_type_hint", "access_token")];
        let result = self.post("revoke", &form, REVOKE_TIMEOUT, transport).await;
        let is_revoked = result.is_ok_and(|reply| reply.status.is_success());
        if !is_revoked {
            tracing::debug!("could not revoke an Atlas token; it expires by itself within the hour");
        }
    }

    /// Posts a form to one of Atlas's OAuth endpoints.
    async fn post(
        &self,
        endpoint: &str,
        form: &[(&str, &str)],
        timeout: Duration,
        transport: &Transport,
    ) -> Result<Reply> {
        let url = transport.url(&format!("api/oauth/{endpoint}"))?;
        let request = transport
            .http
            .post(url)
            .timeout(timeout)
            .basic_auth(form_encode(&self.id), Some(form_encode(self.secret.expose())))
            .header("accept", "application/json")
            .form(form);
        transport.send(request, MAX_SMALL_BODY_BYTES).await
    }
}

/// OAuth requires the client's id and secret to be form-encoded before they are used in basic authentication.
fn form_encode(text: &str) -> String {
    byte_serialize(text.as_bytes()).collect()
}
