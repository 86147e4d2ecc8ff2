//! Parses and evaluates schedules, which say when full polls run and when digests are sent.

use std::time::Duration;

use chrono::{SubsecRound, TimeDelta};
use chrono_tz::Tz;
use croner::Cron;
use croner::parser::{CronParser, FixedTimeRule, Year};

use super::error::Parsed;
use crate::model::{self, Time};

/// How many values each cron field has, from the last field to the first: weekday, month, day, hour, minute and
/// second. They are counted from the end because the seconds are optional.
const FIELD_SIZES_FROM_LAST: [u32; 6] = [7, 12, 31, 24, 60, 60];

#[derive(Clone, Debug, PartialEq)]
pub enum Schedule {
    Every(Duration),
    Cron(Box<Cron>),
}

impl Schedule {
    /// Parses an interval such as "90m", or a cron expression.
    pub fn parse(text: &str) -> Parsed<Self> {
        if let Ok(interval) = parse_interval(text) {
            return Ok(Self::Every(interval));
        }
        let schedule = Self::Cron(Box::new(parse_cron(text)?));
        if schedule.next_after(model::now(), Tz::UTC).is_none() {
            return Err("names a date that never comes".to_owned());
        }
        Ok(schedule)
    }

    /// Returns the first run after `at`, if there is one.
    pub fn next_after(&self, at: Time, timezone: Tz) -> Option<Time> {
        match self {
            Self::Every(interval) => {
                let interval = TimeDelta::from_std(*interval).ok()?;
                at.checked_add_signed(interval)
            }
            Self::Cron(cron) => {
                let local_time = at.trunc_subsecs(0).with_timezone(&timezone);
                let next = cron.find_next_occurrence(&local_time, false).ok()?;
                Some(next.to_utc())
            }
        }
    }

    /// Returns the runs after `at`, in order.
    pub fn upcoming(&self, at: Time, timezone: Tz) -> impl Iterator<Item = Time> {
        std::iter::successors(self.next_after(at, timezone), move |previous| self.next_after(*previous, timezone))
    }

    /// Returns when the result of a poll becomes stale, which is once the second run after it has had ample time to
    /// finish.
    pub fn stale_after(&self, started: Time, ended: Time, timezone: Tz) -> Time {
        let second_run = self.upcoming(ended, timezone).nth(1).unwrap_or(ended);
        let poll_duration = (ended - started).abs();
        second_run + poll_duration * 2 + TimeDelta::seconds(5)
    }
}

pub fn parse_interval(text: &str) -> Parsed<Duration> {
    model::parse_span(text)?.to_std().map_err(|error| error.to_string())
}

fn parse_cron(text: &str) -> Parsed<Cron> {
    let fields: Vec<&str> = text.split_whitespace().collect();
    let is_nickname = text.starts_with('@');
    if fields.len() < 5 && !is_nickname {
        return Err("must be cron with 5 or 6 fields, such as \"*/5 * * * *\", or an interval of \"1s\" or more".into());
    }
    check_steps(&fields)?;

    let parser = CronParser::builder()
        .year(Year::Disallowed)
        .sloppy_ranges(true)
        .fixed_time_rule(FixedTimeRule::NoWildcard)
        .build();
    parser.parse(text).map_err(|error| format!("is not valid cron: {error}"))
}

/// Refuses a step that is larger than its field. The parser accepts `*/90` in the minutes, but that means every hour
/// instead of every 90 minutes.
fn check_steps(fields: &[&str]) -> Parsed<()> {
    for (field, size) in fields.iter().rev().zip(FIELD_SIZES_FROM_LAST) {
        if field.split(',').filter_map(parse_step).any(|step| step > size) {
            return Err(format!(
                "has a step above {size} in a field of {size} values; use an interval such as \"90m\""
            ));
        }
    }
    Ok(())
}

/// Returns the number after the slash in a range such as `*/5`.
fn parse_step(range: &str) -> Option<u32> {
    let (_, step) = range.split_once('/')?;
    step.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the next runs of a schedule in Berlin, each as its day and time in UTC.
    fn runs(schedule: &str, from: &str, count: usize) -> Vec<String> {
        let schedule = Schedule::parse(schedule).unwrap();
        schedule
            .upcoming(from.parse().unwrap(), chrono_tz::Europe::Berlin)
            .take(count)
            .map(|time| time.format("%d %H:%M").to_string())
            .collect()
    }

    #[test]
    fn a_daily_run_happens_once_a_day_across_dst() {
        assert_eq!(runs("0 9 * * *", "2027-03-27T00:00:00Z", 2), ["27 08:00", "28 07:00"]);
        assert_eq!(runs("30 2 * * *", "2027-03-27T00:00:00Z", 3), ["27 01:30", "28 01:00", "29 00:30"]);
        assert_eq!(runs("30 2 * * *", "2027-10-30T00:00:00Z", 3), ["30 00:30", "31 00:30", "01 01:30"]);
    }

    #[test]
    fn a_frequent_run_has_no_gap_across_dst() {
        let expected = ["31 00:00", "31 00:30", "31 01:00", "31 01:30", "31 02:00"];
        assert_eq!(runs("*/30 * * * *", "2027-10-30T23:45:00Z", 5), expected);
        assert_eq!(runs("*/30 * * * *", "2027-03-28T00:15:00Z", 3), ["28 00:30", "28 01:00", "28 01:30"]);
    }

    #[test]
    fn day_of_month_and_weekday_are_alternatives_as_in_unix() {
        assert_eq!(runs("0 12 1 * MON", "2027-05-29T00:00:00Z", 3), ["31 10:00", "01 10:00", "07 10:00"]);
    }

    #[test]
    fn impossible_schedules_are_refused() {
        for text in ["0 0 30 2 *", "*/90 * * * *", "0s", "* * *", "61 * * * *", "0 0 0 1 1 * 2020", "soon"] {
            assert!(Schedule::parse(text).is_err(), "{text}");
        }
    }
}
