//! The sheets of the policy's violations and exceptions.

use super::{Inputs, Sheet, TimeFormat};
use crate::model::Time;
use crate::query::rule_files::RuleFiles;
use crate::query::violations::Violation;
use crate::query::{Result, violations};
use crate::rules::{Exception, Policy};
use std::collections::HashMap;

/// `violations` are all those that had begun by the period's end.
pub fn violations_sheet(inputs: &Inputs, violations: Vec<Violation>) -> Sheet {
    let in_period = violations.into_iter().filter(|violation| !ended_before(violation, inputs.from));
    Sheet {
        file_stem: "violations",
        title: "Violations",
        description: "Every policy violation that was open at some time in the period.",
        columns: &["Rule", "Where", "What", "Raised", "Resolved", "Resolution"],
        rows: in_period.map(|violation| violation_row(violation, inputs.times)).collect(),
    }
}

pub fn ended_before(violation: &Violation, time: Time) -> bool {
    violation.end.is_some_and(|(ended_at, _)| ended_at < time)
}

fn violation_row(violation: Violation, times: TimeFormat) -> Vec<String> {
    let resolved_at = violation.end.map(|(ended_at, _)| times.format(ended_at));
    let resolution = violation.end.and_then(|(_, resolution)| resolution);
    vec![
        violation.rule.map(|rule| rule.to_string()).unwrap_or_default(),
        violation.place().to_owned(),
        violation.summary,
        times.format(violation.since),
        resolved_at.unwrap_or_else(|| "still open".to_owned()),
        resolution.map(|resolution| resolution.to_string()).unwrap_or_default(),
    ]
}

pub fn exceptions_sheet(policy: &Policy, period_end: Time, times: TimeFormat) -> Sheet {
    Sheet {
        file_stem: "exceptions",
        title: "Exceptions",
        description: "The exceptions that were configured when the report was written.",
        columns: &["Rule", "User", "Project", "Reason", "Ends", "At the period's end", "Setting or network"],
        rows: policy.exceptions.iter().map(|exception| exception_row(exception, period_end, times)).collect(),
    }
}

fn exception_row(exception: &Exception, period_end: Time, times: TimeFormat) -> Vec<String> {
    let has_ended = exception.until.is_some_and(|until| until <= period_end);
    vec![
        exception.rule.to_string(),
        exception.user.clone().unwrap_or_default(),
        exception.project.clone().unwrap_or_default(),
        exception.reason.clone(),
        exception.until.map_or("no end".to_owned(), |until| times.format(until)),
        if has_ended { "ended" } else { "in force" }.to_owned(),
        exception.item.clone().unwrap_or_default(),
    ]
}

/// Every violation that had begun by the period's end. If nothing has been recorded since then, those that are open
/// have today's text and severity.
pub async fn violations(inputs: &Inputs<'_>) -> Result<Vec<Violation>> {
    let Inputs { store, config, view, .. } = *inputs;
    let mut reported = violations::until(store, Some(view.at)).await?;
    let latest = store.read().await?.moment(None).await?;
    let is_of_the_present = latest.is_some_and(|latest| latest.seq == view.moment.seq);
    if !is_of_the_present || reported.iter().all(|violation| violation.end.is_some()) {
        return Ok(reported);
    }

    let files = RuleFiles::new(config).read(store).await?;
    let (present, _) = violations::open(store, &config.query_settings(), &files).await?;
    let mut present: HashMap<_, _> =
        present.into_iter().map(|violation| (violation.condition.clone(), violation)).collect();
    for violation in reported.iter_mut().filter(|violation| violation.end.is_none()) {
        if let Some(today) = present.remove(&violation.condition) {
            *violation = today;
        }
    }
    Ok(reported)
}
