//! Moments as people type them.

use chrono::{DateTime, NaiveDate, NaiveDateTime, TimeDelta, TimeZone};
use chrono_tz::Tz;

use super::{ReportError, Result};
use crate::model::{self, Time, parse_span, start_of_day};

/// Which end of its day a bare date stands for.
#[derive(Clone, Copy, PartialEq)]
pub enum Edge {
    Start,
    End,
}

pub fn parse(text: &str, edge: Edge, timezone: Tz) -> Result<Time> {
    let text = text.trim().to_uppercase();
    let day = || {
        let day: NaiveDate = text.parse().ok()?;
        match edge {
            Edge::Start => start_of_day(day, timezone),
            Edge::End => Some(start_of_day(day.succ_opt()?, timezone)? - TimeDelta::milliseconds(1)),
        }
    };
    let local = || {
        let read = |format| NaiveDateTime::parse_from_str(&text.replace('T', " "), format).ok();
        Some(timezone.from_local_datetime(&read("%F %T").or_else(|| read("%F %R"))?).earliest()?.to_utc())
    };
    let age = || if text == "NOW" { Some(TimeDelta::zero()) } else { parse_span(&text).ok() };
    let exact = DateTime::parse_from_rfc3339(&text).ok().map(|at| at.to_utc());
    exact.or_else(day).or_else(local).or_else(|| Some(model::now() - age()?)).ok_or_else(|| {
        ReportError::Usage(format!(
            "\"{text}\" is not a time. Write it like 2026-01-05T09:42:00Z, 2026-01-05, or 7d for seven days ago"
        ))
    })
}

pub fn optional(text: Option<&str>, edge: Edge, timezone: Tz) -> Result<Option<Time>> {
    text.map(|text| parse(text, edge, timezone)).transpose()
}

/// A period that runs forward and does not reach into the future.
pub fn period(from: &str, to: Option<&str>, timezone: Tz) -> Result<(Time, Time)> {
    let from = parse(from, Edge::Start, timezone)?;
    let to = optional(to, Edge::End, timezone)?.map_or_else(model::now, |to| to.min(model::now()));
    if from > to {
        return Err(ReportError::Usage("--from is after --to, or in the future; swap or correct them".to_owned()));
    }
    Ok((from, to))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_is_a_whole_day_in_the_configured_zone() {
        let at = |text, edge| parse(text, edge, chrono_tz::Europe::Berlin).unwrap().to_rfc3339();
        assert_eq!(at("2026-07-01", Edge::Start), "2026-06-30T22:00:00+00:00");
        assert_eq!(at(" 2026-07-01 ", Edge::End), "2026-07-01T21:59:59.999+00:00");
        assert_eq!(at("2026-01-05 09:00", Edge::End), "2026-01-05T08:00:00+00:00");
        assert_eq!(at("2026-01-05t09:00:00z", Edge::End), "2026-01-05T09:00:00+00:00");
        assert!(parse("01/02/2026", Edge::Start, Tz::UTC).is_err());
    }
}
