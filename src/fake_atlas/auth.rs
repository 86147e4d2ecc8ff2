//! Both ways to sign in to the stand-in: OAuth client credentials and HTTP Digest.
//!
//! A credential's name ends in the number of its organization, as in `mdb_sa_id_0` and `pubkey0`.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;
use sha2::Digest;
use url::form_urlencoded;

use super::api::error;
use super::http::{Answer, Request};

const MAX_LIVE_TOKENS: usize = 100;
const REALM: &str = "MMS Public API";

pub struct Auth {
    /// The secret of every service account and API key.
    pub secret: String,
    pub token_life: Duration,
    /// The organization number and the expiry of each access token.
    pub tokens: HashMap<String, (usize, Instant)>,
    /// How many access tokens have been issued.
    pub minted: usize,
    /// Whether Digest uses SHA-256 instead of MD5.
    pub use_sha256: bool,
    /// The number in the current Digest nonce. Raising it makes every earlier nonce stale.
    pub nonce: u64,
}

impl Default for Auth {
    fn default() -> Self {
        Self {
            secret: "mdb_sa_sk_simulated+secret".to_owned(),
            token_life: Duration::from_secs(3600),
            tokens: HashMap::new(),
            minted: 0,
            use_sha256: false,
            nonce: 1,
        }
    }
}

/// A Digest response that is correct for the nonce that it names. That nonce may be stale.
struct VerifiedDigest<'a> {
    org_number: usize,
    nonce: &'a str,
}

impl Auth {
    /// Answers a request to issue or revoke an access token.
    pub(super) fn oauth(&mut self, request: &Request) -> Answer {
        let Some(org_number) = self.verify_client(request) else {
            let body = json!({"error": "invalid_client", "error_description": "Invalid credentials provided"});
            return Answer::with(401, body.to_string());
        };
        self.tokens.retain(|_, (_, expiry)| *expiry > Instant::now());

        let form: HashMap<_, _> = form_urlencoded::parse(&request.body).collect();
        if request.path().ends_with("/revoke")
            && let Some(token) = form.get("token")
        {
            self.tokens.remove(token.as_ref());
            return Answer::with(200, "");
        }
        if form.get("grant_type").is_none_or(|grant_type| grant_type != "client_credentials") {
            return Answer::with(400, json!({"error": "unsupported_grant_type"}).to_string());
        }
        self.issue_token(org_number)
    }

    /// Returns the organization number of the service account in a Basic header, if the secret is correct.
    fn verify_client(&self, request: &Request) -> Option<usize> {
        let encoded = request.header("authorization").strip_prefix("Basic ")?;
        let decoded = BASE64_STANDARD.decode(encoded).ok()?;

        // OAuth form-encodes both the id and the secret, so `id:secret` can be decoded as the form `id=secret`.
        let form = String::from_utf8_lossy(&decoded).replacen(':', "=", 1);
        let (client_id, secret) = form_urlencoded::parse(form.as_bytes()).next()?;
        if secret != self.secret {
            return None;
        }
        client_id.strip_prefix("mdb_sa_id_")?.parse().ok()
    }

    fn issue_token(&mut self, org_number: usize) -> Answer {
        if self.tokens.len() >= MAX_LIVE_TOKENS {
            return Answer::with(403, json!({"error": "access_denied"}).to_string());
        }

        self.minted += 1;
        let token = format!("simulated-token-{}", self.minted);
        self.tokens.insert(token.clone(), (org_number, Instant::now() + self.token_life));

        let body = json!({"access_token": token, "expires_in": self.token_life.as_secs(), "token_type": "Bearer"});
        Answer::with(200, body.to_string())
    }

    /// Returns the number of the organization that a request is signed in to. The error is a Digest challenge.
    pub(super) fn authenticate(&self, request: &Request) -> Result<usize, Answer> {
        if let Some(org_number) = self.verify_token(request) {
            return Ok(org_number);
        }

        let nonce = format!("n+{}/x", self.nonce);
        let is_stale = match self.verify_digest(request) {
            Some(digest) if digest.nonce == nonce => return Ok(digest.org_number),
            Some(_) => true,
            None => false,
        };

        let algorithm = if self.use_sha256 { "SHA-256" } else { "MD5" };
        let challenge = format!(
            r#"Digest realm="{REALM}", domain="", nonce="{nonce}", algorithm={algorithm}, qop="auth", stale={is_stale}"#
        );
        let refusal = error(401, "UNEXPECTED_ERROR", "You are not authorized for this resource.");
        Err(refusal.header("www-authenticate", challenge))
    }

    /// Returns the organization number of a request's bearer token, if the token is still valid.
    fn verify_token(&self, request: &Request) -> Option<usize> {
        let token = request.header("authorization").strip_prefix("Bearer ")?;
        let &(org_number, expiry) = self.tokens.get(token)?;
        if expiry > Instant::now() { Some(org_number) } else { None }
    }

    fn verify_digest<'a>(&self, request: &'a Request) -> Option<VerifiedDigest<'a>> {
        let header = request.header("authorization").strip_prefix("Digest ")?;
        let fields: HashMap<&str, &str> = header
            .split(", ")
            .filter_map(|field| field.split_once('='))
            .map(|(name, value)| (name, value.trim_matches('"')))
            .collect();
        let field = |name: &str| fields.get(name).copied().unwrap_or_default();

        let username = field("username");
        let nonce = field("nonce");
        let nonce_count = field("nc");
        let client_nonce = field("cnonce");

        let credential_hash = self.hash(&format!("{username}:{REALM}:{}", self.secret));
        let request_hash = self.hash(&format!("{}:{}", request.method, request.target));
        let expected =
            self.hash(&format!("{credential_hash}:{nonce}:{nonce_count}:{client_nonce}:auth:{request_hash}"));
        if field("response") != expected {
            return None;
        }

        let org_number = username.strip_prefix("pubkey")?.parse().ok()?;
        Some(VerifiedDigest { org_number, nonce })
    }

    fn hash(&self, text: &str) -> String {
        if self.use_sha256 { hex::encode(sha2::Sha256::digest(text)) } else { hex::encode(md5::Md5::digest(text)) }
    }
}
