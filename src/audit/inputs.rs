//! Reads the files that rules need beside Atlas: the roster and the Terraform states.

use crate::rules::{Limit, States};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use futures_util::future::BoxFuture;

use super::database::Database;
use super::storage::Storage;
use super::ticker::Ticker;
use crate::config::Config;
use crate::judge::conditions::health;
use crate::model::{NoteKey, Notes, Roster, RuleInput, ScopeId, Tick, Unplaced, UnplacedResults};
use crate::roster::RosterFile;
use crate::store;
use crate::terraform::StateFiles;
use crate::vitals::lock;

/// Returns the current content of an input, or the reason why it cannot be used. The argument is the note that was
/// stored about the last successful read.
pub type ReadInput<T> = Box<dyn Fn(Option<String>) -> BoxFuture<'static, Result<Arc<T>, String>> + Send + Sync>;

/// The content of an input, and when it was first read in this form.
pub struct Version<T: ?Sized> {
    pub content: Arc<T>,
    pub since: Tick,
}

impl<T: ?Sized> Clone for Version<T> {
    fn clone(&self) -> Self {
        Self { content: self.content.clone(), since: self.since }
    }
}

/// One input: the roster, or all the Terraform states.
pub struct InputFiles<T: ?Sized> {
    read: ReadInput<T>,
    /// This is `None` if the last poll could not use the input. Only a poll tries again, because the read may hang.
    current: Mutex<Option<Version<T>>>,
}

impl<T: ?Sized> InputFiles<T> {
    pub fn new(read: ReadInput<T>) -> Self {
        Self { read, current: Mutex::default() }
    }

    async fn read(&self, note: Option<String>) -> Result<Arc<T>, String> {
        (self.read)(note).await
    }

    fn current(&self) -> Option<Version<T>> {
        lock(&self.current).clone()
    }

    /// Replaces the current version, unless the content is the same. `None` marks the input as unusable.
    fn update(&self, content: Option<Arc<T>>, now: Tick, is_same: fn(&Arc<T>, &Arc<T>) -> bool) {
        let mut current = lock(&self.current);
        if let (Some(old), Some(new)) = (&*current, &content)
            && is_same(&old.content, new)
        {
            return;
        }
        *current = content.map(|content| Version { content, since: now });
    }
}

/// Returns the roster that the config names. Its note holds the last headcount.
pub fn roster(config: &Config) -> Option<InputFiles<Roster>> {
    let file = Arc::new(RosterFile::watched(config.roster.clone()?));
    Some(InputFiles::new(Box::new(move |note| {
        let file = file.clone();
        let last_headcount = note.and_then(|note| note.parse().ok());
        Box::pin(async move { file.read_trusted(last_headcount).await })
    })))
}

/// Returns the Terraform states that the config names. Their note holds the names of the files that were last read.
pub fn states(config: &Config) -> Option<InputFiles<dyn States>> {
    let files = Arc::new(StateFiles::new(config.terraform.clone()?));
    Some(InputFiles::new(Box::new(move |note| {
        let files = files.clone();
        let expected_files = note.and_then(|note| serde_json::from_str(&note).ok()).unwrap_or_default();
        Box::pin(async move { files.read(expected_files).await })
    })))
}

/// What came of reading the inputs at the start of a poll.
#[derive(Default)]
pub struct InputReport {
    /// Whether each input could be used.
    pub outcomes: UnplacedResults,
    /// The notes to store for the next read.
    pub notes: Notes,
}

/// The configured inputs of an auditor.
pub struct Inputs<S> {
    roster: Option<InputFiles<Roster>>,
    states: Option<InputFiles<dyn States>>,
    database: Arc<Database<S>>,
    ticker: Ticker,
    /// The latest `Evaluation::unknown_people` of each organization.
    unknown_people: Mutex<BTreeMap<ScopeId, BTreeMap<String, String>>>,
    /// The latest `Evaluation::lasting_limits` of each organization. They outlast a poll that cannot reach it.
    lasting_limits: Mutex<BTreeMap<ScopeId, Vec<Limit>>>,
}

impl<S: Storage> Inputs<S> {
    pub fn new(
        roster: Option<InputFiles<Roster>>,
        states: Option<InputFiles<dyn States>>,
        database: Arc<Database<S>>,
        ticker: Ticker,
    ) -> Self {
        Self { roster, states, database, ticker, unknown_people: Mutex::default(), lasting_limits: Mutex::default() }
    }

    /// Reads every input, including those that could not be used last time. A poll does this at its start.
    pub async fn read_all(&self) -> store::Result<InputReport> {
        let mut report = InputReport::default();

        if let Some(file) = &self.roster {
            let note = self.database.note(NoteKey::RosterHeadcount).await?;
            let result = file.read(note).await;
            if let Ok(roster) = &result {
                report.notes.insert(NoteKey::RosterHeadcount, roster.headcount.to_string());
            }
            file.update(result.clone().ok(), self.ticker.tick(), Arc::eq);
            report.outcomes.insert(Unplaced::Input(RuleInput::Roster), RuleInput::Roster.result(result.err()));
        }

        if let Some(files) = &self.states {
            let note = self.database.note(NoteKey::StateFiles).await?;
            let declaring_note = self.database.note(NoteKey::DeclaringStateFiles).await?;
            let result = files.read(note).await.and_then(|states| {
                states.check_not_emptied(declaring_note.as_deref())?;
                Ok(states)
            });
            if let Ok(states) = &result {
                report
                    .notes
                    .insert(NoteKey::DeclaringStateFiles, serde_json::json!(states.declaring_files()).to_string());
                report.notes.insert(NoteKey::StateFiles, serde_json::json!(states.files()).to_string());
            }
            files.update(result.clone().ok(), self.ticker.tick(), Arc::ptr_eq);
            report.outcomes.insert(Unplaced::Input(RuleInput::Terraform), RuleInput::Terraform.result(result.err()));
        }

        Ok(report)
    }

    /// Reads the roster again, because someone who has just got access may just have been hired. Returns `None` if
    /// there is no roster, or if this read or the last poll's failed.
    pub async fn reread_roster(&self) -> store::Result<Option<Version<Roster>>> {
        let Some(file) = &self.roster else {
            return Ok(None);
        };
        if file.current().is_none() {
            return Ok(None);
        }

        let note = self.database.note(NoteKey::RosterHeadcount).await?;
        let Ok(roster) = file.read(note).await else {
            return Ok(None);
        };
        file.update(Some(roster), self.ticker.tick(), Arc::eq);
        Ok(file.current())
    }

    /// Returns the Terraform states as the last poll read them, if it could.
    pub fn states(&self) -> Option<Version<dyn States>> {
        self.states.as_ref()?.current()
    }

    /// Remembers the people in an organization of whom the roster does not say whether they have left.
    pub fn set_unknown_people(&self, org: &ScopeId, reasons_by_address: BTreeMap<String, String>) {
        lock(&self.unknown_people).insert(org.clone(), reasons_by_address);
    }

    pub fn set_lasting_limits(&self, org: &ScopeId, limits: Vec<Limit>) {
        lock(&self.lasting_limits).insert(org.clone(), limits);
    }

    /// Returns a failed outcome for each rule that has a lasting limit in some organization.
    pub fn unjudged_rules(&self) -> UnplacedResults {
        health::about_unjudged_rules(lock(&self.lasting_limits).values().flatten())
    }

    /// Returns a failed outcome for each person given to `set_unknown_people`, and forgets them.
    pub fn take_unknown_people(&self) -> UnplacedResults {
        let by_org = std::mem::take(&mut *lock(&self.unknown_people));
        health::about_unknown_people(by_org.into_values().flatten())
    }
}
