//! `[policy]` and its `[[policy.exceptions]]`.

use chrono::{DateTime, NaiveDate};
use chrono_tz::Tz;
use strum::IntoEnumIterator;

use super::Result;
use super::table::{Parsed, Table, one_of};
use crate::model::{Exception, Policy, Rule, parse_span, start_of_day};

pub fn read(root: &Table, timezone: Tz) -> Result<Policy> {
    let keys = ["allowed_domains", "max_owners", "dormant_after", "privileged_roles", "exceptions"];
    let Some(table) = root.table("policy", &keys)? else { return Ok(Policy::default()) };
    let exceptions = table.table_list("exceptions", &["rule", "user", "project", "reason", "until"])?;
    Ok(Policy {
        allowed_domains: table.selection("allowed_domains", parse_domain)?,
        max_owners: table.number("max_owners", 0..=100_000)?,
        dormant_after: table.parsed("dormant_after", parse_span)?,
        privileged_roles: table
            .list("privileged_roles")?
            .map_or(Policy::default().privileged_roles, |roles| roles.into_iter().collect()),
        exceptions: exceptions.iter().map(|table| read_exception(table, timezone)).collect::<Result<_>>()?,
    })
}

fn read_exception(table: &Table, timezone: Tz) -> Result<Exception> {
    let exception = Exception {
        rule: table
            .parsed("rule", |text| one_of(text, Rule::iter()))?
            .ok_or_else(|| table.error("rule", "is missing"))?,
        user: table.text("user")?,
        project: table.text("project")?,
        reason: table
            .text("reason")?
            .ok_or_else(|| table.error("reason", "is missing; the report shows it to auditors"))?,
        until: table.parsed("until", |text| {
            let end_of_day = text.parse::<NaiveDate>().ok().and_then(|day| start_of_day(day.succ_opt()?, timezone));
            let exact = || DateTime::parse_from_rfc3339(text).ok().map(|at| at.to_utc());
            end_of_day.or_else(exact).ok_or_else(|| "must be a date such as 2027-03-31".to_owned())
        })?,
    };
    if exception.user.is_none() && exception.project.is_none() {
        return Err(table.error("user", "is missing; an exception names a user, a project or both"));
    }
    Ok(exception)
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
