//! Signs requests, and separates the two meanings of 401: "this credential is invalid" and "not permitted here".

use std::sync::OnceLock;

use futures_util::future::BoxFuture;
use tokio::time::Instant;
use url::Url;

use super::api_key::ApiKey;
use super::error::{ApiError, AtlasError, Result};
use super::link::AtlasConnection;
use super::success_record::SuccessRecord;
use super::token::{ServiceAccount, Token};
use super::transport::{Reply, Transport};
use crate::config::{Credential, Secret};
use crate::model::{self, Time};

/// These paths list whatever a credential can see, however little that is, so they need no role.
const PATHS_WITHOUT_ROLE: [&str; 2] = ["/v2/groups", "/v2/orgs"];
/// How often one request is repeated with another token after Atlas has refused its token.
const MAX_TOKEN_REPLACEMENTS: u32 = 3;

enum AuthMethod {
    ServiceAccount(ServiceAccount),
    ApiKey(ApiKey),
}

/// The token or key that signs one request.
#[derive(Clone, Copy)]
enum Signer<'a> {
    Token(&'a Token),
    ApiKey(&'a ApiKey),
}

impl<'a> Signer<'a> {
    fn successes(self) -> &'a SuccessRecord {
        match self {
            Self::Token(token) => &token.successes,
            Self::ApiKey(key) => &key.successes,
        }
    }

    fn secret(self) -> &'a Secret {
        match self {
            Self::Token(token) => &token.secret,
            Self::ApiKey(key) => &key.private,
        }
    }
}

/// Sends requests to Atlas with one credential.
pub struct Authenticator {
    pub transport: Transport,
    method: AuthMethod,
    /// A request that has succeeded and needs no role anywhere. Repeating it shows whether the credential still works.
    known_good_url: OnceLock<Url>,
}

impl Authenticator {
    pub fn new(transport: Transport, credential: Credential) -> Self {
        let method = match credential {
            Credential::ServiceAccount { id, secret } => AuthMethod::ServiceAccount(ServiceAccount::new(id, secret)),
            Credential::ApiKey { public, private } => AuthMethod::ApiKey(ApiKey::new(public, private)),
        };
        Self { transport, method, known_good_url: OnceLock::new() }
    }

    pub fn service_account(&self) -> Option<&ServiceAccount> {
        match &self.method {
            AuthMethod::ServiceAccount(account) => Some(account),
            AuthMethod::ApiKey(_) => None,
        }
    }

    /// Sends the request with the account's token, and again with a new token if Atlas refuses that one.
    async fn get_with_token(&self, account: &ServiceAccount, url: &Url, max_bytes: usize) -> Result<Reply> {
        let mut replacements = 0;
        loop {
            let token = account.token(&self.transport).await?;
            let result = self.get_signed_by(Signer::Token(&token), url, max_bytes).await;

            let is_refused = matches!(result, Err(AtlasError::Refused(_)));
            if !is_refused || replacements == MAX_TOKEN_REPLACEMENTS {
                return result;
            }

            let has_new_token = account.replace_token(&token, &self.transport).await?;
            if !has_new_token {
                return result;
            }
            replacements += 1;
        }
    }

    /// An `AtlasError::Api` with status 401 from here means that the credential works but may not read `url`.
    async fn get_signed_by(&self, signer: Signer<'_>, url: &Url, max_bytes: usize) -> Result<Reply> {
        match self.send(signer, url, max_bytes).await {
            Err(AtlasError::Api(denial)) if denial.status == 401 => {
                Err(self.diagnose_401(signer, denial, max_bytes).await)
            }
            result => result,
        }
    }

    /// Finds out whether a 401 means a missing role (`Api`) or an invalid credential (`Refused`), by sending a probe
    /// request that needs no role. If the probe fails for a transient reason, that error is returned instead.
    async fn diagnose_401(&self, signer: Signer<'_>, denial: ApiError, max_bytes: usize) -> AtlasError {
        let denied_at = Instant::now();
        let successes = signer.successes();
        let _probe_guard = successes.probe_lock.lock().await;
        if successes.has_worked_since(denied_at) {
            return AtlasError::Api(denial);
        }

        let probe_url = match self.probe_url() {
            Ok(url) => url,
            Err(error) => return error,
        };
        match self.send(signer, &probe_url, max_bytes).await {
            Err(error) if error.status() == Some(401) => {
                // While no request is known to work, only Atlas's error code separates the two cases.
                let lacks_role =
                    denial.code.as_deref() == Some("USER_UNAUTHORIZED") && self.known_good_url.get().is_none();
                if lacks_role { AtlasError::Api(denial) } else { AtlasError::Refused(denial) }
            }
            Err(error) if error.is_transient() => error,
            Ok(_) | Err(_) => AtlasError::Api(denial),
        }
    }

    fn probe_url(&self) -> Result<Url> {
        let mut url = match self.known_good_url.get() {
            Some(url) => url.clone(),
            None => self.transport.url("api/atlas/v2/groups")?,
        };
        url.set_query(Some("itemsPerPage=1"));
        Ok(url)
    }

    /// Sends one signed request. It records a success, and turns any other status into an error.
    async fn send(&self, signer: Signer<'_>, url: &Url, max_bytes: usize) -> Result<Reply> {
        let sent_at = Instant::now();
        let reply = match signer {
            Signer::ApiKey(key) => key.get(&self.transport, url, max_bytes).await?,
            Signer::Token(token) => {
                let request = self.transport.api_request(url).bearer_auth(token.secret.expose());
                self.transport.send(request, max_bytes).await?
            }
        };

        if !reply.status.is_success() {
            let account_secret = self.service_account().map_or("", |account| account.secret.expose());
            return Err(AtlasError::Api(reply.error(&[signer.secret().expose(), account_secret])));
        }

        if PATHS_WITHOUT_ROLE.iter().any(|path| url.path().ends_with(path)) {
            self.known_good_url.get_or_init(|| url.clone());
        }
        signer.successes().record(sent_at);
        Ok(reply)
    }
}

impl AtlasConnection for Authenticator {
    fn get<'a>(&'a self, path: &'a str, query: &'a str, max_bytes: usize) -> BoxFuture<'a, Result<Reply>> {
        Box::pin(async move {
            let mut url = self.transport.url(&format!("api/atlas/v2/{path}"))?;
            url.set_query(if query.is_empty() { None } else { Some(query) });

            match &self.method {
                AuthMethod::ServiceAccount(account) => self.get_with_token(account, &url, max_bytes).await,
                AuthMethod::ApiKey(key) => self.get_signed_by(Signer::ApiKey(key), &url, max_bytes).await,
            }
        })
    }

    fn now(&self) -> Time {
        model::now()
    }
}
