//! Which projects and sources one credential watches.

use sha2::{Digest, Sha256};
use wildmatch::WildMatch;

use super::{Named, ScopeId, Source};

/// Selects projects by patterns, each of which is an id or a glob over names, in lower case.
///
/// The `Debug` form is hashed and stored (see `settings::muting`), so the type's name and shape must not change.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selector(pub Vec<String>);

impl Selector {
    pub fn matches(&self, project: &Named) -> bool {
        self.0.iter().any(|pattern| Self::fits(pattern, project))
    }

    /// Whether a project matches under its current name or any of its former names.
    pub fn matches_any(&self, project: &Named, former: &[String]) -> bool {
        self.matches(project)
            || former.iter().any(|name| self.matches(&Named { name: name.clone(), ..project.clone() }))
    }

    pub fn matches_everything(&self) -> bool {
        self.0.iter().any(|pattern| pattern == "*")
    }

    /// Whether a single pattern matches a project.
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
    /// How many requests a minute may be spent on reading, in turn, the feeds of projects outside `fast_projects`.
    pub watch_budget: usize,
    pub sources: Option<Vec<Source>>,
}

impl Watch {
    /// A number that changes when the credential is replaced, and not when its secret is rotated.
    pub fn fingerprint(&self) -> i64 {
        Self::fingerprint_of(&self.user)
    }

    /// The fingerprint of a client id or a public key.
    pub fn fingerprint_of(user: &str) -> i64 {
        let hash = Sha256::digest(user);
        hash.first_chunk().map_or(0, |bytes| i32::from_be_bytes(*bytes).into())
    }

    /// The projects that are given by id.
    pub fn project_ids(&self) -> impl Iterator<Item = ScopeId> {
        self.projects.iter().flat_map(|selector| &selector.0).filter_map(|pattern| ScopeId::parse(pattern))
    }

    /// Whether Atlas has to be asked for the list of projects. It need not be if all are given by id, which matters
    /// because a credential for a single project may not be allowed to list them.
    pub fn needs_list(&self) -> bool {
        self.projects.as_ref().is_none_or(|selector| selector.0.len() > self.project_ids().count())
    }

    pub fn selects(&self, project: &Named) -> bool {
        let is_included = self.projects.as_ref().is_none_or(|selector| selector.matches(project));
        is_included && !self.exclude.matches(project)
    }

    /// A text that changes whenever `projects` or `exclude_projects` does. It is stored with the last discovery.
    pub fn selection(&self) -> String {
        let projects = self.projects.as_ref().map_or("*".to_owned(), |selector| selector.0.join("|"));
        format!("{projects} except {}", self.exclude.0.join("|"))
    }

    /// Extracts the patterns of `exclude_projects` from a text that `selection` returned.
    pub fn excluded_in(selection: &str) -> impl Iterator<Item = &str> {
        let excluded = selection.split_once(" except ").map(|(_, excluded)| excluded);
        excluded.into_iter().flat_map(|patterns| patterns.split('|'))
    }

    pub fn reads(&self, source: Source) -> bool {
        self.sources.as_ref().is_none_or(|sources| sources.contains(&source))
    }

    /// Whether being denied this source is a failure, as opposed to a stated gap.
    pub fn requires(&self, source: Source) -> bool {
        match &self.sources {
            Some(sources) => sources.contains(&source),
            None => source == Source::ProjectUsers,
        }
    }
}
