//! The part of the configuration that decisions depend on. It holds no secret.

use chrono::TimeDelta;
use wildmatch::WildMatch;

use super::console::Page;
use super::{Event, Expected, Listings, Named, Policy, Route, ScopeId, Source};

/// Projects by id or by name glob, in lower case.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selector(pub Vec<String>);

impl Selector {
    pub fn matches(&self, project: &Named) -> bool {
        self.0.iter().any(|pattern| Self::fits(pattern, project))
    }

    /// Also by any of the project's former names.
    pub fn matches_any(&self, project: &Named, former: &[String]) -> bool {
        self.matches(project)
            || former.iter().any(|name| self.matches(&Named { name: name.clone(), ..project.clone() }))
    }

    pub fn matches_everything(&self) -> bool {
        self.0.iter().any(|pattern| pattern == "*")
    }

    pub fn fits(pattern: &str, project: &Named) -> bool {
        pattern == project.id.0 || WildMatch::new(pattern).matches(&project.name.to_lowercase())
    }
}

/// What one credential watches: an `[organizations.NAME]` table.
#[derive(Clone, Debug, Default)]
pub struct Watch {
    pub name: String,
    /// The address of the Atlas console.
    pub console: String,
    /// The client id or the public key, once the secrets have been read.
    pub user: String,
    pub projects: Option<Selector>,
    pub exclude: Selector,
    pub fast_projects: Selector,
    /// Requests a minute for reading the other projects' feeds in turn.
    pub watch_budget: usize,
    pub sources: Option<Vec<Source>>,
}

impl Watch {
    /// Changes when the credential is replaced, and not when its secret is rotated.
    pub fn fingerprint(&self) -> i64 {
        Self::fingerprint_of(&self.user)
    }

    /// Of a client id or a public key.
    pub fn fingerprint_of(user: &str) -> i64 {
        let hash = <sha2::Sha256 as sha2::Digest>::digest(user);
        hash.first_chunk().map_or(0, |bytes| i32::from_be_bytes(*bytes).into())
    }

    /// The projects that are given by id.
    pub fn project_ids(&self) -> impl Iterator<Item = ScopeId> {
        self.projects.iter().flat_map(|selector| &selector.0).filter_map(|pattern| ScopeId::parse(pattern))
    }

    /// Whether the credential's projects have to be listed, which a credential for one project need not be able to do.
    pub fn needs_list(&self) -> bool {
        self.projects.as_ref().is_none_or(|selector| selector.0.len() > self.project_ids().count())
    }

    pub fn selects(&self, project: &Named) -> bool {
        self.projects.as_ref().is_none_or(|selector| selector.matches(project)) && !self.exclude.matches(project)
    }

    /// Changes whenever `projects` or `exclude_projects` does.
    pub fn selection(&self) -> String {
        let projects = self.projects.as_ref().map_or("*".to_owned(), |selector| selector.0.join("|"));
        format!("{projects} except {}", self.exclude.0.join("|"))
    }

    /// The patterns of `exclude_projects` in a `selection`.
    pub fn excluded_in(selection: &str) -> impl Iterator<Item = &str> {
        selection.split_once(" except ").into_iter().flat_map(|(_, excluded)| excluded.split('|'))
    }

    pub fn reads(&self, source: Source) -> bool {
        self.sources.as_ref().is_none_or(|sources| sources.contains(&source))
    }

    /// Whether being denied this source is a failure, as opposed to a stated gap.
    pub fn requires(&self, source: Source) -> bool {
        self.sources.as_ref().map_or(source == Source::ProjectUsers, |sources| sources.contains(&source))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Purpose {
    #[default]
    Watching,
    /// One look at how things stand: it has no use for the feeds, and no later poll to leave anything to.
    Scan,
}

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub purpose: Purpose,
    pub watches: Vec<Watch>,
    pub policy: Policy,
    /// Between two turns of the fast lane.
    pub watch_interval: std::time::Duration,
    pub warn_before: Vec<TimeDelta>,
    pub routes: Vec<Route>,
    pub expected: Vec<Expected>,
}

impl Settings {
    pub fn muting(&self) -> Option<i64> {
        self.policy.muting(&self.expected)
    }

    /// The page of the console on which to look into an event.
    pub fn link(&self, event: &Event, listings: &Listings) -> Option<String> {
        let (org, project) = (event.data.organization.as_ref()?, event.data.project.as_ref());
        let (_, own) = listings.of(&org.id).next()?;
        let console = &self.watches[self.reader(&own.credential)?].console;
        Some(format!("{console}{}", Page::about(event.kind, &event.data).path(&org.id, project.map(|it| &it.id))))
    }

    /// A credential's place in the config.
    pub fn reader(&self, name: &str) -> Option<usize> {
        self.watches.iter().position(|watch| watch.name == name)
    }

    /// Whether being denied a listing is a failure for any of these credentials, as opposed to a stated gap.
    pub fn requires(&self, readers: &[usize], kind: super::Kind) -> bool {
        kind.source().is_none_or(|source| readers.iter().any(|reader| self.watches[*reader].requires(source)))
    }

    /// Stands for a set of credentials.
    pub fn fingerprint(&self, readers: &[usize]) -> i64 {
        readers.iter().map(|reader| self.watches[*reader].fingerprint()).sum()
    }

    /// Whether the credential that read something is none of `readers`. One that was not recorded is taken to be.
    pub fn is_replaced(&self, fingerprint: Option<i64>, readers: &[usize]) -> bool {
        fingerprint.is_some_and(|old| readers.iter().all(|reader| self.watches[*reader].fingerprint() != old))
    }
}
