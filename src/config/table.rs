//! Typed access to one table of the configuration.
//!
//! A method that reads a key returns `None` if the key is not set. Errors name the place where the key was set, and
//! never quote its value, which could be a secret.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use chrono::DateTime;
use chrono_tz::Tz;
use config::{Map, Value, ValueKind};

use super::encoding;
use super::error::{ConfigError, Parsed, Result};
use super::tree::Tree;
use crate::model::text::{self, did_you_mean};
use crate::model::{EventType, Selector, Time, parse_day, start_of_day};

pub struct Table<'a> {
    tree: &'a Tree,
    prefix: String,
    values: &'a Map<String, Value>,
}

// Keys, and where they were set.
impl<'a> Table<'a> {
    /// Returns the top-level table, which may have only the given keys.
    pub fn root(tree: &'a Tree, known_keys: &[&str]) -> Result<Self> {
        let table = Self { tree, prefix: String::new(), values: &tree.values };
        table.reject_unknown_keys(known_keys)?;
        Ok(table)
    }

    fn reject_unknown_keys(&self, known_keys: &[&str]) -> Result<()> {
        let Some(unknown) = self.keys().into_iter().find(|key| !known_keys.contains(key)) else {
            return Ok(());
        };
        let mut hint = did_you_mean(unknown, known_keys.iter().copied());
        if hint.is_empty() {
            hint = format!("; the keys here are {}", text::list(known_keys.iter().copied(), usize::MAX));
        }
        Err(self.error(unknown, format!("is an unknown key{hint}")))
    }

    /// Returns the keys that are set, sorted.
    pub fn keys(&self) -> Vec<&'a str> {
        let mut keys: Vec<&str> = self.values.keys().map(String::as_str).collect();
        keys.sort_unstable();
        keys
    }

    pub fn contains(&self, key: &str) -> bool {
        self.values.contains_key(key)
    }

    /// Returns the dotted path of this table with a trailing dot, such as `webhooks.main.`. It is empty for the root.
    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    /// Returns the dotted path of a key, such as `webhooks.main.url`.
    pub fn path(&self, key: &str) -> String {
        format!("{}{key}", self.prefix)
    }

    pub fn is_from_environment(&self, key: &str) -> bool {
        self.tree.is_from_environment(&self.path(key))
    }

    /// Returns the start of an error message about a key: "FILE, line N: KEY" or "VARIABLE: KEY".
    pub fn label(&self, key: &str) -> String {
        let path = self.path(key);
        format!("{}: {}", self.tree.location(&path), text::one_line(&path))
    }

    pub fn error(&self, key: &str, problem: impl Display) -> ConfigError {
        ConfigError(format!("{} {problem}", self.label(key)))
    }

    /// Finds the file that a value names. See `Tree::resolve_path`.
    pub fn resolve_path(&self, path: &str) -> PathBuf {
        self.tree.resolve_path(path)
    }

    /// Returns the folder of the config file.
    pub fn folder(&self) -> &Path {
        self.tree.folder()
    }
}

// Single values.
impl Table<'_> {
    /// Converts a single value of any type to trimmed text, which must not be empty.
    fn scalar(&self, key: &str, value: &Value) -> Result<String> {
        if matches!(value.kind, ValueKind::Table(_) | ValueKind::Array(_)) {
            return Err(self.error(key, "must be a single value"));
        }
        let text = trimmed_text(value);
        if text.is_empty() {
            return Err(self.error(key, "is empty; give it a value or leave it out"));
        }
        Ok(text)
    }

    pub fn text(&self, key: &str) -> Result<Option<String>> {
        self.values.get(key).map(|value| self.scalar(key, value)).transpose()
    }

    /// Reads a value that has no default. If it is missing or empty, the error ends with `hint`.
    pub fn required_text(&self, key: &str, hint: &str) -> Result<String> {
        let Some(value) = self.values.get(key) else {
            return Err(self.error(key, format!("is missing; {hint}")));
        };
        if trimmed_text(value).is_empty() {
            return Err(self.error(key, format!("is empty; {hint}")));
        }
        self.scalar(key, value)
    }

    pub fn parsed<T>(&self, key: &str, parse: impl Fn(&str) -> Parsed<T>) -> Result<Option<T>> {
        let Some(text) = self.text(key)? else {
            return Ok(None);
        };
        let value = parse(&text).map_err(|problem| self.error(key, problem))?;
        Ok(Some(value))
    }

    pub fn number(&self, key: &str, range: RangeInclusive<usize>) -> Result<Option<usize>> {
        self.parsed(key, |text| match text.parse() {
            Ok(number) if range.contains(&number) => Ok(number),
            _ => Err(format!("must be a whole number from {} to {}", range.start(), range.end())),
        })
    }

    pub fn flag(&self, key: &str) -> Result<Option<bool>> {
        self.parsed(key, parse_flag)
    }

    /// Reads when something ends. The value is an exact time, or a date, which means the end of that day.
    pub fn end_time(&self, key: &str, timezone: Tz) -> Result<Option<Time>> {
        self.parsed(key, |text| parse_end_time(text, timezone))
    }
}

// Lists.
impl Table<'_> {
    /// Reads an array, a single value as a list of one, or an environment variable with items separated by commas.
    pub fn list(&self, key: &str) -> Result<Option<Vec<String>>> {
        let Some(value) = self.values.get(key) else {
            return Ok(None);
        };
        let items = match &value.kind {
            ValueKind::Array(items) => items.iter().map(|item| self.scalar(key, item)).collect::<Result<_>>()?,
            _ if self.is_from_environment(key) => split_variable(&self.scalar(key, value)?),
            _ => vec![self.scalar(key, value)?],
        };
        Ok(Some(items))
    }

    pub fn parsed_list<T>(&self, key: &str, parse: impl Fn(&str) -> Parsed<T>) -> Result<Option<Vec<T>>> {
        let Some(items) = self.list(key)? else {
            return Ok(None);
        };
        let mut values = Vec::new();
        for (index, item) in items.iter().enumerate() {
            let value = parse(item).map_err(|problem| self.error(key, format!("(item {}) {problem}", index + 1)))?;
            values.push(value);
        }
        Ok(Some(values))
    }

    /// Like `parsed_list`, for a list that would silently select nothing if it were empty.
    pub fn non_empty_list<T>(&self, key: &str, parse: impl Fn(&str) -> Parsed<T>) -> Result<Option<Vec<T>>> {
        let values = self.parsed_list(key, parse)?;
        if values.as_ref().is_some_and(Vec::is_empty) {
            return Err(self.error(key, "is empty; name at least one, or leave the key out"));
        }
        Ok(values)
    }

    /// Reads a non-empty list of names or globs, in lower case because they are matched without regard to case.
    pub fn lowercase_list(&self, key: &str) -> Result<Option<Vec<String>>> {
        self.non_empty_list(key, |text| Ok(text.to_lowercase()))
    }

    /// Reads a non-empty list of projects, each given by its id or by a glob for its name.
    pub fn selector(&self, key: &str) -> Result<Option<Selector>> {
        Ok(self.lowercase_list(key)?.map(Selector))
    }

    /// Like `selector`, but a list that matches every project is treated as if the key were not set.
    pub fn project_filter(&self, key: &str) -> Result<Option<Selector>> {
        Ok(self.selector(key)?.filter(|selector| !selector.matches_everything()))
    }

    /// Reads a non-empty list of patterns for event types, and returns the types that they match.
    pub fn event_types(&self, key: &str) -> Result<Option<Vec<EventType>>> {
        let types_per_pattern = self.non_empty_list(key, EventType::matching)?;
        Ok(types_per_pattern.map(|types| types.concat()))
    }
}

// Nested tables.
impl<'a> Table<'a> {
    fn nested(&self, key: &str, value: &'a Value) -> Result<Self> {
        let ValueKind::Table(values) = &value.kind else {
            return Err(self.error(key, "must be a table"));
        };
        Ok(Self { tree: self.tree, prefix: format!("{}.", self.path(key)), values })
    }

    /// Reads `[KEY]`, which may have only the given keys.
    pub fn table(&self, key: &str, known_keys: &[&str]) -> Result<Option<Self>> {
        let Some(table) = self.free_form_table(key)? else {
            return Ok(None);
        };
        table.reject_unknown_keys(known_keys)?;
        Ok(Some(table))
    }

    /// Reads a `[KEY]` whose keys the user chooses.
    pub fn free_form_table(&self, key: &str) -> Result<Option<Self>> {
        self.values.get(key).map(|value| self.nested(key, value)).transpose()
    }

    /// Calls `read` with the name and the contents of every `[KEY.NAME]`, in the order of their names.
    pub fn named_tables<T>(
        &self,
        key: &str,
        known_keys: &[&str],
        read: impl Fn(&str, &Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let Some(parent) = self.free_form_table(key)? else {
            return Ok(Vec::new());
        };
        let mut results = Vec::new();
        for name in parent.keys() {
            if !is_valid_table_name(name) {
                return Err(parent.error(name, "must be named with letters, digits, - and _ only"));
            }
            let Ok(Some(table)) = parent.free_form_table(name) else {
                return Err(parent.error(name, format!("belongs in a named table, such as [{key}.main]")));
            };
            table.reject_unknown_keys(known_keys)?;
            results.push(read(name, &table)?);
        }
        Ok(results)
    }

    /// Reads every `[[KEY]]`. Errors refer to them as `KEY.1`, `KEY.2` and so on.
    pub fn table_list(&self, key: &str, known_keys: &[&str]) -> Result<Vec<Self>> {
        let Some(value) = self.values.get(key) else {
            return Ok(Vec::new());
        };
        let ValueKind::Array(items) = &value.kind else {
            return Err(self.error(key, format!("must be a list of tables, each headed [[{}]]", self.path(key))));
        };
        let mut tables = Vec::new();
        for (index, item) in items.iter().enumerate() {
            let table = self.nested(&format!("{key}.{}", index + 1), item)?;
            table.reject_unknown_keys(known_keys)?;
            tables.push(table);
        }
        Ok(tables)
    }
}

/// Returns the choice that `text` names, in any letter case and with hyphens or spaces for underscores.
pub fn one_of<T: Display>(text: &str, choices: impl IntoIterator<Item = T>) -> Parsed<T> {
    let wanted = text.to_lowercase().replace(['-', ' '], "_");
    let mut names = Vec::new();
    for choice in choices {
        let name = choice.to_string();
        if name == wanted {
            return Ok(choice);
        }
        names.push(name);
    }
    let hint = did_you_mean(text, names.iter().map(String::as_str));
    Err(format!("must be one of {}{hint}", names.join(", ")))
}

fn trimmed_text(value: &Value) -> String {
    encoding::trim(&value.kind.to_string()).to_owned()
}

/// Splits the value of an environment variable at its commas. It accepts both `a, b` and `["a", "b"]`.
fn split_variable(text: &str) -> Vec<String> {
    text.trim_matches(['[', ']'])
        .split(',')
        .map(|item| encoding::trim(item).trim_matches('"').to_owned())
        .filter(|item| !item.is_empty())
        .collect()
}

fn is_valid_table_name(name: &str) -> bool {
    !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '-' | '_'))
}

fn parse_flag(text: &str) -> Parsed<bool> {
    match text.to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("must be true or false".to_owned()),
    }
}

fn parse_end_time(text: &str, timezone: Tz) -> Parsed<Time> {
    if let Ok(time) = DateTime::parse_from_rfc3339(text) {
        return Ok(time.to_utc());
    }
    match parse_day(text).as_slice() {
        [] => Err("must be a date such as 2027-03-31".to_owned()),
        [day] => {
            let end_of_day = day.succ_opt().and_then(|next_day| start_of_day(next_day, timezone));
            end_of_day.ok_or_else(|| "is out of range".to_owned())
        }
        [first, second, ..] => Err(format!("could mean {first} or {second}; write the one that is meant")),
    }
}
