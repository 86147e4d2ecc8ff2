//! Moments as people type them.

use chrono::{DateTime, NaiveTime, TimeDelta, TimeZone};
use chrono_tz::Tz;

use super::{QueryError, Result};
use crate::model::{self, Time, parse_day, parse_span, start_of_day};

/// Which end of its day a bare date stands for.
#[derive(Clone, Copy, PartialEq)]
pub enum Edge {
    Start,
    End,
}

pub fn parse(text: &str, edge: Edge, timezone: Tz) -> Result<Time> {
    let text = text.trim();
    let age = || if text.eq_ignore_ascii_case("now") { Some(TimeDelta::zero()) } else { parse_span(text).ok() };
    let exact = DateTime::parse_from_rfc3339(&text.to_uppercase()).ok().map(|at| at.to_utc());
    if let Some(at) = exact.or_else(|| Some(model::now() - age()?)) {
        return Ok(at);
    }
    let clock = |text| ["%T", "%R"].iter().find_map(|format| NaiveTime::parse_from_str(text, format).ok());
    let timed = text.rsplit_once([' ', 'T', 't']).and_then(|(date, time)| Some((date, Some(clock(time)?))));
    let (date, time) = timed.unwrap_or((text, None));
    let at = match (&parse_day(date)[..], time, edge) {
        ([one, other, ..], ..) => {
            return Err(QueryError::Usage(format!(
                "\"{text}\" could mean {one} or {other}; write the one that is meant"
            )));
        }
        ([day], Some(time), _) => timezone.from_local_datetime(&day.and_time(time)).earliest().map(|at| at.to_utc()),
        ([day], None, Edge::Start) => start_of_day(*day, timezone),
        ([day], None, Edge::End) => {
            day.succ_opt().and_then(|next| start_of_day(next, timezone)).map(|end| end - TimeDelta::milliseconds(1))
        }
        ([], ..) => None,
    };
    at.ok_or_else(|| {
        QueryError::Usage(format!(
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
