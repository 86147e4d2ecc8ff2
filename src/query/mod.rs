//! Read-only queries on the recorded history. The command line, the site and the report all use them.

pub mod assignments;
pub mod caveats;
pub mod coverage;
pub mod diff;
pub mod drift;
pub mod inventory;
pub mod invitations;
pub mod leavers;
pub mod log;
mod owners;
pub mod rule_files;
pub mod status;
pub mod view;
pub mod violations;
pub mod when;

use futures_util::stream::BoxStream;

use crate::model::{ListingKind, Named, ScopeId, Time, text};
use crate::store::{Conn, StoreError};

#[derive(Debug, thiserror::Error)]
pub enum QueryError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("nothing has been recorded yet. Wait for the first poll, or run `atlas-audit poll`")]
    Empty,
    #[error("{} is before the history starts, at {}, so nothing is known about it", text::time(*.asked), text::time(*.start))]
    BeforeHistory { asked: Time, start: Time },
    /// The user's input is wrong, and the message says how.
    #[error("{0}")]
    Usage(String),
    /// The roster cannot be used, and the message says why.
    #[error("{0}")]
    Roster(String),
    #[error("cannot write {0}: {1}")]
    Write(String, String),
}

pub type Result<T> = std::result::Result<T, QueryError>;

/// A result that is read one batch of rows at a time, so that it need not fit in memory.
pub type Batches<R> = BoxStream<'static, Result<Vec<R>>>;

/// Returns the ids of the projects whose name or id is `wanted`. Former names and deleted projects are searched only
/// if none of the `current` projects matches.
async fn find_projects(conn: &mut Conn, wanted: &str, current: &[&Named]) -> Result<Vec<ScopeId>> {
    let wanted = wanted.trim().to_lowercase();
    let current_ids = matching_ids(current, &wanted);
    if !current_ids.is_empty() {
        return Ok(current_ids);
    }

    let scopes = conn.scope_names(None).await?;
    let all_projects: Vec<&Named> =
        scopes.iter().filter(|(kind, _)| *kind == ListingKind::Project).map(|(_, project)| project).collect();
    let ids = matching_ids(&all_projects, &wanted);
    if ids.is_empty() {
        let hint = text::did_you_mean(&wanted, all_projects.iter().map(|project| project.name.as_str()));
        return Err(QueryError::Usage(format!("no project with the name or id \"{wanted}\" has been watched{hint}")));
    }
    Ok(ids)
}

/// `wanted` must be in lower case.
fn matching_ids(projects: &[&Named], wanted: &str) -> Vec<ScopeId> {
    projects
        .iter()
        .filter(|project| project.id.0 == wanted || project.name.to_lowercase() == wanted)
        .map(|project| project.id.clone())
        .collect()
}
