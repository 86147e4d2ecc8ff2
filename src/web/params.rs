//! Parses a URL's query parameters, turns them into queries of the history, and builds the URLs of links.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::str::FromStr;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use clap::ValueEnum;
use url::form_urlencoded;

use super::Site;
use crate::model::{CommitSeq, Grant};
use crate::query::caveats::Caveat;
use crate::query::inventory::{self, Item, ItemKind, Selection};
use crate::query::log::Filters;
use crate::query::view::{Question, View};
use crate::query::when::{self, Edge};
use crate::query::{QueryError, Result};
use crate::rules::Policy;
use crate::store::EventFilter;

pub const ACCESS_FILTERS: [&str; 3] = ["at", "project", "user"];
pub const EVENT_FILTERS: [&str; 7] = ["since", "until", "project", "user", "type", "min_severity", "expected"];

/// The query parameters of a URL. A form also sends its empty fields, so an empty value counts as no value.
#[derive(Clone, Default)]
pub struct Params(BTreeMap<String, String>);

impl<S: Sync> FromRequestParts<S> for Params {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> std::result::Result<Self, Infallible> {
        let query = parts.uri.query().unwrap_or_default();
        let mut params = Self::default();
        for (key, value) in form_urlencoded::parse(query.as_bytes()) {
            params = params.with(&key, value.trim());
        }
        Ok(params)
    }
}

impl Params {
    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str)
    }

    pub fn has(&self, key: &str) -> bool {
        self.0.contains_key(key)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn number<T: FromStr>(&self, key: &str) -> Result<Option<T>> {
        let Some(text) = self.get(key) else { return Ok(None) };
        match text.parse() {
            Ok(number) => Ok(Some(number)),
            Err(_) => Err(QueryError::Usage(format!("{key} must be a whole number"))),
        }
    }

    /// Sets a parameter, or removes it if `value` is empty.
    pub fn with(mut self, key: &str, value: impl ToString) -> Self {
        let value = value.to_string();
        if value.is_empty() {
            return self.without(key);
        }
        self.0.insert(key.to_owned(), value);
        self
    }

    pub fn without(mut self, key: &str) -> Self {
        self.0.remove(key);
        self
    }

    /// Returns a copy that has no parameters other than `keys`.
    pub fn only(&self, keys: &[&str]) -> Self {
        let kept = self.0.iter().filter(|(key, _)| keys.contains(&key.as_str()));
        Self(kept.map(|(key, value)| (key.clone(), value.clone())).collect())
    }

    /// Fails if a parameter is in none of the lists. Ignoring a misspelt filter would give a program more than it asked
    /// for.
    pub fn reject_unknown(&self, known_lists: &[&[&str]]) -> Result<()> {
        let known_keys = known_lists.concat();
        let Some(unknown_key) = self.0.keys().find(|key| !known_keys.contains(&key.as_str())) else { return Ok(()) };

        let hint =
            if known_keys.is_empty() { "there are none".to_owned() } else { format!("use {}", known_keys.join(", ")) };
        Err(QueryError::Usage(format!("{unknown_key} is not a parameter here; {hint}")))
    }

    /// Returns `path` with these parameters as its query.
    pub fn url(&self, path: &str) -> String {
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(&self.0).finish();
        if query.is_empty() { path.to_owned() } else { format!("{path}?{query}") }
    }

    /// Reads the parameters `q` and `privileged`.
    pub fn grant_search(&self, site: &Site) -> GrantSearch {
        let text = self.get("q").unwrap_or_default().to_lowercase();
        let privileged_under = if self.has("privileged") { Some(site.config.policy.clone()) } else { None };
        GrantSearch { text, privileged_under }
    }

    /// Opens the view that the parameters `at`, `commit`, `project` and `user` select.
    pub async fn view(&self, site: &Site) -> Result<View> {
        let question = Question {
            at: when::optional(self.get("at"), Edge::End, site.config.timezone)?,
            commit: self.number("commit")?.map(CommitSeq),
            project: self.get("project"),
            user: self.get("user"),
            policy: Some(&site.config.policy),
        };
        View::open(&site.store, question).await
    }

    /// Reads the inventory items that the parameters `kind`, `at` and `project` select.
    pub async fn inventory(&self, site: &Site) -> Result<(Vec<Item>, Vec<Caveat>)> {
        let kind = self.get("kind").map(parse_item_kind).transpose()?;
        let selection = Selection { kind, is_of_a_project: self.has("project") };
        let view = self.only(&["at", "project"]).view(site).await?;
        inventory::items(&site.store, &view, selection).await
    }

    /// Reads the parameters in [`EVENT_FILTERS`].
    pub async fn event_filter(&self, site: &Site) -> Result<EventFilter> {
        let value = |key: &str| self.get(key).map(str::to_owned);
        let filters = Filters {
            since: value("since"),
            until: value("until"),
            project: value("project"),
            user: value("user"),
            kind: value("type"),
            min_severity: value("min_severity"),
            expected: value("expected"),
        };
        filters.resolve(&site.store, site.config.timezone).await
    }
}

fn parse_item_kind(text: &str) -> Result<ItemKind> {
    let ignore_case = true;
    ItemKind::from_str(text, ignore_case)
        .map_err(|_| QueryError::Usage("kind must be network, setting, custom_role or credential".to_owned()))
}

/// The filters that the access matrix and its CSV apply to the grants of a view.
pub struct GrantSearch {
    /// The text to search for, in lower case. Every grant matches an empty text.
    text: String,
    /// If it is set, only the grants that this policy counts as privileged match.
    privileged_under: Option<Policy>,
}

impl GrantSearch {
    pub fn matches(&self, grant: &Grant) -> bool {
        grant.mentions(&self.text)
            && self.privileged_under.as_ref().is_none_or(|policy| policy.is_privileged_grant(grant))
    }

    /// Whether any filter is set.
    pub fn is_active(&self) -> bool {
        !self.text.is_empty() || self.privileged_under.is_some()
    }
}
