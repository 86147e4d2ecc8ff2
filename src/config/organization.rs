//! Reads `[organizations.NAME]`. Each table holds one Atlas credential and says what to watch with it.

use strum::IntoEnumIterator;
use url::Url;

use super::error::{Parsed, Result};
use super::secret::{Secret, SecretRef, parse_url, read_roots};
use super::table::{Table, one_of};
use crate::model::{Selector, Source, Watch};
use crate::net::{self, Roots};

const DEFAULT_BASE_URL: &str = "https://cloud.mongodb.com";

/// Requests per minute. With the default `watch_interval`, this is enough to read the feeds of up to 30 projects in
/// every interval.
const DEFAULT_WATCH_BUDGET: usize = 120;

const KEYS: &[&str] = &[
    "client_id",
    "client_id_file",
    "client_secret",
    "client_secret_file",
    "public_key",
    "public_key_file",
    "private_key",
    "private_key_file",
    "base_url",
    "projects",
    "exclude_projects",
    "fast_projects",
    "watch_budget",
    "sources",
    "ca_file",
];

#[derive(Clone, Debug, PartialEq)]
pub enum Credential {
    ServiceAccount { id: String, secret: Secret },
    ApiKey { public: String, private: Secret },
}

/// Everything that a client needs to connect and authenticate to Atlas.
#[derive(Clone, Debug, PartialEq)]
pub struct Login {
    pub credential: Credential,
    pub base_url: Url,
    pub roots: Roots,
}

impl Login {
    /// Returns the client id of a service account, or the public key of an API key.
    pub fn user(&self) -> &str {
        match &self.credential {
            Credential::ServiceAccount { id, .. } => id,
            Credential::ApiKey { public, .. } => public,
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum CredentialKind {
    ServiceAccount,
    ApiKey,
}

impl CredentialKind {
    /// Returns the kind of credential that the table sets. If it sets none, a service account is assumed, so that the
    /// error about the missing credential asks for one.
    fn of_table(table: &Table) -> Result<Self> {
        if !Self::ApiKey.is_set_in(table) {
            return Ok(Self::ServiceAccount);
        }
        if Self::ServiceAccount.is_set_in(table) {
            return Err(table.error("public_key", "stands beside a service account; keep one credential"));
        }
        Ok(Self::ApiKey)
    }

    /// Whether the table has either key of this kind, with or without `_file`.
    fn is_set_in(self, table: &Table) -> bool {
        table.keys().iter().any(|key| key.starts_with(self.user_key()) || key.starts_with(self.secret_key()))
    }

    fn user_key(self) -> &'static str {
        match self {
            Self::ServiceAccount => "client_id",
            Self::ApiKey => "public_key",
        }
    }

    fn secret_key(self) -> &'static str {
        match self {
            Self::ServiceAccount => "client_secret",
            Self::ApiKey => "private_key",
        }
    }
}

/// One `[organizations.NAME]` table, before its secrets are read.
#[derive(Clone, Debug)]
pub struct Organization {
    /// Its `user` is empty, because that value is read with the secrets. `Config::settings` fills it in.
    pub watch: Watch,
    base_url: Url,
    ca_file: Option<SecretRef>,
    credential_kind: CredentialKind,
    user: SecretRef,
    secret: SecretRef,
}

pub fn read(root: &Table) -> Result<Vec<Organization>> {
    root.named_tables("organizations", KEYS, Organization::read)
}

impl Organization {
    fn read(name: &str, table: &Table) -> Result<Self> {
        let credential_kind = CredentialKind::of_table(table)?;
        let base_url = read_base_url(table)?;
        let watch = read_watch(name, table, &base_url)?;
        let user = table.required_secret(credential_kind.user_key())?;
        let secret = table.required_secret(credential_kind.secret_key())?;
        let ca_file = table.secret_file("ca_file")?;
        Ok(Self { watch, base_url, ca_file, credential_kind, user, secret })
    }

    /// Reads the credential and the extra root certificates.
    pub(super) fn read_secrets(&self) -> Result<Login> {
        let user = self.user.read_line()?.expose().to_owned();
        let secret = self.secret.read_line()?;
        let credential = match self.credential_kind {
            CredentialKind::ServiceAccount => Credential::ServiceAccount { id: user, secret },
            CredentialKind::ApiKey => Credential::ApiKey { public: user, private: secret },
        };
        let roots = read_roots(self.ca_file.as_ref())?;
        Ok(Login { credential, base_url: self.base_url.clone(), roots })
    }
}

fn read_watch(name: &str, table: &Table, base_url: &Url) -> Result<Watch> {
    let watch = Watch {
        name: name.to_owned(),
        console: base_url.to_string(),
        user: String::new(),
        projects: table.selector("projects")?,
        exclude: read_selector_or_empty(table, "exclude_projects")?,
        fast_projects: read_selector_or_empty(table, "fast_projects")?,
        watch_budget: table.number("watch_budget", 0..=100_000)?.unwrap_or(DEFAULT_WATCH_BUDGET),
        sources: table.non_empty_list("sources", |text| one_of(text, Source::iter()))?,
    };
    if !watch.fast_projects.0.is_empty() && !watch.reads(Source::Activity) {
        return Err(table.error("fast_projects", "works through the feeds; add \"activity\" to `sources`"));
    }
    Ok(watch)
}

/// Unlike `Table::selector`, this accepts an empty list, which is also the default.
fn read_selector_or_empty(table: &Table, key: &str) -> Result<Selector> {
    let patterns = table.parsed_list(key, |text| Ok(text.to_lowercase()))?;
    Ok(Selector(patterns.unwrap_or_default()))
}

fn read_base_url(table: &Table) -> Result<Url> {
    match table.parsed("base_url", parse_base_url)? {
        Some(url) => Ok(url),
        None => parse_base_url(DEFAULT_BASE_URL).map_err(|problem| table.error("base_url", problem)),
    }
}

/// Parses the address of Atlas. The result ends with a slash, and without the API's own path if that was included.
fn parse_base_url(text: &str) -> Parsed<Url> {
    let mut url = parse_url(text)?;
    if url.scheme() == "http" && !net::is_loopback(&url) {
        return Err("must use https; plain http is allowed only to loopback".to_owned());
    }
    if !url.username().is_empty() || url.password().is_some() || url.query().is_some() {
        return Err("must be a plain address such as \"https://cloud.mongodb.com\"".to_owned());
    }

    let path = format!("{}/", url.path().trim_end_matches('/').trim_end_matches("/api/atlas/v2"));
    url.set_path(&path);
    Ok(url)
}
