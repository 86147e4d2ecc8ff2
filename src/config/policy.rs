//! Reads `[policy]` and its `[[policy.exceptions]]`.

use std::collections::BTreeMap;

use chrono::TimeDelta;
use chrono_tz::Tz;
use serde_json::Value;
use strum::IntoEnumIterator;

use super::error::{ConfigError, Parsed, Result};
use super::owners;
use super::table::{Table, one_of};
use crate::model::{Rule, parse_span};
use crate::rules::{Exception, Key, Policy, Rules};

/// The keys that `[policy]` has in addition to those of the rules.
const GENERAL_KEYS: [&str; 3] = ["preset", "privileged_roles", "exceptions"];

const EXCEPTION_KEYS: &[&str] = &["rule", "user", "project", "setting", "network", "reason", "until"];

pub fn read(root: &Table, timezone: Tz) -> Result<Policy> {
    let mut keys = Rules::keys();
    keys.extend(GENERAL_KEYS);
    let table = root.table("policy", &keys)?;

    // The rules are read even without `[policy]`, because some are switched on by a table of their own.
    let [rules, recommended] = Rules::read(|name| RuleKey { root, policy: table.as_ref(), name })?;
    let owners = owners::read(root)?;
    let named_rules = rules.iter().map(|(rule, _)| rule).collect();
    let mut policy = Policy { rules, named_rules, recommended, owners, ..Policy::default() };
    let Some(table) = table else {
        return Ok(policy);
    };

    if let Some(roles) = table.list("privileged_roles")? {
        policy.privileged_roles = roles.into_iter().collect();
    }

    let exceptions = table.table_list("exceptions", EXCEPTION_KEYS)?;
    policy.exceptions = exceptions.iter().map(|table| read_exception(table, timezone)).collect::<Result<_>>()?;

    let preset = table.parsed("preset", |text| one_of(text, ["recommended"]))?;
    if preset.is_some() {
        policy = policy.with_preset();
    }
    Ok(policy)
}

/// Gives one rule access to its own key in the config.
struct RuleKey<'a> {
    root: &'a Table<'a>,
    policy: Option<&'a Table<'a>>,
    name: &'static str,
}

impl RuleKey<'_> {
    /// Calls `read` with `[policy]`, unless there is no such table or it switches the rule off.
    fn read_unless_off<T>(&self, read: impl FnOnce(&Table) -> Result<Option<T>>) -> Result<Option<T>> {
        match self.policy {
            Some(table) if !is_switched_off(table, self.name) => read(table),
            _ => Ok(None),
        }
    }
}

/// Any rule can be switched off with `false`, whatever type its value otherwise has.
fn is_switched_off(table: &Table, key: &str) -> bool {
    let Ok(Some(text)) = table.text(key) else {
        return false;
    };
    matches!(text.to_lowercase().as_str(), "false" | "no" | "off")
}

impl Key for RuleKey<'_> {
    type Error = ConfigError;

    fn flag(&self) -> Result<Option<bool>> {
        self.read_unless_off(|table| table.flag(self.name))
    }

    fn count(&self) -> Result<Option<usize>> {
        self.read_unless_off(|table| table.number(self.name, 0..=100_000))
    }

    fn span(&self) -> Result<Option<TimeDelta>> {
        self.read_unless_off(|table| table.parsed(self.name, parse_span))
    }

    fn list(&self, parse: fn(&str) -> Parsed<String>) -> Result<Option<Vec<String>>> {
        self.read_unless_off(|table| table.non_empty_list(self.name, parse))
    }

    fn values(&self) -> Result<Option<BTreeMap<String, Value>>> {
        self.read_unless_off(|table| {
            let settings = table.free_form_table(self.name)?;
            settings.as_ref().map(read_settings).transpose()
        })
    }

    fn is_set(&self) -> bool {
        self.policy.is_some_and(|table| table.contains(self.name))
    }

    fn has_table(&self) -> bool {
        matches!(self.root.free_form_table(self.name), Ok(Some(_)))
    }
}

/// Reads the values that Atlas settings must have. A value that parses as JSON, such as a boolean or a number, gets
/// that type. Any other is a string.
fn read_settings(table: &Table) -> Result<BTreeMap<String, Value>> {
    let mut settings = BTreeMap::new();
    for name in table.keys() {
        let text = table.required_text(name, "give the value that it must have")?;
        let value = serde_json::from_str(&text.to_lowercase()).unwrap_or(Value::String(text));
        settings.insert(name.to_owned(), value);
    }
    Ok(settings)
}

fn read_exception(table: &Table, timezone: Tz) -> Result<Exception> {
    let Some(rule) = table.parsed("rule", |text| one_of(text, Rule::iter()))? else {
        return Err(table.error("rule", "is missing"));
    };
    let user = table.text("user")?;
    let project = table.text("project")?;
    let setting = table.text("setting")?;
    let network = table.text("network")?;
    let reason = table.required_text("reason", "the report shows it to auditors")?;
    let until = table.end_time("until", timezone)?;

    let item = setting.or(network);
    if rule == Rule::RequiredSettings && item.is_none() {
        return Err(table.error("setting", "is missing; name the setting that is excused"));
    }
    if user.is_none() && project.is_none() && item.is_none() {
        return Err(table.error("user", "is missing; an exception names a user, a project or both"));
    }
    Ok(Exception { rule, user, project, item, reason, until })
}
