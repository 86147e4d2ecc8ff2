//! Moments and lengths of time.

use chrono::{NaiveDate, NaiveTime, SubsecRound, TimeDelta, TimeZone, Utc};
use chrono_tz::Tz;

pub type Time = chrono::DateTime<Utc>;

/// The wall clock, at the millisecond precision that the database keeps.
pub fn now() -> Time {
    Utc::now().trunc_subsecs(3)
}

/// Where clocks go forward at midnight, the day starts an hour later.
pub fn start_of_day(day: NaiveDate, timezone: Tz) -> Option<Time> {
    let midnight = day.and_time(NaiveTime::MIN);
    let at = |local| timezone.from_local_datetime(&local).earliest();
    at(midnight).or_else(|| at(midnight + TimeDelta::hours(1))).map(|at| at.to_utc())
}

/// A length of time such as "7d", from one second to a century.
pub fn parse_span(text: &str) -> Result<TimeDelta, String> {
    let span = humantime::parse_duration(&text.to_lowercase()).ok().and_then(|span| TimeDelta::from_std(span).ok());
    let sane = TimeDelta::seconds(1)..=TimeDelta::days(36_525);
    span.filter(|span| sane.contains(span))
        .ok_or_else(|| "must be a length of time such as \"90s\", \"12h\" or \"7d\"".into())
}
