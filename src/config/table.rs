//! Typed access to one table, with errors that name the place and never quote a value.

use std::fmt::Display;
use std::ops::RangeInclusive;

use config::{Map, Value, ValueKind};

use super::encoding;
use super::error::{ConfigError, Parsed, Result};
use super::secret::SecretRef;
use super::tree::Tree;
use crate::model::text::{self, did_you_mean};
use crate::model::{Selector, Time, parse_day, start_of_day};

pub struct Table<'a> {
    tree: &'a Tree,
    prefix: String,
    values: &'a Map<String, Value>,
}

impl<'a> Table<'a> {
    pub fn root(tree: &'a Tree, known: &[&str]) -> Result<Self> {
        Self::new(tree, String::new(), &tree.values, Some(known))
    }

    /// Refuses any key beyond `known`.
    pub fn new(tree: &'a Tree, prefix: String, values: &'a Map<String, Value>, known: Option<&[&str]>) -> Result<Self> {
        let table = Self { tree, prefix, values };
        let Some(known) = known else { return Ok(table) };
        let Some(unknown) = table.keys().into_iter().find(|key| !known.contains(key)) else { return Ok(table) };
        let hint = match did_you_mean(unknown, known.iter().copied()) {
            none if none.is_empty() => format!("; the keys here are {}", text::list(known.iter().copied(), usize::MAX)),
            hint => hint,
        };
        Err(table.error(unknown, format!("is an unknown key{hint}")))
    }

    pub fn keys(&self) -> Vec<&'a str> {
        let mut keys: Vec<&str> = self.values.keys().map(String::as_str).collect();
        keys.sort_unstable();
        keys
    }

    fn path(&self, key: &str) -> String {
        format!("{}{key}", self.prefix)
    }

    pub fn is_from_environment(&self, key: &str) -> bool {
        self.tree.is_from_environment(&self.path(key))
    }

    /// "FILE, line N: KEY".
    fn mention(&self, key: &str) -> String {
        format!("{}: {}", self.tree.place(&self.path(key)), text::one_line(&self.path(key)))
    }

    pub fn error(&self, key: &str, problem: impl Display) -> ConfigError {
        ConfigError(format!("{} {problem}", self.mention(key)))
    }

    fn scalar(&self, key: &str, value: &Value) -> Result<String> {
        match &value.kind {
            ValueKind::Table(_) | ValueKind::Array(_) => Err(self.error(key, "must be a single value")),
            other => Some(encoding::trim(&other.to_string()).to_owned())
                .filter(|text| !text.is_empty())
                .ok_or_else(|| self.error(key, "is empty; give it a value or leave it out")),
        }
    }

    pub fn text(&self, key: &str) -> Result<Option<String>> {
        self.values.get(key).map(|value| self.scalar(key, value)).transpose()
    }

    pub fn parsed<T>(&self, key: &str, parse: impl Fn(&str) -> Parsed<T>) -> Result<Option<T>> {
        self.text(key)?.map(|text| parse(&text).map_err(|why| self.error(key, why))).transpose()
    }

    pub fn number(&self, key: &str, range: RangeInclusive<usize>) -> Result<Option<usize>> {
        let wrong = || format!("must be a whole number from {} to {}", range.start(), range.end());
        self.parsed(key, |text| text.parse().ok().filter(|n| range.contains(n)).ok_or_else(wrong))
    }

    /// An array, a single value, or a comma-separated variable.
    pub fn list(&self, key: &str) -> Result<Option<Vec<String>>> {
        let Some(value) = self.values.get(key) else { return Ok(None) };
        if let ValueKind::Array(items) = &value.kind {
            return items.iter().map(|item| self.scalar(key, item)).collect::<Result<_>>().map(Some);
        }
        let text = self.scalar(key, value)?;
        if !self.is_from_environment(key) {
            return Ok(Some(vec![text]));
        }
        let items =
            text.trim_matches(['[', ']']).split(',').map(|item| encoding::trim(item).trim_matches('"').to_owned());
        Ok(Some(items.filter(|item| !item.is_empty()).collect()))
    }

    pub fn parsed_list<T>(&self, key: &str, parse: impl Fn(&str) -> Parsed<T>) -> Result<Option<Vec<T>>> {
        let item = |(index, text): (usize, &String)| {
            parse(text).map_err(|why| self.error(key, format!("(item {}) {why}", index + 1)))
        };
        self.list(key)?.map(|items| items.iter().enumerate().map(item).collect()).transpose()
    }

    /// As `parsed_list`, for a list that would silently select nothing if it were empty.
    pub fn selection<T>(&self, key: &str, parse: impl Fn(&str) -> Parsed<T>) -> Result<Option<Vec<T>>> {
        match self.parsed_list(key, parse)? {
            Some(items) if items.is_empty() => {
                Err(self.error(key, "is empty; name at least one, or leave the key out"))
            }
            items => Ok(items),
        }
    }

    /// Projects by id or name glob.
    pub fn selector(&self, key: &str) -> Result<Option<Selector>> {
        Ok(self.globs(key)?.map(Selector))
    }

    pub fn globs(&self, key: &str) -> Result<Option<Vec<String>>> {
        self.selection(key, |text| Ok(text.to_lowercase()))
    }

    pub fn flag(&self, key: &str) -> Result<Option<bool>> {
        self.parsed(key, |text| match text.to_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err("must be true or false".to_owned()),
        })
    }

    /// A value that has no default. `why` says what it is for.
    pub fn required(&self, key: &str, why: &str) -> Result<String> {
        let given = self.values.get(key).filter(|value| !encoding::trim(&value.kind.to_string()).is_empty());
        let problem = || {
            self.error(key, format!("is {}; {why}", if self.values.contains_key(key) { "empty" } else { "missing" }))
        };
        self.scalar(key, given.ok_or_else(problem)?)
    }

    /// When something ends: a moment, or a day with all of its hours.
    pub fn end(&self, key: &str, timezone: chrono_tz::Tz) -> Result<Option<Time>> {
        self.parsed(key, |text| match (chrono::DateTime::parse_from_rfc3339(text), &parse_day(text)[..]) {
            (Ok(exact), _) => Ok(exact.to_utc()),
            (_, [day]) => {
                day.succ_opt().and_then(|next| start_of_day(next, timezone)).ok_or_else(|| "is out of range".to_owned())
            }
            (_, [one, other, ..]) => Err(format!("could mean {one} or {other}; write the one that is meant")),
            (_, []) => Err("must be a date such as 2027-03-31".to_owned()),
        })
    }

    /// A file that is read with the secrets.
    pub fn file(&self, key: &str) -> Result<Option<SecretRef>> {
        Ok(self.text(key)?.map(|text| self.secret_at(key, text, true)))
    }

    pub fn resolve(&self, given: &str) -> std::path::PathBuf {
        self.tree.secret_path(given)
    }

    /// Of the config file.
    pub fn folder(&self) -> &std::path::Path {
        self.tree.folder()
    }

    /// Which of `KEY` and `KEY_file` is in force. A variable overrides the file's choice.
    fn twin(&self, key: &str) -> Result<(String, bool)> {
        let file_key = format!("{key}_file");
        let (inline, file) = (self.values.contains_key(key), self.values.contains_key(&file_key));
        if inline && file && self.is_from_environment(key) == self.is_from_environment(&file_key) {
            return Err(self.error(key, format!("and {file_key} are both set; keep one")));
        }
        Ok(if file && !self.is_from_environment(key) { (file_key, true) } else { (key.to_owned(), false) })
    }

    pub fn secret_at(&self, key: &str, text: String, is_file: bool) -> SecretRef {
        if is_file {
            SecretRef::file(self.mention(key), self.tree.secret_path(&text))
        } else if is_placeholder(&text) {
            let variable =
                format!("ATLAS_AUDIT__{}", self.path(key).to_uppercase().replace('.', "__").replace('-', "_"));
            let twin = self
                .path(key)
                .strip_suffix(key)
                .filter(|table| table.ends_with(".headers."))
                .map_or(format!("{key}_file"), |_| format!("headers_file.{key}"));
            let problem = format!(
                "is the placeholder \"{}\", and nothing expands it. Set the variable {variable}, or use {twin}",
                text::one_line(&text)
            );
            SecretRef::missing(self.mention(key), problem)
        } else {
            SecretRef::inline(self.mention(key), text)
        }
    }

    pub fn secret(&self, key: &str) -> Result<Option<SecretRef>> {
        let (key, is_file) = self.twin(key)?;
        Ok(self.text(&key)?.map(|text| self.secret_at(&key, text, is_file)))
    }

    pub fn secrets(&self, key: &str) -> Result<Vec<SecretRef>> {
        let (key, is_file) = self.twin(key)?;
        Ok(self.list(&key)?.into_iter().flatten().map(|text| self.secret_at(&key, text, is_file)).collect())
    }

    pub fn required_secret(&self, key: &str) -> Result<SecretRef> {
        Ok(self
            .secret(key)?
            .unwrap_or_else(|| self.missing(key, "is missing; set it, or the same key with `_file` added")))
    }

    pub fn missing(&self, key: &str, problem: &str) -> SecretRef {
        SecretRef::missing(self.mention(key), problem.to_owned())
    }

    fn nested(&self, key: &str, value: &'a Value, known: Option<&[&str]>) -> Result<Self> {
        match &value.kind {
            ValueKind::Table(values) => Self::new(self.tree, format!("{}.", self.path(key)), values, known),
            _ => Err(self.error(key, "must be a table")),
        }
    }

    pub fn table(&self, key: &str, known: &[&str]) -> Result<Option<Self>> {
        self.values.get(key).map(|value| self.nested(key, value, Some(known))).transpose()
    }

    /// A table whose keys are the user's own.
    pub fn open_table(&self, key: &str) -> Result<Option<Self>> {
        self.values.get(key).map(|value| self.nested(key, value, None)).transpose()
    }

    /// Every `[KEY.NAME]`, in name order.
    pub fn named_tables<T>(
        &self,
        key: &str,
        known: &[&str],
        read: impl Fn(&str, &Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let Some(outer) = self.open_table(key)? else { return Ok(Vec::new()) };
        let one = |name: &str| {
            if name.is_empty() || !name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b)) {
                return Err(outer.error(name, "must be named with letters, digits, - and _ only"));
            }
            match outer.values.get(name).filter(|value| matches!(value.kind, ValueKind::Table(_))) {
                Some(value) => read(name, &outer.nested(name, value, Some(known))?),
                None => Err(outer.error(name, format!("belongs in a named table, such as [{key}.main]"))),
            }
        };
        outer.keys().into_iter().map(one).collect()
    }

    /// Every `[[KEY]]`.
    pub fn table_list(&self, key: &str, known: &[&str]) -> Result<Vec<Self>> {
        match self.values.get(key).map(|value| &value.kind) {
            None => Ok(Vec::new()),
            Some(ValueKind::Array(items)) => {
                items.iter().zip(1..).map(|(item, n)| self.nested(&format!("{key}.{n}"), item, Some(known))).collect()
            }
            Some(_) => Err(self.error(key, format!("must be a list of tables, each headed [[{}]]", self.path(key)))),
        }
    }
}

/// The choice that `text` spells, in any letter case and with hyphens or spaces for underscores.
pub fn one_of<T: Display>(text: &str, choices: impl IntoIterator<Item = T>) -> Parsed<T> {
    let wanted = text.to_lowercase().replace(['-', ' '], "_");
    let mut names = Vec::new();
    for choice in choices {
        names.push(choice.to_string());
        if names.last() == Some(&wanted) {
            return Ok(choice);
        }
    }
    Err(format!("must be one of {}{}", names.join(", "), did_you_mean(text, names.iter().map(String::as_str))))
}

/// `${NAME}`, `$NAME`, `$(NAME)`, `{{ name }}` or `%NAME%`, left for a shell or a deployment tool that never came. It may follow
/// a word such as "Bearer".
fn is_placeholder(text: &str) -> bool {
    let text = text
        .split_once(' ')
        .filter(|(scheme, _)| scheme.len() <= 10 && scheme.chars().all(char::is_alphabetic))
        .map_or(text, |(_, rest)| rest);
    let is_name = |name: &str| {
        name.starts_with(|c: char| !c.is_ascii_digit())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "_:.".contains(c))
    };
    let is_wrapped = |(open, close): &(&str, &str)| {
        text.strip_prefix(open).and_then(|rest| rest.strip_suffix(close)).is_some_and(is_name)
    };
    let is_bare = text.strip_prefix('$').is_some_and(|name| is_name(name) && name == name.to_uppercase());
    let is_template = ["{{", "${{"].iter().any(|open| text.starts_with(open)) && text.ends_with("}}");
    is_bare || is_template || [("${", "}"), ("$(", ")"), ("%", "%")].iter().any(is_wrapped)
}
