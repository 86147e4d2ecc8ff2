//! The filters in a URL.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::str::FromStr;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use url::form_urlencoded;

use super::Site;
use crate::model::{CommitSeq, Grant};
use crate::query::caveats::Caveat;
use crate::query::inventory::{self, Item, Selection};
use crate::query::log::Filters;
use crate::query::view::{Question, View};
use crate::query::when::{self, Edge};
use crate::query::{QueryError, Result};
use crate::store::EventFilter;

pub const ACCESS_FILTERS: [&str; 3] = ["at", "project", "user"];
pub const EVENT_FILTERS: [&str; 7] = ["since", "until", "project", "user", "type", "min_severity", "expected"];

/// Without the empty fields that a form sends.
#[derive(Clone, Default)]
pub struct Params(BTreeMap<String, String>);

impl<S: Sync> FromRequestParts<S> for Params {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> std::result::Result<Self, Infallible> {
        let pairs = form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
        Ok(pairs.fold(Self::default(), |params, (key, value)| params.with(&key, value.trim())))
    }
}

impl Params {
    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn number<T: FromStr>(&self, key: &str) -> Result<Option<T>> {
        self.get(key)
            .map(|text| text.parse().map_err(|_| QueryError::Usage(format!("{key} must be a whole number"))))
            .transpose()
    }

    /// An empty value removes the key.
    pub fn with(mut self, key: &str, value: impl ToString) -> Self {
        match value.to_string() {
            empty if empty.is_empty() => self.0.remove(key),
            value => self.0.insert(key.to_owned(), value),
        };
        self
    }

    pub fn only(&self, keys: &[&str]) -> Self {
        Self(
            self.0
                .iter()
                .filter(|(key, _)| keys.contains(&key.as_str()))
                .map(|(k, v)| (k.clone(), v.clone()))
                .collect(),
        )
    }

    /// A misspelt filter would otherwise give a program more than it asked for.
    pub fn refuse_others(&self, known: &[&[&str]]) -> Result<()> {
        let known = known.concat();
        match self.0.keys().find(|key| !known.contains(&key.as_str())) {
            Some(key) if known.is_empty() => {
                Err(QueryError::Usage(format!("{key} is not a parameter here; there are none")))
            }
            Some(key) => Err(QueryError::Usage(format!("{key} is not a parameter here; use {}", known.join(", ")))),
            None => Ok(()),
        }
    }

    pub fn url(&self, path: &str) -> String {
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(&self.0).finish();
        if query.is_empty() { path.to_owned() } else { format!("{path}?{query}") }
    }

    /// The access matrix's own filters.
    pub fn search(&self, site: &Site) -> impl Fn(&Grant) -> bool + use<> {
        let text = self.get("q").unwrap_or_default().to_lowercase();
        let policy = self.get("privileged").map(|_| site.config.policy.clone());
        move |grant| grant.mentions(&text) && policy.as_ref().is_none_or(|policy| policy.is_privileged_grant(grant))
    }

    pub async fn view(&self, site: &Site) -> Result<View> {
        let at = when::optional(self.get("at"), Edge::End, site.config.timezone)?;
        let commit = self.number("commit")?.map(CommitSeq);
        View::open(
            &site.store,
            Question {
                at,
                commit,
                project: self.get("project"),
                user: self.get("user"),
                policy: Some(&site.config.policy),
            },
        )
        .await
    }

    pub async fn inventory(&self, site: &Site) -> Result<(Vec<Item>, Vec<Caveat>)> {
        let unknown = |_| QueryError::Usage("kind must be network, setting, custom_role or credential".to_owned());
        let kind = self.get("kind").map(|kind| clap::ValueEnum::from_str(kind, true).map_err(unknown)).transpose()?;
        let selection = Selection { kind, is_of_a_project: self.get("project").is_some() };
        inventory::items(&site.store, &self.only(&["at", "project"]).view(site).await?, selection).await
    }

    pub async fn event_filter(&self, site: &Site) -> Result<EventFilter> {
        let [since, until, project, user, kind, min_severity, expected] =
            EVENT_FILTERS.map(|key| self.get(key).map(str::to_owned));
        Filters { since, until, project, user, kind, min_severity, expected }
            .resolve(&site.store, site.config.timezone)
            .await
    }
}
