//! Finds the states' files, and reads them again when they change.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use chrono::TimeDelta;
use glob::Pattern;

use super::compare::Snapshot;
use super::declared::Declared;
use super::state;
use crate::config::TerraformSettings;
use crate::files::{self, Worker};
use crate::model::{self, Time, text};
use crate::rules::States;
use crate::vitals::lock;

/// How long the parsing of all files together may take.
const MAX_PARSE_TIME: Duration = Duration::from_secs(120);

/// A file is taken to be unchanged for as long as this stays the same.
#[derive(Clone, PartialEq)]
struct FileVersion {
    modified: SystemTime,
    size: u64,
}

/// The version of each file, by its name. A name is a path from the config's folder, unless its pattern is absolute.
type FileVersions = BTreeMap<String, FileVersion>;

struct CachedSnapshot {
    versions: FileVersions,
    snapshot: Arc<Snapshot>,
}

/// The files of `[terraform]`, and what was last read from them.
pub struct StateFiles {
    settings: TerraformSettings,
    worker: Worker,
    cache: Mutex<Option<CachedSnapshot>>,
}

impl StateFiles {
    pub fn new(settings: TerraformSettings) -> Self {
        Self { settings, worker: Worker::default(), cache: Mutex::default() }
    }

    /// Returns all the states, or why one of them cannot be used. `expected` names the files of the previous read.
    pub async fn read(&self, expected: Vec<String>) -> Result<Arc<dyn States>, String> {
        let settings = self.settings.clone();
        let versions = self.worker.run(files::READ_TIMEOUT, move || find_files(&settings, &expected)).await?;
        if let Some(cached) = lock(&self.cache).as_ref()
            && cached.versions == versions
        {
            return Ok(cached.snapshot.clone());
        }

        let settings = self.settings.clone();
        let to_read = versions.clone();
        let snapshot = Arc::new(self.worker.run(MAX_PARSE_TIME, move || read_files(&settings, to_read)).await?);
        *lock(&self.cache) = Some(CachedSnapshot { versions, snapshot: snapshot.clone() });
        Ok(snapshot)
    }
}

/// Reads states for a command: those at `paths`, where "-" is standard input, or the files of `[terraform]` if there
/// are no paths. A command does not wait for newer states, so these count as complete at any time.
pub fn read_given(
    paths: &[PathBuf],
    settings: Option<&TerraformSettings>,
    expected: &[String],
    checks_all_kinds: bool,
) -> Result<Snapshot, String> {
    if paths.is_empty()
        && let Some(settings) = settings
    {
        let versions = find_files(settings, expected)?;
        let mut snapshot = read_files(settings, versions)?;
        snapshot.complete_until = Time::MAX_UTC;
        snapshot.checks_all_kinds |= checks_all_kinds;
        return Ok(snapshot);
    }

    let mut declared = Declared::default();
    let mut files = Vec::new();
    for path in paths {
        let name = path.display().to_string();
        if name == "-" {
            state::read(std::io::stdin().lock(), &mut declared).map_err(|reason| unusable("standard input", reason))?;
        } else {
            read_file(path, &mut declared).map_err(|reason| unusable(&name, reason))?;
        }
        files.push(name);
    }
    Ok(Snapshot { declared, declaring_files: files.clone(), files, complete_until: Time::MAX_UTC, checks_all_kinds })
}

fn unusable(file: &str, reason: impl Display) -> String {
    text::one_line(&format!("{file} cannot be used: {reason}"))
}

/// Finds the files that `state` matches and `retired` does not.
fn find_files(settings: &TerraformSettings, expected: &[String]) -> Result<FileVersions, String> {
    let now = model::now();
    let mut versions = FileVersions::new();
    for pattern in &settings.state {
        for path in expand(pattern, &settings.folder)? {
            let name = file_name(&path, pattern, &settings.folder);
            if !matches_any(&settings.retired, &name) {
                let version = file_version(&path, settings.max_age, now).map_err(|reason| unusable(&name, reason))?;
                versions.insert(name, version);
            }
        }
    }

    // A file that has vanished is an error, because all that it declared would look unmanaged.
    for name in expected {
        let is_still_wanted = matches_any(&settings.state, name) && !matches_any(&settings.retired, name);
        if is_still_wanted && !versions.contains_key(name) {
            return Err(unusable(name, "it is gone. Export it again, or list it under `retired` in [terraform]"));
        }
    }
    Ok(versions)
}

fn matches_any(patterns: &[Pattern], name: &str) -> bool {
    patterns.iter().any(|pattern| pattern.matches(name))
}

/// Returns the paths that a pattern matches, starting from `folder`. It is an error if there are none.
fn expand(pattern: &Pattern, folder: &Path) -> Result<Vec<PathBuf>, String> {
    let pattern = pattern.as_str();
    let escaped_folder = Pattern::escape(&folder.to_string_lossy());
    let full_pattern = Path::new(&escaped_folder).join(pattern);
    let matches = glob::glob(&full_pattern.to_string_lossy()).map_err(|error| unusable(pattern, error))?;

    let mut paths = Vec::new();
    for path in matches {
        paths.push(path.map_err(|error| unusable(pattern, files::unreadable(error.into())))?);
    }
    if paths.is_empty() {
        return Err(unusable(pattern, "no file has that name. Export the state, or correct `state` in [terraform]"));
    }
    Ok(paths)
}

/// Names a file in the same way as the pattern that found it: relative to `folder`, or by its absolute path.
fn file_name(path: &Path, pattern: &Pattern, folder: &Path) -> String {
    let is_relative = Path::new(pattern.as_str()).is_relative();
    let name = if is_relative { path.strip_prefix(folder).unwrap_or(path) } else { path };
    name.display().to_string()
}

/// Fails unless `path` is a regular file that is no older than `max_age`.
fn file_version(path: &Path, max_age: Option<TimeDelta>, now: Time) -> Result<FileVersion, String> {
    let metadata = path.metadata().map_err(files::unreadable)?;
    let modified = metadata.modified().map_err(files::unreadable)?;
    if !metadata.is_file() {
        return Err("it is not a regular file. Narrow `state` in [terraform]".to_owned());
    }
    if let Some(max_age) = max_age {
        files::check_age(modified, max_age, now)?;
    }
    Ok(FileVersion { modified, size: metadata.len() })
}

/// Reads the files that were found. Together they are complete until `grace` before the oldest was written.
fn read_files(settings: &TerraformSettings, versions: FileVersions) -> Result<Snapshot, String> {
    let mut declared = Declared::default();
    let mut complete_until = Time::MAX_UTC;
    let mut declaring_files = Vec::new();
    for (name, version) in &versions {
        let written = files::written_at(version.modified, model::now()).map_err(|reason| unusable(name, reason))?;
        complete_until = complete_until.min(written - settings.grace);
        let count_before = declared.count();
        read_file(&settings.folder.join(name), &mut declared).map_err(|reason| unusable(name, reason))?;
        if declared.count() > count_before {
            declaring_files.push(name.clone());
        }
    }
    Ok(Snapshot {
        declared,
        files: versions.into_keys().collect(),
        declaring_files,
        complete_until,
        checks_all_kinds: settings.all,
    })
}

fn read_file(path: &Path, declared: &mut Declared) -> Result<(), String> {
    let file = File::open(path).map_err(files::unreadable)?;
    let size = file.metadata().map_err(files::unreadable)?.len();
    if size > state::MAX_BYTES {
        return Err(state::TOO_LARGE.to_owned());
    }
    state::read(file, declared)
}
