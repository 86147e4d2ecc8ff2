//! Reads a directory's export into a `Roster`, and caches it until the file changes.

mod addresses;
mod layout;
mod reader;
mod summary;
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

const PARSE_TIMEOUT: Duration = Duration::from_secs(120);
/// The program that writes to a pipe may take much longer than a disk.
const PIPE_TIMEOUT: Duration = Duration::from_secs(120);

/// The file is read again only when this changes. The day is part of it, because a leaver's last day can pass while
/// the file stays the same.
#[derive(Clone, Copy, PartialEq)]
struct CacheKey {
    modified: SystemTime,
    bytes: u64,
    today: NaiveDate,
}

struct CachedRoster {
    key: CacheKey,
    roster: Arc<Roster>,
}

/// The roster's file, and what was last read from it.
pub struct RosterFile {
    settings: RosterSettings,
    may_be_a_pipe: bool,
    worker: Worker,
    cache: Mutex<Option<CachedRoster>>,
}

impl RosterFile {
    /// This is for a command, which reads the file once. The file may be a pipe.
    pub fn new(settings: RosterSettings) -> Self {
        Self { settings, may_be_a_pipe: true, worker: Worker::default(), cache: Mutex::default() }
    }

    /// This is for a long-running process. The file must be a regular one, because it is read repeatedly and nobody is
    /// there to interrupt a wait on a pipe.
    pub fn watched(settings: RosterSettings) -> Self {
        Self { may_be_a_pipe: false, ..Self::new(settings) }
    }

    /// Returns the roster if it can be trusted. The error says why not, and what to do. `last_headcount` is that of
    /// the last roster that was trusted.
    pub async fn read_trusted(&self, last_headcount: Option<usize>) -> Result<Arc<Roster>, String> {
        let roster = self.read().await.map_err(|problem| self.unusable_error(&problem))?;
        if let Some(problem) = roster.headcount_problem(last_headcount, self.settings.accept_headcount) {
            return Err(self.unusable_error(&problem));
        }
        Ok(roster)
    }

    fn unusable_error(&self, problem: &str) -> String {
        text::one_line(&format!("{} cannot be used: {problem}", self.settings.file.display()))
    }

    async fn read(&self) -> Result<Arc<Roster>, String> {
        let key = self.check_metadata().await?;
        if let Some(cached) = lock(&self.cache).as_ref()
            && cached.key == key
        {
            return Ok(cached.roster.clone());
        }

        let path = self.settings.file.clone();
        let load_timeout = if self.may_be_a_pipe { PIPE_TIMEOUT } else { files::READ_TIMEOUT };
        let bytes = self.worker.run(load_timeout, move || sheet::load(&path)).await?;

        let settings = self.settings.clone();
        let roster = self.worker.run(PARSE_TIMEOUT, move || reader::read(&bytes, &settings, key.today)).await?;

        let roster = Arc::new(roster);
        *lock(&self.cache) = Some(CachedRoster { key, roster: roster.clone() });
        Ok(roster)
    }

    /// Checks the file's type and age, and returns its current cache key.
    async fn check_metadata(&self) -> Result<CacheKey, String> {
        let now = model::now();
        let path = self.settings.file.clone();
        let metadata = self.worker.run(files::READ_TIMEOUT, move || path.metadata().map_err(files::unreadable)).await?;
        if !metadata.is_file() && !self.may_be_a_pipe {
            return Err("it is not a regular file. Export the directory to one".to_owned());
        }

        let modified = metadata.modified().map_err(files::unreadable)?;
        if let Some(max_age) = self.settings.max_age {
            files::check_age(modified, max_age, now)?;
        }

        let today = now.with_timezone(&self.settings.timezone).date_naive();
        Ok(CacheKey { modified, bytes: metadata.len(), today })
    }
}
