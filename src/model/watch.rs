//! Which projects and sources one credential watches.

use wildmatch::WildMatch;

use super::{Named, ScopeId, Source};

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
