//! Finds the states' files, and reads them again when they change.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use glob::Pattern;

use super::compare::Snapshot;
use super::declared::Declared;
use super::state;
use crate::config::TerraformSettings;
use crate::files::{self, Worker};
use crate::model::{self, Time, text};
use crate::rules::States;
use crate::vitals::lock;

const MAX_PARSE: Duration = Duration::from_secs(120);

/// By path from the config's folder: when each file was written, and its size.
type Stamps = BTreeMap<String, (SystemTime, u64)>;

/// The files of `[terraform]`, and what was last read from them.
pub struct StateFiles {
    settings: TerraformSettings,
    worker: Worker,
    last: Mutex<Option<(Stamps, Arc<Snapshot>)>>,
}

fn unusable(file: &str, why: impl std::fmt::Display) -> String {
    text::one_line(&format!("{file} cannot be used: {why}"))
}

impl StateFiles {
    pub fn new(settings: TerraformSettings) -> Self {
        Self { settings, worker: Worker::default(), last: Mutex::default() }
    }

    /// All the states, or why one of them cannot be used. `expected` are the files that were there the last time.
    pub async fn read(&self, expected: Vec<String>) -> Result<Arc<dyn States>, String> {
        let settings = self.settings.clone();
        let stamps = self.worker.run(files::MAX_READ, move || find(&settings, &expected)).await?;
        if let Some((_, snapshot)) = lock(&self.last).as_ref().filter(|(last, _)| *last == stamps) {
            return Ok(snapshot.clone());
        }
        let (settings, found) = (self.settings.clone(), stamps.clone());
        let snapshot = Arc::new(self.worker.run(MAX_PARSE, move || read_found(&settings, found)).await?);
        *lock(&self.last) = Some((stamps, snapshot.clone()));
        Ok(snapshot)
    }
}

fn find(settings: &TerraformSettings, expected: &[String]) -> Result<Stamps, String> {
    let TerraformSettings { folder, state, retired, max_age, .. } = settings;
    let fits = |patterns: &[Pattern], name: &str| patterns.iter().any(|pattern| pattern.matches(name));
    let (mut stamps, now) = (Stamps::new(), model::now());
    for pattern in state {
        let whole = Path::new(&Pattern::escape(&folder.to_string_lossy())).join(pattern.as_str());
        let paths = glob::glob(&whole.to_string_lossy()).map_err(|error| unusable(pattern.as_str(), error))?;
        let paths: Vec<PathBuf> = paths
            .collect::<Result<_, _>>()
            .map_err(|error| unusable(pattern.as_str(), files::unreadable(error.into())))?;
        if paths.is_empty() {
            return Err(unusable(
                pattern.as_str(),
                "no file has that name. Export the state, or correct `state` in [terraform]",
            ));
        }
        for path in paths {
            let is_relative = Path::new(pattern.as_str()).is_relative();
            let name = path.strip_prefix(folder).ok().filter(|_| is_relative).unwrap_or(&path).display().to_string();
            if !fits(retired, &name) {
                let stamp = stamp(&path, *max_age, now).map_err(|why| unusable(&name, why))?;
                stamps.insert(name, stamp);
            }
        }
    }
    // Without it, all that it declared would look unmanaged.
    match expected.iter().find(|name| !stamps.contains_key(*name) && fits(state, name) && !fits(retired, name)) {
        Some(name) => Err(unusable(name, "it is gone. Export it again, or list it under `retired` in [terraform]")),
        None => Ok(stamps),
    }
}

fn stamp(path: &Path, max_age: Option<chrono::TimeDelta>, now: Time) -> Result<(SystemTime, u64), String> {
    let metadata = path.metadata().map_err(files::unreadable)?;
    let modified = metadata.modified().map_err(files::unreadable)?;
    if !metadata.is_file() {
        return Err("it is not a regular file. Narrow `state` in [terraform]".to_owned());
    }
    max_age.map(|max_age| files::check_age(modified, max_age, now)).transpose()?;
    Ok((modified, metadata.len()))
}

fn read_found(settings: &TerraformSettings, stamps: Stamps) -> Result<Snapshot, String> {
    let (mut declared, mut complete_until) = (Declared::default(), Time::MAX_UTC);
    for (name, (modified, _)) in &stamps {
        let written = files::written_at(*modified, model::now()).map_err(|why| unusable(name, why))?;
        complete_until = complete_until.min(written - settings.grace);
        read_file(&settings.folder.join(name), &mut declared).map_err(|why| unusable(name, why))?;
    }
    Ok(Snapshot { declared, files: stamps.into_keys().collect(), complete_until, judges_all: settings.all })
}

fn read_file(path: &Path, declared: &mut Declared) -> Result<(), String> {
    let file = File::open(path).map_err(files::unreadable)?;
    if file.metadata().map_err(files::unreadable)?.len() > state::MAX_BYTES {
        return Err(state::TOO_LARGE.to_owned());
    }
    state::read(file, declared)
}

/// For a command, which judges what it is given without waiting for newer states: `paths`, with "-" for standard
/// input, or without any the files of `[terraform]`.
pub fn read_given(
    paths: &[PathBuf],
    settings: Option<&TerraformSettings>,
    expected: &[String],
    judges_all: bool,
) -> Result<Snapshot, String> {
    if let Some(settings) = settings.filter(|_| paths.is_empty()) {
        let snapshot = read_found(settings, find(settings, expected)?)?;
        return Ok(Snapshot { complete_until: Time::MAX_UTC, judges_all: judges_all || settings.all, ..snapshot });
    }
    let mut declared = Declared::default();
    for path in paths {
        match path.to_str() {
            Some("-") => {
                state::read(std::io::stdin().lock(), &mut declared).map_err(|why| unusable("standard input", why))?
            }
            _ => read_file(path, &mut declared).map_err(|why| unusable(&path.display().to_string(), why))?,
        }
    }
    let files = paths.iter().map(|path| path.display().to_string()).collect();
    Ok(Snapshot { declared, files, complete_until: Time::MAX_UTC, judges_all })
}
