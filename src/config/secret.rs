//! Secrets, and where to read them.

use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};
use secrecy::{ExposeSecret, SecretString};

use super::encoding;
use super::error::{ConfigError, Parsed, Result};
use crate::net::Roots;

/// Prints as `[REDACTED]`, and is wiped when dropped.
#[derive(Clone, Debug)]
pub struct Secret(SecretString);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into().into())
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
    /// Required and not set. Only a command that needs it complains, since the service may get it from its environment.
    Missing(String),
}

/// A secret that has not been read yet.
#[derive(Clone, Debug)]
pub struct SecretRef {
    /// The place and key that set it, for errors.
    mention: String,
    origin: Origin,
}

impl SecretRef {
    pub fn inline(mention: String, text: String) -> Self {
        Self { mention, origin: Origin::Inline(Secret::new(text)) }
    }

    pub fn file(mention: String, path: PathBuf) -> Self {
        Self { mention, origin: Origin::File(path) }
    }

    pub fn missing(mention: String, problem: String) -> Self {
        Self { mention, origin: Origin::Missing(problem) }
    }

    pub fn error(&self, problem: impl std::fmt::Display) -> ConfigError {
        ConfigError(format!("{} {problem}", self.mention))
    }

    /// The whole text, which may have several lines.
    pub fn read(&self) -> Result<Secret> {
        let path = match &self.origin {
            Origin::Inline(secret) => return Ok(secret.clone()),
            Origin::File(path) => path,
            Origin::Missing(problem) => return Err(self.error(problem)),
        };
        // People paste the secret itself where its file's name belongs.
        let shown = path.display().to_string();
        let pasted = ["mdb_sa_sk", "whsec_", "://"].iter().any(|sign| shown.contains(sign))
            || path.file_name().is_some_and(|name| name.len() >= 32 && path.extension().is_none());
        let shown =
            if pasted { "a file (its value looks like the secret itself; drop `_file` from the key)" } else { &shown };
        let text = encoding::read(path)
            .map_err(|error| self.error(format!("names {shown}, which cannot be read: {error}")))?;
        match encoding::unquote(&text) {
            "" => Err(self.error(format!("names {shown}, which is empty; put the value in it"))),
            text => Ok(Secret::new(text)),
        }
    }

    /// One line that passes `check`.
    pub fn checked(&self, check: impl Fn(&str) -> Parsed<()>) -> Result<Secret> {
        let secret = self.read()?;
        if secret.expose().contains(char::is_control) {
            return Err(self.error("must be a single line"));
        }
        check(secret.expose()).map_err(|why| self.error(why))?;
        Ok(secret)
    }

    pub fn line(&self) -> Result<Secret> {
        self.checked(|_| Ok(()))
    }

    /// The certificates of a `ca_file`.
    pub fn roots(file: Option<&Self>) -> Result<Roots> {
        let Some(file) = file else { return Ok(Roots::default()) };
        let roots = Roots(file.read()?.expose().to_owned());
        match roots.certificates() {
            Ok(all) if !all.is_empty() => Ok(roots),
            _ => Err(file.error("holds no certificate in PEM; convert one with: openssl x509 -inform der -in FILE")),
        }
    }

    pub fn url(&self) -> Result<Secret> {
        self.checked(|text| parse_url(text).map(drop))
    }
}

pub fn parse_url(text: &str) -> Parsed<url::Url> {
    let url = url::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https") && url.has_host());
    url.ok_or_else(|| "must be a URL that starts with https:// or http://".to_owned())
}

/// The HMAC key inside a Standard Webhooks secret.
pub fn signing_key(secret: &str) -> Option<Vec<u8>> {
    let key = BASE64_STANDARD.decode(secret.strip_prefix("whsec_").unwrap_or(secret)).ok()?;
    (24..=64).contains(&key.len()).then_some(key)
}

pub fn new_signing_secret() -> std::result::Result<Secret, getrandom::Error> {
    let mut key = [0; 32];
    getrandom::fill(&mut key)?;
    Ok(Secret::new(format!("whsec_{}", BASE64_STANDARD.encode(key))))
}
