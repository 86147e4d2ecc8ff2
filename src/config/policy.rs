//! `[policy]` and its `[[policy.exceptions]]`.

use std::collections::BTreeMap;

use chrono::TimeDelta;
use chrono_tz::Tz;
use serde_json::Value;
use strum::IntoEnumIterator;

use super::error::{ConfigError, Parsed, Result};
use super::table::{Table, one_of};
use crate::model::{Rule, parse_span};
use crate::rules::{Exception, Key, Policy, Rules};

pub fn read(root: &Table, timezone: Tz) -> Result<Policy> {
    let keys = [Rules::keys(), vec!["preset", "privileged_roles", "exceptions"]].concat();
    let table = root.table("policy", &keys)?;
    let [rules, recommended] = Rules::read(|name| RuleKey { root, policy: table.as_ref(), name })?;
    let mut policy = Policy { rules, recommended, owners: super::owners::read(root)?, ..Policy::default() };
    let Some(table) = table else { return Ok(policy) };
    if let Some(roles) = table.list("privileged_roles")? {
        policy.privileged_roles = roles.into_iter().collect();
    }
    let exceptions =
        table.table_list("exceptions", &["rule", "user", "project", "setting", "network", "reason", "until"])?;
    policy.exceptions = exceptions.iter().map(|table| read_exception(table, timezone)).collect::<Result<_>>()?;
    let preset = table.parsed("preset", |text| one_of(text, ["recommended"]))?;
    Ok(if preset.is_some() { policy.with_preset() } else { policy })
}

struct RuleKey<'a> {
    root: &'a Table<'a>,
    policy: Option<&'a Table<'a>>,
    name: &'static str,
}

impl RuleKey<'_> {
    fn read<T>(&self, read: impl FnOnce(&Table) -> Result<Option<T>>) -> Result<Option<T>> {
        let is_false = |text: String| ["false", "no", "off"].contains(&text.to_lowercase().as_str());
        let is_off = |table: &&Table| table.text(self.name).is_ok_and(|text| text.is_some_and(is_false));
        self.policy.filter(|table| !is_off(table)).map_or(Ok(None), read)
    }
}

impl Key for RuleKey<'_> {
    type Error = ConfigError;

    fn flag(&self) -> Result<Option<bool>> {
        self.read(|table| table.flag(self.name))
    }

    fn count(&self) -> Result<Option<usize>> {
        self.read(|table| table.number(self.name, 0..=100_000))
    }

    fn span(&self) -> Result<Option<TimeDelta>> {
        self.read(|table| table.parsed(self.name, parse_span))
    }

    fn list(&self, parse: fn(&str) -> Parsed<String>) -> Result<Option<Vec<String>>> {
        self.read(|table| table.selection(self.name, parse))
    }

    fn values(&self) -> Result<Option<BTreeMap<String, Value>>> {
        self.read(|table| table.open_table(self.name)?.as_ref().map(read_settings).transpose())
    }

    fn is_set(&self) -> bool {
        self.policy.is_some_and(|table| table.keys().contains(&self.name))
    }

    fn has_table(&self) -> bool {
        self.root.open_table(self.name).is_ok_and(|table| table.is_some())
    }
}

fn read_settings(table: &Table) -> Result<BTreeMap<String, Value>> {
    let value = |text: String| serde_json::from_str(&text.to_lowercase()).unwrap_or(Value::String(text));
    table
        .keys()
        .into_iter()
        .map(|name| Ok((name.to_owned(), value(table.required(name, "give the value that it must have")?))))
        .collect()
}

fn read_exception(table: &Table, timezone: Tz) -> Result<Exception> {
    let exception = Exception {
        rule: table
            .parsed("rule", |text| one_of(text, Rule::iter()))?
            .ok_or_else(|| table.error("rule", "is missing"))?,
        user: table.text("user")?,
        project: table.text("project")?,
        item: table.text("setting")?.or(table.text("network")?),
        reason: table.required("reason", "the report shows it to auditors")?,
        until: table.end("until", timezone)?,
    };
    match exception.rule {
        Rule::RequiredSettings if exception.item.is_none() => {
            Err(table.error("setting", "is missing; name the setting that is excused"))
        }
        _ if exception.user.is_none() && exception.project.is_none() && exception.item.is_none() => {
            Err(table.error("user", "is missing; an exception names a user, a project or both"))
        }
        _ => Ok(exception),
    }
}
