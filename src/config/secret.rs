//! Secrets, and references that say where to read them.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use secrecy::{ExposeSecret, SecretString};
use url::Url;

use super::encoding;
use super::error::{ConfigError, Parsed, Result};
use crate::net::Roots;

/// The prefix of a Standard Webhooks secret.
const SIGNING_SECRET_PREFIX: &str = "whsec_";

/// A secret value. It prints as `[REDACTED]`, and its memory is wiped when it is dropped.
#[derive(Clone, Debug)]
pub struct Secret(SecretString);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(SecretString::from(text.into()))
    }

    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.expose() == other.expose()
    }
}

#[derive(Clone, Debug)]
enum Origin {
    Inline(Secret),
    File(PathBuf),
    /// The secret is required but not set, for the reason given. Only a command that reads it fails, because the
    /// service may get it from an environment that other commands do not have.
    Missing(String),
}

/// A secret that has not been read yet.
#[derive(Clone, Debug)]
pub struct SecretRef {
    /// The place and the key that set the secret. Every error about it starts with this.
    label: String,
    origin: Origin,
}

impl SecretRef {
    pub fn inline(label: String, text: String) -> Self {
        Self { label, origin: Origin::Inline(Secret::new(text)) }
    }

    pub fn file(label: String, path: PathBuf) -> Self {
        Self { label, origin: Origin::File(path) }
    }

    pub fn missing(label: String, problem: String) -> Self {
        Self { label, origin: Origin::Missing(problem) }
    }

    pub fn error(&self, problem: impl Display) -> ConfigError {
        ConfigError(format!("{} {problem}", self.label))
    }

    /// Reads the whole text, which may have several lines.
    pub fn read(&self) -> Result<Secret> {
        match &self.origin {
            Origin::Inline(secret) => Ok(secret.clone()),
            Origin::File(path) => self.read_file(path),
            Origin::Missing(problem) => Err(self.error(problem)),
        }
    }

    fn read_file(&self, path: &Path) -> Result<Secret> {
        let file = describe_file(path);
        let contents =
            encoding::read(path).map_err(|error| self.error(format!("names {file}, which cannot be read: {error}")))?;

        let value = encoding::unquote(&contents);
        if value.is_empty() {
            return Err(self.error(format!("names {file}, which is empty; put the value in it")));
        }
        Ok(Secret::new(value))
    }

    /// Reads a secret that must be a single line.
    pub fn read_line(&self) -> Result<Secret> {
        let secret = self.read()?;
        if secret.expose().contains(char::is_control) {
            return Err(self.error("must be a single line"));
        }
        Ok(secret)
    }

    /// Reads a secret that must be an HTTP or HTTPS URL.
    pub fn read_url(&self) -> Result<Secret> {
        let secret = self.read_line()?;
        parse_url(secret.expose()).map_err(|problem| self.error(problem))?;
        Ok(secret)
    }
}

/// Names a secret's file in an error message. People sometimes paste the secret itself where the name of its file
/// belongs, so a path that looks like a secret is not shown.
fn describe_file(path: &Path) -> String {
    let text = path.display().to_string();
    let has_secret_marker = ["mdb_sa_sk", SIGNING_SECRET_PREFIX, "://"].iter().any(|marker| text.contains(marker));
    let looks_like_token = path.extension().is_none() && path.file_name().is_some_and(|name| name.len() >= 32);
    if has_secret_marker || looks_like_token {
        return "a file (its value looks like the secret itself; drop `_file` from the key)".to_owned();
    }
    text
}

/// Reads the root certificates of a `ca_file`, if one is set.
pub fn read_roots(ca_file: Option<&SecretRef>) -> Result<Roots> {
    let Some(file) = ca_file else {
        return Ok(Roots::default());
    };
    let roots = Roots(file.read()?.expose().to_owned());
    let has_certificates = roots.certificates().is_ok_and(|certificates| !certificates.is_empty());
    if !has_certificates {
        return Err(file.error("holds no certificate in PEM; convert one with: openssl x509 -inform der -in FILE"));
    }
    Ok(roots)
}

pub fn parse_url(text: &str) -> Parsed<Url> {
    match Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") && url.has_host() => Ok(url),
        _ => Err("must be a URL that starts with https:// or http://".to_owned()),
    }
}

/// Decodes the HMAC key inside a Standard Webhooks secret. Returns `None` if the secret is not valid.
pub fn signing_key(secret: &str) -> Option<Vec<u8>> {
    let encoded = secret.strip_prefix(SIGNING_SECRET_PREFIX).unwrap_or(secret);
    let key = BASE64_STANDARD.decode(encoded).ok()?;
    if (24..=64).contains(&key.len()) { Some(key) } else { None }
}

/// Generates a Standard Webhooks secret with a random key.
pub fn new_signing_secret() -> std::result::Result<Secret, getrandom::Error> {
    let mut key = [0; 32];
    getrandom::fill(&mut key)?;
    Ok(Secret::new(format!("{SIGNING_SECRET_PREFIX}{}", BASE64_STANDARD.encode(key))))
}
