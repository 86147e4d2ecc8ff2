//! When full polls run.

use std::time::Duration;

use chrono::{SubsecRound, TimeDelta};
use chrono_tz::Tz;
use croner::Cron;
use croner::parser::{CronParser, FixedTimeRule, Year};

use super::error::Parsed;
use crate::model::{self, Time};

#[derive(Clone, Debug, PartialEq)]
pub enum Schedule {
    Every(Duration),
    Cron(Box<Cron>),
}

pub fn interval(text: &str) -> Parsed<Duration> {
    model::parse_span(text)?.to_std().map_err(|error| error.to_string())
}

impl Schedule {
    pub fn parse(text: &str) -> Parsed<Self> {
        if let Ok(every) = interval(text) {
            return Ok(Self::Every(every));
        }
        let fields: Vec<&str> = text.split_whitespace().collect();
        if fields.len() < 5 && !text.starts_with('@') {
            return Err(
                "must be cron with 5 or 6 fields, such as \"*/5 * * * *\", or an interval of \"1s\" or more".into()
            );
        }
        // `*/90` in the minutes parses, and means every hour instead of every 90 minutes.
        for (field, size) in fields.iter().rev().zip([7, 12, 31, 24, 60, 60]) {
            if field.split(',').filter_map(|part| part.split_once('/')?.1.parse::<u32>().ok()).any(|step| step > size) {
                return Err(format!(
                    "has a step above {size} in a field of {size} values; use an interval such as \"90m\""
                ));
            }
        }
        let parser =
            CronParser::builder().year(Year::Disallowed).sloppy_ranges(true).fixed_time_rule(FixedTimeRule::NoWildcard);
        let cron = parser.build().parse(text).map_err(|error| format!("is not valid cron: {error}"))?;
        let schedule = Self::Cron(Box::new(cron));
        schedule.next_after(model::now(), Tz::UTC).ok_or("names a date that never comes")?;
        Ok(schedule)
    }

    pub fn next_after(&self, at: Time, timezone: Tz) -> Option<Time> {
        match self {
            Self::Every(every) => at.checked_add_signed(TimeDelta::from_std(*every).ok()?),
            Self::Cron(cron) => cron
                .find_next_occurrence(&at.trunc_subsecs(0).with_timezone(&timezone), false)
                .ok()
                .map(|next| next.to_utc()),
        }
    }

    pub fn upcoming(&self, at: Time, timezone: Tz) -> impl Iterator<Item = Time> {
        std::iter::successors(self.next_after(at, timezone), move |last| self.next_after(*last, timezone))
    }

    /// When a poll stops being fresh: once the second run after it has had ample time to finish.
    pub fn stale_after(&self, started: Time, ended: Time, timezone: Tz) -> Time {
        self.upcoming(ended, timezone).nth(1).unwrap_or(ended) + (ended - started).abs() * 2 + TimeDelta::seconds(5)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn runs(schedule: &str, from: &str, n: usize) -> Vec<String> {
        let schedule = Schedule::parse(schedule).unwrap();
        schedule
            .upcoming(from.parse().unwrap(), chrono_tz::Europe::Berlin)
            .take(n)
            .map(|t| t.format("%d %H:%M").to_string())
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
