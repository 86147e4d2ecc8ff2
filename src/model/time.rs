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

/// The days that a date can mean, in any common way of writing it with a four-digit year: none, one, or two where
/// day and month could be swapped.
pub fn parse_day(text: &str) -> Vec<NaiveDate> {
    let parts: Vec<&str> = text.split(['-', '/', '.', ',', ' ']).filter(|part| !part.is_empty()).collect();
    let plain = |part: &&str| match part.starts_with(|c: char| c.is_ascii_digit()) {
        true => ["st", "nd", "rd", "th"].iter().fold(part.to_lowercase(), |part, end| part.replace(end, "")),
        false => part.to_lowercase().replace("sept", "sep").replace("sepember", "sep"),
    };
    let formats: &[&str] = match parts[..] {
        [year, _, _] if year.len() == 4 && year.parse::<u16>().is_ok() => &["%Y %m %d", "%Y %B %d"],
        [_, _, year] if year.len() == 4 => &["%d %m %Y", "%m %d %Y", "%d %B %Y", "%B %d %Y"],
        _ => &[],
    };
    let text = parts.iter().map(plain).collect::<Vec<_>>().join(" ");
    let mut days: Vec<NaiveDate> = formats.iter().filter_map(|f| NaiveDate::parse_from_str(&text, f).ok()).collect();
    days.dedup();
    days
}
