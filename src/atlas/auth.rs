//! Signs requests, and tells the two meanings of 401 apart: "this credential is no good" and "not permitted here".

use std::sync::{Mutex, OnceLock};

use digest_auth::{AuthContext, WwwAuthenticateHeader};
use reqwest::header::{ACCEPT, AUTHORIZATION, WWW_AUTHENTICATE};
use reqwest::{RequestBuilder, StatusCode};
use tokio::time::Instant;
use url::{Position, Url};

use super::error::{AtlasError, Result};
use super::proof::Proof;
use super::token::{Account, Token};
use super::transport::{Reply, Transport};
use crate::config::{Credential, Secret};
use crate::vitals::lock;

const VERSION: &str = "application/vnd.atlas.2025-03-12+json";
/// The lists of what a credential can see, however little that is.
const NEED_NO_ROLE: [&str; 2] = ["/v2/groups", "/v2/orgs"];

struct Key {
    public: String,
    private: Secret,
    challenge: Mutex<Option<WwwAuthenticateHeader>>,
    proof: Proof,
}

enum Method {
    Account(Account),
    Key(Key),
}

#[derive(Clone, Copy)]
enum Signer<'a> {
    Token(&'a Token),
    Key(&'a Key),
}

pub struct Auth {
    pub transport: Transport,
    method: Method,
    /// A request that has succeeded and needs no role anywhere. Repeating it shows whether the credential still works.
    known_good: OnceLock<Url>,
}

impl Auth {
    pub fn new(transport: Transport, credential: Credential) -> Self {
        let method = match credential {
            Credential::ServiceAccount { id, secret } => Method::Account(Account::new(id, secret)),
            Credential::ApiKey { public, private } => {
                Method::Key(Key { public, private, challenge: Mutex::default(), proof: Proof::default() })
            }
        };
        Self { transport, method, known_good: OnceLock::new() }
    }

    pub fn account(&self) -> Option<&Account> {
        if let Method::Account(account) = &self.method { Some(account) } else { None }
    }

    /// A successful reply, or the error. `Api` with 401 means that the credential works and may not read this.
    async fn signed_get(&self, url: &Url, limit: usize) -> Result<Reply> {
        let account = match &self.method {
            Method::Key(key) => return self.get_as(Signer::Key(key), url, limit).await,
            Method::Account(account) => account,
        };
        let mut replacements = 0;
        loop {
            let token = account.token(&self.transport).await?;
            let result = self.get_as(Signer::Token(&token), url, limit).await;
            replacements += 1;
            if !matches!(result, Err(AtlasError::Refused(_)))
                || replacements > 3
                || !account.replace(&token, &self.transport).await?
            {
                return result;
            }
        }
    }

    async fn get_as(&self, signer: Signer<'_>, url: &Url, limit: usize) -> Result<Reply> {
        let denial = match self.send(signer, url, limit).await {
            Err(AtlasError::Api(error)) if error.status == 401 => error,
            other => return other,
        };
        let (proof, denied_at) = (signer.proof(), Instant::now());
        let _one_at_a_time = proof.probing.lock().await;
        if *lock(&proof.worked) >= Some(denied_at) {
            return Err(AtlasError::Api(denial));
        }
        let mut probe = self.known_good.get().cloned().map_or_else(|| self.transport.url("api/atlas/v2/groups"), Ok)?;
        probe.set_query(Some("itemsPerPage=1"));
        Err(match self.send(signer, &probe, limit).await {
            // With nothing known to work, only Atlas's own word tells a missing role from a bad credential.
            Err(error) if error.status() == Some(401) => match denial.code.as_deref() {
                Some("USER_UNAUTHORIZED") if self.known_good.get().is_none() => AtlasError::Api(denial),
                _ => AtlasError::Refused(denial),
            },
            Err(error) if error.is_transient() => error,
            _ => AtlasError::Api(denial),
        })
    }

    async fn send(&self, signer: Signer<'_>, url: &Url, limit: usize) -> Result<Reply> {
        let sent = Instant::now();
        let (reply, secret) = match signer {
            Signer::Key(key) => (self.send_with_digest(key, url, limit).await?, &key.private),
            Signer::Token(token) => {
                (self.transport.send(self.request(url).bearer_auth(token.secret.expose()), limit).await?, &token.secret)
            }
        };
        if !reply.status.is_success() {
            return Err(AtlasError::Api(
                reply.error(&[secret.expose(), self.account().map_or("", |a| a.secret.expose())]),
            ));
        }
        if NEED_NO_ROLE.iter().any(|path| url.path().ends_with(path)) {
            self.known_good.get_or_init(|| url.clone());
        }
        let mut worked = lock(&signer.proof().worked);
        *worked = worked.max(Some(sent));
        Ok(reply)
    }

    fn request(&self, url: &Url) -> RequestBuilder {
        self.transport.http.get(url.clone()).header(ACCEPT, VERSION)
    }

    /// Reuses the last nonce. Whether Atlas allows that is not known, so a 401 counts only against a fresh one.
    async fn send_with_digest(&self, key: &Key, url: &Url, limit: usize) -> Result<Reply> {
        let answer = |challenge: &mut WwwAuthenticateHeader| {
            let context = AuthContext::new(&key.public, key.private.expose(), &url[Position::BeforePath..]);
            challenge.respond(&context).ok().map(|header| header.to_header_string())
        };
        let mut authorization = lock(&key.challenge).as_mut().and_then(answer);
        let mut fresh: Option<WwwAuthenticateHeader> = None;
        let mut tries = 0;
        loop {
            let request =
                authorization.iter().fold(self.request(url), |request, value| request.header(AUTHORIZATION, value));
            let reply = self.transport.send(request, limit).await?;
            if reply.status != StatusCode::UNAUTHORIZED {
                if fresh.is_some() {
                    *lock(&key.challenge) = fresh;
                }
                return Ok(reply);
            }
            tries += 1;
            let offered = reply.headers.get_all(WWW_AUTHENTICATE).iter();
            let challenge = offered.filter_map(|value| digest_auth::parse(value.to_str().ok()?).ok()).next();
            fresh = challenge.filter(|challenge| tries == 1 || challenge.stale && tries < 4);
            authorization = fresh.as_mut().and_then(answer);
            if authorization.is_none() {
                return Ok(reply);
            }
        }
    }
}

impl<'a> Signer<'a> {
    fn proof(self) -> &'a Proof {
        match self {
            Self::Token(token) => &token.proof,
            Self::Key(key) => &key.proof,
        }
    }
}

impl super::client::Link for Auth {
    fn get<'a>(
        &'a self,
        path: &'a str,
        query: &'a str,
        limit: usize,
    ) -> futures_util::future::BoxFuture<'a, Result<Reply>> {
        Box::pin(async move {
            let mut url = self.transport.url(&format!("api/atlas/v2/{path}"))?;
            url.set_query(Some(query).filter(|query| !query.is_empty()));
            self.signed_get(&url, limit).await
        })
    }

    fn now(&self) -> crate::model::Time {
        crate::model::now()
    }
}
