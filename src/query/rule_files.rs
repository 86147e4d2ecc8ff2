//! Reads the roster and Terraform's states for a question about the rules, with the same checks as a poll.

use std::sync::Arc;

use super::caveats::Caveat;
use super::{Result, drift, leavers};
use crate::config::Config;
use crate::model::{NoteKey, Roster};
use crate::roster::RosterFile;
use crate::rules::States;
use crate::store::Store;
use crate::terraform::StateFiles;

/// The files that the config names. They are parsed again only when they change.
pub struct RuleFiles {
    pub roster: Option<Arc<RosterFile>>,
    states: Option<StateFiles>,
}

/// What those files say now.
#[derive(Default)]
pub struct FileContents {
    pub roster: Option<Arc<Roster>>,
    pub states: Option<Arc<dyn States>>,
    /// Why a file that the config names cannot be used.
    pub problems: Vec<Caveat>,
}

impl RuleFiles {
    pub fn new(config: &Config) -> Self {
        Self {
            roster: config.roster.clone().map(|settings| Arc::new(RosterFile::watched(settings))),
            states: config.terraform.clone().map(StateFiles::new),
        }
    }

    pub async fn read(&self, store: &Store) -> Result<FileContents> {
        let mut contents = FileContents::default();
        if let Some(file) = &self.roster {
            match leavers::roster(file.clone(), Some(store)).await {
                Ok(roster) => contents.roster = Some(roster),
                Err(problem) => contents.problems.push(Caveat::doubt(&problem)),
            }
        }
        if let Some(files) = &self.states {
            let declaring_files = store.read().await?.note(NoteKey::DeclaringStateFiles).await?;
            let states = files.read(drift::expected_files(store).await?).await;
            match states.and_then(|states| states.check_not_emptied(declaring_files.as_deref()).map(|()| states)) {
                Ok(states) => contents.states = Some(states),
                Err(problem) => contents.problems.push(Caveat::doubt(&problem)),
            }
        }
        Ok(contents)
    }
}
