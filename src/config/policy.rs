//! `[policy]` and its `[[policy.exceptions]]`.

use std::collections::BTreeMap;

use chrono_tz::Tz;
use serde_json::Value;
use strum::IntoEnumIterator;

use super::Result;
use super::table::{Parsed, Table, one_of};
use crate::model::{Exception, Policy, Rule, parse_span};

const KEYS: &[&str] = &[
    "allowed_domains",
    "max_owners",
    "dormant_after",
    "required_settings",
    "forbid_open_network",
    "unused_secret_after",
    "privileged_roles",
    "exceptions",
];

pub fn read(root: &Table, timezone: Tz, has_roster: bool) -> Result<Policy> {
    let Some(table) = root.table("policy", KEYS)? else { return Ok(Policy { has_roster, ..Policy::default() }) };
    let exceptions =
        table.table_list("exceptions", &["rule", "user", "project", "setting", "network", "reason", "until"])?;
    Ok(Policy {
        allowed_domains: table.selection("allowed_domains", parse_domain)?,
        max_owners: table.number("max_owners", 0..=100_000)?,
        dormant_after: table.parsed("dormant_after", parse_span)?,
        required_settings: table
            .open_table("required_settings")?
            .as_ref()
            .map(read_settings)
            .transpose()?
            .unwrap_or_default(),
        forbid_open_network: table.flag("forbid_open_network")?.unwrap_or(false),
        unused_secret_after: table.parsed("unused_secret_after", parse_span)?,
        has_roster,
        privileged_roles: table
            .list("privileged_roles")?
            .map_or(Policy::default().privileged_roles, |roles| roles.into_iter().collect()),
        exceptions: exceptions.iter().map(|table| read_exception(table, timezone)).collect::<Result<_>>()?,
    })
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

fn parse_domain(text: &str) -> Parsed<String> {
    let domain = text.trim_start_matches('@').to_lowercase();
    let labels_ok =
        |rest: &str| rest.split('.').all(|l| !l.is_empty() && l.chars().all(|c| c.is_alphanumeric() || c == '-'));
    if labels_ok(domain.strip_prefix("*.").unwrap_or(&domain)) {
        Ok(domain)
    } else {
        Err("must be a domain such as \"example.com\", or \"*.example.com\" for its subdomains".to_owned())
    }
}
