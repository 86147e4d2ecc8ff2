//! Questions to the history. The command line, the site and the report all ask through here.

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
    /// A mistake in the question.
    #[error("{0}")]
    Usage(String),
    /// Why the roster cannot be used.
    #[error("{0}")]
    Roster(String),
    #[error("cannot write {0}: {1}")]
    Write(String, String),
}

pub type Result<T> = std::result::Result<T, QueryError>;

/// An answer that is read a batch at a time.
pub type Batches<R> = BoxStream<'static, Result<Vec<R>>>;

/// The ids of the projects that `wanted` names. A current name goes before one that a project used to have.
async fn find_projects(conn: &mut Conn, wanted: &str, current: &[&Named]) -> Result<Vec<ScopeId>> {
    let wanted = wanted.trim().to_lowercase();
    let is_wanted = |project: &&Named| project.id.0 == wanted || project.name.to_lowercase() == wanted;
    let now: Vec<ScopeId> = current.iter().copied().filter(is_wanted).map(|project| project.id.clone()).collect();
    if !now.is_empty() {
        return Ok(now);
    }
    let names = conn.scope_names(None).await?;
    let ever = || names.iter().filter(|(kind, _)| *kind == ListingKind::Project).map(|(_, project)| project);
    let found: Vec<ScopeId> = ever().filter(is_wanted).map(|project| project.id.clone()).collect();
    if found.is_empty() {
        let hint = text::did_you_mean(&wanted, ever().map(|project| project.name.as_str()));
        return Err(QueryError::Usage(format!("no project with the name or id \"{wanted}\" has been watched{hint}")));
    }
    Ok(found)
}
