//! Parses the times that people type on the command line or in a URL.

use chrono::{DateTime, NaiveDate, NaiveTime, TimeDelta, TimeZone};
use chrono_tz::Tz;

use super::{QueryError, Result};
use crate::model::{self, Time, parse_day, parse_span, start_of_day};

/// Which end of its day a bare date stands for.
#[derive(Clone, Copy, PartialEq)]
pub enum Edge {
    Start,
    End,
}

/// Accepts RFC 3339, "now", an age such as 7d, or a date in `timezone` with or without a time of day.
pub fn parse(text: &str, edge: Edge, timezone: Tz) -> Result<Time> {
    let text = text.trim();
    if let Ok(at) = DateTime::parse_from_rfc3339(&text.to_uppercase()) {
        return Ok(at.to_utc());
    }
    if text.eq_ignore_ascii_case("now") {
        return Ok(model::now());
    }
    if let Ok(age) = parse_span(text) {
        return Ok(model::now() - age);
    }

    let (date, time_of_day) = split_time_of_day(text);
    let at = match parse_day(date)[..] {
        [] => None,
        [day] => local_time(day, time_of_day, edge, timezone),
        [first, second, ..] => {
            let problem = format!("\"{text}\" could mean {first} or {second}; write the one that is meant");
            return Err(QueryError::Usage(problem));
        }
    };
    at.ok_or_else(|| {
        QueryError::Usage(format!(
            "\"{text}\" is not a time. Write it like 2026-01-05T09:42:00Z, 2026-01-05, or 7d for seven days ago"
        ))
    })
}

/// Splits a trailing time such as 09:42 or 09:42:00 from a date. Without one, the whole text is the date.
fn split_time_of_day(text: &str) -> (&str, Option<NaiveTime>) {
    if let Some((date, suffix)) = text.rsplit_once([' ', 'T', 't']) {
        for format in ["%T", "%R"] {
            if let Ok(time) = NaiveTime::parse_from_str(suffix, format) {
                return (date, Some(time));
            }
        }
    }
    (text, None)
}

/// Returns None for a time that does not exist in the zone. Of a time that occurs twice, it returns the first.
fn local_time(day: NaiveDate, time_of_day: Option<NaiveTime>, edge: Edge, timezone: Tz) -> Option<Time> {
    if let Some(time) = time_of_day {
        let local = timezone.from_local_datetime(&day.and_time(time)).earliest()?;
        return Some(local.to_utc());
    }
    match edge {
        Edge::Start => start_of_day(day, timezone),
        Edge::End => {
            let next_midnight = start_of_day(day.succ_opt()?, timezone)?;
            Some(next_midnight - TimeDelta::milliseconds(1))
        }
    }
}

pub fn optional(text: Option<&str>, edge: Edge, timezone: Tz) -> Result<Option<Time>> {
    text.map(|text| parse(text, edge, timezone)).transpose()
}

/// Parses `--from` and `--to`. The period ends now at the latest, and must not run backwards.
pub fn period(from: &str, to: Option<&str>, timezone: Tz) -> Result<(Time, Time)> {
    let from = parse(from, Edge::Start, timezone)?;
    let to = match optional(to, Edge::End, timezone)? {
        Some(to) => to.min(model::now()),
        None => model::now(),
    };
    if from > to {
        return Err(QueryError::Usage("--from is after --to, or in the future; swap or correct them".to_owned()));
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
