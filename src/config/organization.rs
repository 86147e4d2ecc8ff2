//! `[organizations.NAME]`: one credential and what it watches.

use strum::IntoEnumIterator;
use url::Url;
use wildmatch::WildMatch;

use super::Result;
use super::secret::{Secret, SecretRef, parse_url};
use super::table::{Parsed, Table, one_of};
use crate::model::{Named, ScopeId, Source};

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
    "sources",
];

#[derive(Clone, Debug, PartialEq)]
pub enum Credential {
    ServiceAccount { id: String, secret: Secret },
    ApiKey { public: String, private: Secret },
}

/// Projects by id or by name glob, in any letter case.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selector(Vec<String>);

impl Selector {
    pub fn read(table: &Table, key: &str) -> Result<Option<Self>> {
        Ok(table.selection(key, |text| Ok(text.to_lowercase()))?.map(Self))
    }

    pub fn matches(&self, project: &Named) -> bool {
        let name = project.name.to_lowercase();
        self.0.iter().any(|pattern| *pattern == project.id.0 || WildMatch::new(pattern).matches(&name))
    }

    pub fn matches_everything(&self) -> bool {
        self.0.iter().any(|pattern| pattern == "*")
    }
}

#[derive(Clone, Debug)]
pub struct Organization {
    pub name: String,
    pub base_url: Url,
    projects: Option<Selector>,
    exclude: Selector,
    sources: Option<Vec<Source>>,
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
        Ok(Self {
            name: name.to_owned(),
            base_url: table.parsed("base_url", parse_base_url)?.map_or_else(default_url, Ok)?,
            projects: Selector::read(table, "projects")?,
            exclude: Selector(
                table.parsed_list("exclude_projects", |text| Ok(text.to_lowercase()))?.unwrap_or_default(),
            ),
            sources: table.selection("sources", |text| one_of(text, Source::iter()))?,
            is_service_account: !any(key),
            user: table.required_secret(user)?,
            secret: table.required_secret(secret)?,
        })
    }

    pub(super) fn unlock(&self) -> Result<Credential> {
        let (user, secret) = (self.user.line()?.expose().to_owned(), self.secret.line()?);
        Ok(match self.is_service_account {
            true => Credential::ServiceAccount { id: user, secret },
            false => Credential::ApiKey { public: user, private: secret },
        })
    }

    /// The projects that are given by id.
    pub fn project_ids(&self) -> impl Iterator<Item = ScopeId> {
        self.projects.iter().flat_map(|selector| &selector.0).filter_map(|pattern| ScopeId::parse(pattern))
    }

    /// Whether the credential's projects have to be listed, which a credential for one project need not be able to do.
    pub fn needs_discovery(&self) -> bool {
        self.projects.as_ref().is_none_or(|selector| selector.0.len() > self.project_ids().count())
    }

    pub fn includes(&self, project: &Named) -> bool {
        self.projects.as_ref().is_none_or(|selector| selector.matches(project))
    }

    pub fn excludes(&self, project: &Named) -> bool {
        self.exclude.matches(project)
    }

    /// The patterns of `projects` that match none of `found`.
    pub fn unmatched(&self, found: &[Named]) -> Vec<&str> {
        let patterns = self.projects.iter().flat_map(|selector| &selector.0);
        patterns
            .filter(|p| !found.iter().any(|project| Selector(vec![(*p).clone()]).matches(project)))
            .map(String::as_str)
            .collect()
    }

    /// Changes whenever `projects` or `exclude_projects` does.
    pub fn selection(&self) -> String {
        format!(
            "{} except {}",
            self.projects.as_ref().map_or("*".to_owned(), |s| s.0.join("|")),
            self.exclude.0.join("|")
        )
    }

    pub fn reads(&self, source: Source) -> bool {
        self.sources.as_ref().is_none_or(|sources| sources.contains(&source))
    }

    /// Whether being denied this source is a failure, as opposed to a stated gap.
    pub fn requires(&self, source: Source) -> bool {
        self.sources.as_ref().map_or(source == Source::ProjectUsers, |sources| sources.contains(&source))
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
