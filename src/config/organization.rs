//! `[organizations.NAME]`: one credential and what it watches.

use strum::IntoEnumIterator;
use url::Url;

use super::error::{Parsed, Result};
use super::secret::{Secret, SecretRef, parse_url};
use super::table::{Table, one_of};
use crate::model::{Selector, Source, Watch};
use crate::net::Roots;

/// With the default `watch_interval`, every feed at every turn for up to 30 projects.
const DEFAULT_WATCH_BUDGET: usize = 120;

pub const KEYS: &[&str] = &[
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

/// A credential, and the way to its Atlas.
#[derive(Clone, Debug, PartialEq)]
pub struct Login {
    pub credential: Credential,
    pub base_url: Url,
    pub roots: Roots,
}

impl Login {
    /// The client id or the public key.
    pub fn user(&self) -> &str {
        let (Credential::ServiceAccount { id: user, .. } | Credential::ApiKey { public: user, .. }) = &self.credential;
        user
    }
}

#[derive(Clone, Debug)]
pub struct Organization {
    pub watch: Watch,
    base_url: Url,
    ca_file: Option<SecretRef>,
    is_service_account: bool,
    user: SecretRef,
    secret: SecretRef,
}

impl Organization {
    pub(super) fn read(name: &str, table: &Table) -> Result<Self> {
        let any = |keys: [&str; 2]| table.keys().iter().any(|set| keys.iter().any(|key| set.starts_with(key)));
        let (account, key) = (["client_id", "client_secret"], ["public_key", "private_key"]);
        let [user, secret] = match (any(account), any(key)) {
            (true, true) => {
                return Err(table.error("public_key", "stands beside a service account; keep one credential"));
            }
            (_, false) => account,
            (false, true) => key,
        };
        let default_url = || parse_base_url("https://cloud.mongodb.com").map_err(|why| table.error("base_url", why));
        let base_url = table.parsed("base_url", parse_base_url)?.map_or_else(default_url, Ok)?;
        let patterns = |key| Ok(Selector(table.parsed_list(key, |text| Ok(text.to_lowercase()))?.unwrap_or_default()));
        let watch = Watch {
            name: name.to_owned(),
            console: base_url.to_string(),
            user: String::new(),
            projects: table.selector("projects")?,
            exclude: patterns("exclude_projects")?,
            fast_projects: patterns("fast_projects")?,
            watch_budget: table.number("watch_budget", 0..=100_000)?.unwrap_or(DEFAULT_WATCH_BUDGET),
            sources: table.selection("sources", |text| one_of(text, Source::iter()))?,
        };
        if !watch.fast_projects.0.is_empty() && !watch.reads(Source::Activity) {
            return Err(table.error("fast_projects", "works through the feeds; add \"activity\" to `sources`"));
        }
        let (user, secret) = (table.required_secret(user)?, table.required_secret(secret)?);
        Ok(Self { watch, base_url, ca_file: table.file("ca_file")?, is_service_account: !any(key), user, secret })
    }

    pub(super) fn unlock(&self) -> Result<Login> {
        let (user, secret) = (self.user.line()?.expose().to_owned(), self.secret.line()?);
        let credential = match self.is_service_account {
            true => Credential::ServiceAccount { id: user, secret },
            false => Credential::ApiKey { public: user, private: secret },
        };
        Ok(Login { credential, base_url: self.base_url.clone(), roots: SecretRef::roots(self.ca_file.as_ref())? })
    }
}

fn parse_base_url(text: &str) -> Parsed<Url> {
    let mut url = parse_url(text)?;
    if url.scheme() == "http" && !crate::net::is_loopback(&url) {
        return Err("must use https; plain http is allowed only to loopback".to_owned());
    }
    if !url.username().is_empty() || url.password().is_some() || url.query().is_some() {
        return Err("must be a plain address such as \"https://cloud.mongodb.com\"".to_owned());
    }
    let path = format!("{}/", url.path().trim_end_matches('/').trim_end_matches("/api/atlas/v2"));
    url.set_path(&path);
    Ok(url)
}
