//! Both ways to sign in: OAuth client credentials and HTTP Digest.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;
use sha2::Digest;

use super::api::error;
use super::http::{Answer, Request};

const MOST_LIVE_TOKENS: usize = 100;
const REALM: &str = "MMS Public API";

pub struct Auth {
    /// The secret of every service account and API key.
    pub secret: String,
    pub token_life: Duration,
    /// Each token's organization and expiry.
    pub tokens: HashMap<String, (usize, Instant)>,
    pub minted: usize,
    pub use_sha256: bool,
    /// Raise it to make every nonce so far stale.
    pub nonce: u64,
}

impl Default for Auth {
    fn default() -> Self {
        let secret = "mdb_sa_sk_simulated+secret".to_owned();
        Self {
            secret,
            token_life: Duration::from_secs(3600),
            tokens: HashMap::new(),
            minted: 0,
            use_sha256: false,
            nonce: 1,
        }
    }
}

impl Auth {
    pub(super) fn oauth(&mut self, request: &Request) -> Answer {
        let basic =
            request.header("authorization").strip_prefix("Basic ").and_then(|text| BASE64_STANDARD.decode(text).ok());
        let basic = String::from_utf8_lossy(&basic.unwrap_or_default()).replacen(':', "=", 1);
        let client = url::form_urlencoded::parse(basic.as_bytes()).next().filter(|(_, secret)| *secret == self.secret);
        let Some(org) = client.and_then(|(id, _)| id.strip_prefix("mdb_sa_id_")?.parse().ok()) else {
            return Answer::with(
                401,
                json!({"error": "invalid_client", "error_description": "Invalid credentials provided"}).to_string(),
            );
        };
        let form: HashMap<_, _> = url::form_urlencoded::parse(&request.body).collect();
        self.tokens.retain(|_, (_, expiry)| *expiry > Instant::now());
        if let Some(token) = form.get("token").filter(|_| request.path().ends_with("/revoke")) {
            self.tokens.remove(token.as_ref());
            return Answer::with(200, "");
        }
        if form.get("grant_type").is_none_or(|grant| grant != "client_credentials") {
            return Answer::with(400, json!({"error": "unsupported_grant_type"}).to_string());
        }
        if self.tokens.len() >= MOST_LIVE_TOKENS {
            return Answer::with(403, json!({"error": "access_denied"}).to_string());
        }
        self.minted += 1;
        let token = format!("simulated-token-{}", self.minted);
        self.tokens.insert(token.clone(), (org, Instant::now() + self.token_life));
        Answer::with(
            200,
            json!({"access_token": token, "expires_in": self.token_life.as_secs(), "token_type": "Bearer"}).to_string(),
        )
    }

    /// The organization that a request is signed for, or the challenge.
    pub(super) fn organization(&self, request: &Request) -> Result<usize, Answer> {
        let (nonce, header) = (format!("n+{}/x", self.nonce), request.header("authorization"));
        let live = header
            .strip_prefix("Bearer ")
            .and_then(|token| self.tokens.get(token))
            .filter(|(_, expiry)| *expiry > Instant::now());
        let digest = header.strip_prefix("Digest ").and_then(|fields| self.check_digest(request, fields));
        match (live, digest) {
            (Some((org, _)), _) => Ok(*org),
            (_, Some((org, used))) if used == nonce => Ok(org),
            (_, digest) => {
                let (algorithm, stale) = (if self.use_sha256 { "SHA-256" } else { "MD5" }, digest.is_some());
                let challenge = format!(
                    r#"Digest realm="{REALM}", domain="", nonce="{nonce}", algorithm={algorithm}, qop="auth", stale={stale}"#
                );
                Err(error(401, "UNEXPECTED_ERROR", "You are not authorized for this resource.")
                    .header("www-authenticate", challenge))
            }
        }
    }

    /// The organization and the nonce of a correct response.
    fn check_digest<'a>(&self, request: &Request, fields: &'a str) -> Option<(usize, &'a str)> {
        let fields: HashMap<&str, &str> =
            fields.split(", ").filter_map(|f| f.split_once('=')).map(|(k, v)| (k, v.trim_matches('"'))).collect();
        let [user, nonce, count, client_nonce, response] =
            ["username", "nonce", "nc", "cnonce", "response"].map(|key| *fields.get(key).unwrap_or(&""));
        let hash = |text: String| {
            if self.use_sha256 { hex::encode(sha2::Sha256::digest(text)) } else { hex::encode(md5::Md5::digest(text)) }
        };
        let (who, what) =
            (hash(format!("{user}:{REALM}:{}", self.secret)), hash(format!("{}:{}", request.method, request.target)));
        let is_right = response == hash(format!("{who}:{nonce}:{count}:{client_nonce}:auth:{what}"));
        Some((user.strip_prefix("pubkey")?.parse().ok()?, nonce)).filter(|_| is_right)
    }
}
