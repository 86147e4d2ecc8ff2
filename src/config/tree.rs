//! Layers the environment over the config file, and remembers where each key came from.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use config::{FileFormat, Map, Source, Value};
use toml::de::{DeTable, DeValue};

use super::encoding;
use super::environment::Environment;
use super::error::{ConfigError, Result};

/// Curly quotes and the non-breaking space, which come with text that is pasted from a document.
const TYPOGRAPHIC_CHARACTERS: [char; 5] = ['“', '”', '‘', '’', '\u{a0}'];

/// The line number of each key and table in the config file, by dotted path.
type KeyLines = BTreeMap<String, usize>;

/// The merged values of the file and the environment, before they are validated.
pub struct Tree {
    pub values: Map<String, Value>,
    file: Option<PathBuf>,
    lines: KeyLines,
    /// The environment variable that set each key, by dotted path.
    variables: BTreeMap<String, String>,
    /// The directory in which systemd passes credentials to the service.
    credentials_directory: Option<PathBuf>,
}

impl Tree {
    pub fn read(file: Option<&Path>, env: &Environment) -> Result<Self> {
        let file_name = file.map(|file| file.display().to_string()).unwrap_or_default();
        let text = match file {
            Some(file) => read_file(file)?,
            None => String::new(),
        };

        // The text is parsed here before the `config` crate sees it. That crate gives no line numbers for keys, and
        // its syntax errors quote the line, which could hold a secret.
        let document = DeTable::parse(&text).map_err(|error| syntax_error(&file_name, &text, &error))?;
        let mut lines = KeyLines::new();
        record_lines(document.get_ref(), "", &text, &mut lines);

        let mut layers = config::Config::builder().add_source(config::File::from_str(&text, FileFormat::Toml));
        let mut variables = BTreeMap::new();
        for setting in env.overrides(lines.keys().map(String::as_str)) {
            let key = spell_as_in_file(&setting.key, &lines);
            layers = layers.set_override(&key, setting.value).map_err(|_| unreadable_error(setting.variable))?;
            variables.insert(key, setting.variable.to_owned());
        }
        let values = layers.build().and_then(|merged| merged.collect()).map_err(|_| unreadable_error(&file_name))?;

        Ok(Self {
            values,
            file: file.map(Path::to_owned),
            lines,
            variables,
            credentials_directory: env.get("CREDENTIALS_DIRECTORY").map(PathBuf::from),
        })
    }

    /// Returns the folder of the config file, in which relative paths start.
    pub fn folder(&self) -> &Path {
        self.file.as_deref().and_then(Path::parent).unwrap_or(Path::new(""))
    }

    /// Returns the systemd credential of that name if there is one, and otherwise the path relative to the config file.
    pub fn resolve_path(&self, path: &str) -> PathBuf {
        if let Some(directory) = &self.credentials_directory {
            // When systemd loads a whole directory of credentials, it names each file `DIRECTORY_FILE`.
            let credential = directory.join(path.replace('/', "_"));
            if credential.exists() {
                return credential;
            }
        }
        self.folder().join(path)
    }

    pub fn is_from_environment(&self, path: &str) -> bool {
        self.variables.contains_key(path)
    }

    /// Returns the variable, or the file and line, that set a key. For a key that is not set, it returns the location
    /// of the enclosing table.
    pub fn location(&self, path: &str) -> String {
        if let Some(variable) = self.variables.get(path) {
            return variable.clone();
        }
        if let Some(file) = &self.file
            && let Some(line) = self.lines.get(path)
        {
            return format!("{}, line {line}", file.display());
        }

        // A table that exists only in the environment is located by the first variable that sets a key in it.
        let prefix = format!("{path}.");
        if let Some((_, variable)) = self.variables.iter().find(|(key, _)| key.starts_with(&prefix)) {
            return variable.clone();
        }

        match path.rsplit_once('.') {
            Some((parent, _)) => self.location(parent),
            None => "the configuration".to_owned(),
        }
    }
}

fn read_file(file: &Path) -> Result<String> {
    encoding::read(file).map_err(|error| {
        ConfigError(format!(
            "cannot read the config file {}: {error}. Check the path, or write one with `atlas-audit init`",
            file.display()
        ))
    })
}

fn syntax_error(file_name: &str, text: &str, error: &toml::de::Error) -> ConfigError {
    let offset = error.span().map_or(0, |span| span.start);
    let number = line_number(text, offset);
    let line = text.lines().nth(number - 1).unwrap_or_default();
    let hint = if line.contains(TYPOGRAPHIC_CHARACTERS) {
        "; retype its curly quotes or non-breaking spaces as plain ones"
    } else {
        ""
    };
    ConfigError(format!("{file_name}, line {number}: not valid TOML: {}{hint}", error.message()))
}

fn unreadable_error(source: &str) -> ConfigError {
    ConfigError(format!("{source} cannot be read as configuration"))
}

/// Returns the number, from 1, of the line that holds a byte offset.
fn line_number(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
}

/// Records the line of every key in `table` and in the tables under it. The tables of an array are numbered from 1.
fn record_lines(table: &DeTable, prefix: &str, text: &str, lines: &mut KeyLines) {
    for (key, value) in table {
        let path = format!("{prefix}{}", key.get_ref());
        match value.get_ref() {
            DeValue::Table(inner) => record_lines(inner, &format!("{path}."), text, lines),
            DeValue::Array(items) => {
                for (index, item) in items.iter().enumerate() {
                    let DeValue::Table(inner) = item.get_ref() else { continue };
                    let item_path = format!("{path}.{}", index + 1);
                    record_lines(inner, &format!("{item_path}."), text, lines);
                    lines.insert(item_path, line_number(text, item.span().start));
                }
            }
            _ => {}
        }
        lines.insert(path, line_number(text, key.span().start));
    }
}

/// Spells each part of a variable's key as the file does. The name of a variable has neither letter case nor hyphens,
/// so `ON_CALL` has to find the file's `[webhooks.On-Call]`.
fn spell_as_in_file(key: &str, lines: &KeyLines) -> String {
    let mut path = String::new();
    for part in key.split('.') {
        if !path.is_empty() {
            path.push('.');
        }
        path.push_str(part);

        let normalized = normalize(&path);
        if let Some(file_path) = lines.keys().find(|file_path| normalize(file_path) == normalized) {
            path.clone_from(file_path);
        }
    }
    path
}

fn normalize(path: &str) -> String {
    path.to_lowercase().replace('-', "_")
}
