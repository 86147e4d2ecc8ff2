//! What the rule `terraform` needs from Terraform's states. The module `terraform` implements it.

use std::collections::BTreeSet;

use super::Policy;
use crate::model::drift::Comparison;
use crate::model::{ListingKind, Listings, ScopeId, ScopeSnapshot, Time};

/// Terraform's states, as they were last read.
pub trait States: Send + Sync {
    /// For a project, or for the organization itself.
    fn compare(&self, scope: &ScopeSnapshot, org_context: &OrgContext) -> Comparison;

    /// Whatever Terraform had done by this time is in every state.
    fn complete_until(&self) -> Time;

    /// The projects and organizations in which they manage access.
    fn scopes(&self) -> BTreeSet<ScopeId>;

    fn files(&self) -> &[String];

    /// Those of `files` that declare some access.
    fn declaring_files(&self) -> &[String];

    /// Fails if a file declares nothing now, although it did when `note` was written from `declaring_files`. That is
    /// far more often a failed export than a destroyed workspace, and nothing that it managed would be judged any more.
    fn check_not_emptied(&self, note: Option<&str>) -> Result<(), String> {
        let declared_before: Vec<String> = note.and_then(|note| serde_json::from_str(note).ok()).unwrap_or_default();
        let is_emptied = |file: &&String| self.files().contains(file) && !self.declaring_files().contains(file);
        match declared_before.iter().find(is_emptied) {
            Some(file) => Err(format!(
                "{file} cannot be used: it used to declare access, and now declares none. Export it again, or list it under `retired` in [terraform]"
            )),
            None => Ok(()),
        }
    }
}

pub struct OrgContext<'a> {
    pub org: &'a ScopeSnapshot,
    pub listings: &'a Listings,
    pub policy: &'a Policy,
    /// The ids of the teams that have a privileged role in some project. Only the organization's comparison uses them.
    pub privileged_teams: &'a BTreeSet<String>,
    pub now: Time,
}

/// The teams that have a privileged role in a project.
pub fn privileged_teams<'a>(project: &'a ScopeSnapshot, policy: &'a Policy) -> impl Iterator<Item = String> {
    let teams = project.of(ListingKind::ProjectTeams).iter().map(|stored| &stored.entry);
    teams.filter(|team| policy.any_privileged(&team.roles)).map(|team| team.id.clone())
}
