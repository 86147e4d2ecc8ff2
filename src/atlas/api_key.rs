//! Signs requests with an API key, by HTTP digest authentication.

use std::sync::Mutex;

use digest_auth::{AuthContext, WwwAuthenticateHeader};
use reqwest::StatusCode;
use reqwest::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use url::{Position, Url};

use super::error::Result;
use super::success_record::SuccessRecord;
use super::transport::{Reply, Transport};
use crate::config::Secret;
use crate::vitals::lock;

/// How often one request is sent while the server keeps calling the nonce stale.
const MAX_ATTEMPTS: u32 = 4;

pub struct ApiKey {
    public: String,
    pub private: Secret,
    /// The last challenge that was answered successfully. Reusing its nonce saves a round trip.
    saved_challenge: Mutex<Option<WwwAuthenticateHeader>>,
    pub successes: SuccessRecord,
}

impl ApiKey {
    pub fn new(public: String, private: Secret) -> Self {
        Self { public, private, saved_challenge: Mutex::default(), successes: SuccessRecord::default() }
    }

    /// Sends a GET, first with the saved nonce. Whether Atlas allows a nonce to be reused is not known, so a 401 is
    /// final only when it answers a fresh one.
    pub async fn get(&self, transport: &Transport, url: &Url, max_bytes: usize) -> Result<Reply> {
        let mut authorization = self.answer_saved_challenge(url);
        let mut fresh_challenge = None;
        let mut attempts = 0;
        loop {
            let mut request = transport.api_request(url);
            if let Some(authorization) = &authorization {
                request = request.header(AUTHORIZATION, authorization);
            }
            let reply = transport.send(request, max_bytes).await?;
            attempts += 1;

            if reply.status != StatusCode::UNAUTHORIZED {
                if fresh_challenge.is_some() {
                    *lock(&self.saved_challenge) = fresh_challenge;
                }
                return Ok(reply);
            }

            let Some(mut challenge) = digest_challenge(&reply) else { return Ok(reply) };
            let should_retry = attempts == 1 || (challenge.stale && attempts < MAX_ATTEMPTS);
            if !should_retry {
                return Ok(reply);
            }

            authorization = self.answer(&mut challenge, url);
            if authorization.is_none() {
                return Ok(reply);
            }
            fresh_challenge = Some(challenge);
        }
    }

    fn answer_saved_challenge(&self, url: &Url) -> Option<String> {
        let mut challenge = lock(&self.saved_challenge);
        self.answer(challenge.as_mut()?, url)
    }

    /// Returns the value of the `Authorization` header, and advances the challenge's nonce count.
    fn answer(&self, challenge: &mut WwwAuthenticateHeader, url: &Url) -> Option<String> {
        let context = AuthContext::new(&self.public, self.private.expose(), &url[Position::BeforePath..]);
        let header = challenge.respond(&context).ok()?;
        Some(header.to_header_string())
    }
}

/// Returns the first of the reply's challenges that is a valid digest challenge.
fn digest_challenge(reply: &Reply) -> Option<WwwAuthenticateHeader> {
    let headers = reply.headers.get_all(WWW_AUTHENTICATE);
    headers.iter().filter_map(|header| header.to_str().ok()).find_map(|header| digest_auth::parse(header).ok())
}
