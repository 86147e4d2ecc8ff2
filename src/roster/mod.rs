//! Reads a directory's export into a `Roster`.

mod layout;

use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use crate::config::RosterSettings;
use crate::model::{self, Roster, Time, text};
use crate::sheet;
use crate::vitals::lock;

/// The file's time and size, and the day: a leaver's last day can pass while the file stays the same.
type Stamp = (SystemTime, u64, chrono::NaiveDate);

/// The roster's file, and what was last read from it.
pub struct RosterFile {
    settings: RosterSettings,
    last: Mutex<Option<(Stamp, Arc<Roster>)>>,
}

impl RosterFile {
    pub fn new(settings: RosterSettings) -> Self {
        Self { settings, last: Mutex::default() }
    }

    /// The roster, or why it must not be believed and what to do. `last_headcount` is the last that was believed.
    pub fn believed(&self, last_headcount: Option<usize>) -> Result<Arc<Roster>, String> {
        let roster = self
            .read()
            .and_then(|roster| roster.doubt(last_headcount, self.settings.accept_headcount).map_or(Ok(roster), Err));
        roster.map_err(|problem| text::one_line(&format!("{} cannot be used: {problem}", self.settings.file.display())))
    }

    fn read(&self) -> Result<Arc<Roster>, String> {
        let RosterSettings { file, max_age, timezone, .. } = &self.settings;
        let unreadable = |error: std::io::Error| format!("{error}. Check the path and its permissions");
        let metadata = file.metadata().map_err(unreadable)?;
        let (modified, now) = (metadata.modified().map_err(unreadable)?, model::now());
        let age = now - Time::from(modified);
        if max_age.is_some_and(|most| age > most) {
            return Err(format!(
                "it was last written {} ago, which is more than max_age. Export it again",
                text::span(age)
            ));
        }
        let stamp = (modified, metadata.len(), now.with_timezone(timezone).date_naive());
        if let Some((_, roster)) = lock(&self.last).as_ref().filter(|(last, _)| *last == stamp) {
            return Ok(roster.clone());
        }
        let mut reader = layout::Reader::new(&self.settings, stamp.2);
        sheet::read(file, &mut |row| reader.take(row))?;
        let roster = Arc::new(reader.finish()?);
        *lock(&self.last) = Some((stamp, roster.clone()));
        Ok(roster)
    }
}
