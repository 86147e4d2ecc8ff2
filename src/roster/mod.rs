//! Reads a directory's export into a `Roster`.

mod addresses;
mod layout;
mod reader;
mod verdict;
mod words;

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use chrono::NaiveDate;

use crate::config::RosterSettings;
use crate::files::{self, Worker};
use crate::model::{self, Roster, text};
use crate::sheet;
use crate::vitals::lock;

const MAX_PARSE: Duration = Duration::from_secs(120);

/// What tells that a file need not be read again. The day is part of it, since a leaver's last day can pass while the
/// file stays the same.
#[derive(Clone, Copy, PartialEq)]
struct Stamp {
    modified: SystemTime,
    bytes: u64,
    today: NaiveDate,
}

/// The roster's file, and what was last read from it.
pub struct RosterFile {
    settings: RosterSettings,
    may_be_a_pipe: bool,
    worker: Worker,
    last: Mutex<Option<(Stamp, Arc<Roster>)>>,
}

impl RosterFile {
    /// For a command, which reads it once.
    pub fn new(settings: RosterSettings) -> Self {
        Self { settings, may_be_a_pipe: true, worker: Worker::default(), last: Mutex::default() }
    }

    /// For whoever reads it again and again, and has nobody to end a wait.
    pub fn watched(settings: RosterSettings) -> Self {
        Self { may_be_a_pipe: false, ..Self::new(settings) }
    }

    /// The roster, or why it must not be believed and what to do. `last_headcount` is the last that was believed.
    pub async fn believed(&self, last_headcount: Option<usize>) -> Result<Arc<Roster>, String> {
        let unless_in_doubt =
            |roster: Arc<Roster>| roster.doubt(last_headcount, self.settings.accept_headcount).map_or(Ok(roster), Err);
        let roster = self.read().await.and_then(unless_in_doubt);
        roster.map_err(|problem| text::one_line(&format!("{} cannot be used: {problem}", self.settings.file.display())))
    }

    async fn read(&self) -> Result<Arc<Roster>, String> {
        let stamp = self.stamp().await?;
        if let Some((_, roster)) = lock(&self.last).as_ref().filter(|(last, _)| *last == stamp) {
            return Ok(roster.clone());
        }
        let (settings, path) = (self.settings.clone(), self.settings.file.clone());
        let patience = if self.may_be_a_pipe { MAX_PARSE } else { files::MAX_READ };
        let bytes = self.worker.run(patience, move || sheet::load(&path)).await?;
        let parse = move || reader::read(&bytes, &settings, stamp.today);
        let roster = Arc::new(self.worker.run(MAX_PARSE, parse).await?);
        *lock(&self.last) = Some((stamp, roster.clone()));
        Ok(roster)
    }

    async fn stamp(&self) -> Result<Stamp, String> {
        let (path, now) = (self.settings.file.clone(), model::now());
        let metadata = self.worker.run(files::MAX_READ, move || path.metadata().map_err(files::unreadable)).await?;
        if !metadata.is_file() && !self.may_be_a_pipe {
            return Err("it is not a regular file. Export the directory to one".to_owned());
        }
        let modified = metadata.modified().map_err(files::unreadable)?;
        if let Some(max_age) = self.settings.max_age {
            files::check_age(modified, max_age, now)?;
        }
        Ok(Stamp { modified, bytes: metadata.len(), today: now.with_timezone(&self.settings.timezone).date_naive() })
    }
}
