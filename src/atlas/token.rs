//! A service account's one shared token. Atlas locks an account out at 100 live tokens, so minting is rationed and
//! every token that is replaced is revoked.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use tokio::sync::Mutex;
use tokio::time::Instant;
use url::form_urlencoded::byte_serialize;

use super::error::{AtlasError, Result};
use super::proof::Proof;
use super::transport::{Reply, SMALL_BODY, Transport};
use crate::config::Secret;

/// How long a refusal, or a second new token that works for nothing, stands before Atlas is asked again.
const COOL_DOWN: Duration = Duration::from_secs(60);

pub struct Token {
    pub secret: Secret,
    pub proof: Proof,
    minted: Instant,
    renew_at: Instant,
}

#[derive(Default)]
struct State {
    token: Option<Arc<Token>>,
    /// The token before a renewal. Requests in flight still use it, so it is revoked later.
    previous: Option<Arc<Token>>,
    replaced_unproven: bool,
    failure: Option<(AtlasError, Instant)>,
}

pub struct Account {
    id: String,
    pub secret: Secret,
    state: Mutex<State>,
}

impl Account {
    pub fn new(id: String, secret: Secret) -> Self {
        Self { id, secret, state: Mutex::default() }
    }

    /// The current token, renewed when nine tenths of its life are over.
    pub async fn token(&self, transport: &Transport) -> Result<Arc<Token>> {
        let mut state = self.state.lock().await;
        match state.token.clone() {
            Some(token) if Instant::now() < token.renew_at => Ok(token),
            _ => self.mint(&mut state, transport).await,
        }
    }

    /// Replaces a token that Atlas no longer accepts. False if a new one is not worth trying.
    pub async fn replace(&self, dead: &Arc<Token>, transport: &Transport) -> Result<bool> {
        let mut state = self.state.lock().await;
        if state.token.as_ref().is_some_and(|current| !Arc::ptr_eq(current, dead)) {
            return Ok(true);
        }
        let unproven = !dead.proof.has_worked();
        if unproven && state.replaced_unproven && dead.minted.elapsed() < COOL_DOWN {
            return Ok(false);
        }
        state.replaced_unproven = unproven;
        self.mint(&mut state, transport).await.map(|_| true)
    }

    /// Lets a new poll try again after a refusal.
    pub async fn forget_refusal(&self) {
        self.state.lock().await.failure.take_if(|(error, _)| error.status() != Some(429));
    }

    async fn mint(&self, state: &mut State, transport: &Transport) -> Result<Arc<Token>> {
        if let Some((error, _)) = state.failure.as_ref().filter(|(_, until)| Instant::now() < *until) {
            return Err(error.clone());
        }
        let token = Arc::new(self.request_token(transport).await.inspect_err(|error| {
            // Everyone who waited for this attempt shares its result.
            let pause = match error {
                AtlasError::Refused(_) => Some(COOL_DOWN),
                AtlasError::Api(api) => api.retry_after,
                _ => None,
            };
            state.failure = Some((error.clone(), Instant::now() + pause.unwrap_or(Duration::from_millis(200))));
        })?);
        let outgoing = state.token.replace(token.clone());
        if let Some(oldest) = std::mem::replace(&mut state.previous, outgoing) {
            self.revoke(&oldest, transport).await;
        }
        Ok(token)
    }

    async fn request_token(&self, transport: &Transport) -> Result<Token> {
        #[derive(Deserialize)]
        struct Minted {
            access_token: String,
            expires_in: Option<u32>,
        }
        let minted = Instant::now();
        let reply =
            self.post("token", &[("grant_type", "client_credentials")], Duration::from_secs(30), transport).await?;
        match reply.status.as_u16() {
            200..300 => {}
            400 | 401 | 403 => return Err(AtlasError::Refused(reply.error(&[self.secret.expose()]))),
            _ => return Err(AtlasError::Api(reply.error(&[self.secret.expose()]))),
        }
        let body: Minted =
            serde_json::from_slice(&reply.body).map_err(|_| AtlasError::Malformed("it holds no token".into()))?;
        let life = Duration::from_secs(body.expires_in.unwrap_or(3600).max(1).into());
        Ok(Token {
            secret: Secret::new(body.access_token),
            proof: Proof::default(),
            minted,
            renew_at: minted + life.mul_f64(0.9),
        })
    }

    async fn post(
        &self,
        endpoint: &str,
        form: &[(&str, &str)],
        timeout: Duration,
        transport: &Transport,
    ) -> Result<Reply> {
        let encode = |text: &str| byte_serialize(text.as_bytes()).collect::<String>();
        let request = transport.http.post(transport.url(&format!("api/oauth/{endpoint}"))?).timeout(timeout);
        let request = request.basic_auth(encode(&self.id), Some(encode(self.secret.expose())));
        transport.send(request.header("accept", "application/json").form(form), SMALL_BODY).await
    }

    async fn revoke(&self, token: &Token, transport: &Transport) {
        let form = [("token", token.secret.expose()), ("token_type_hint", "access_token")];
        if !self
            .post("revoke", &form, Duration::from_secs(3), transport)
            .await
            .is_ok_and(|reply| reply.status.is_success())
        {
            tracing::debug!("could not revoke an Atlas token; it expires by itself within the hour");
        }
    }

    pub async fn sign_out(&self, transport: &Transport) {
        let state = std::mem::take(&mut *self.state.lock().await);
        let tokens = state.token.iter().chain(&state.previous);
        futures_util::future::join_all(tokens.map(|token| self.revoke(token, transport))).await;
    }
}
