//! Moments and lengths of time.

use chrono::{NaiveDate, NaiveTime, SubsecRound, TimeDelta, TimeZone, Utc};
use chrono_tz::Tz;

pub type Time = chrono::DateTime<Utc>;

/// The wall clock, at the millisecond precision that the database keeps.
pub fn now() -> Time {
    Utc::now().trunc_subsecs(3)
}

/// The first moment of a day. Where clocks go forward at midnight, the day starts an hour later.
pub fn start_of_day(day: NaiveDate, timezone: Tz) -> Option<Time> {
    let midnight = day.and_time(NaiveTime::MIN);
    let start = match timezone.from_local_datetime(&midnight).earliest() {
        Some(start) => start,
        None => timezone.from_local_datetime(&(midnight + TimeDelta::hours(1))).earliest()?,
    };
    Some(start.to_utc())
}

/// Parses a length of time such as "7d". It must be between one second and a century.
pub fn parse_span(text: &str) -> Result<TimeDelta, String> {
    let allowed = TimeDelta::seconds(1)..=TimeDelta::days(36_525);
    if let Ok(duration) = humantime::parse_duration(&text.to_lowercase())
        && let Ok(span) = TimeDelta::from_std(duration)
        && allowed.contains(&span)
    {
        return Ok(span);
    }
    Err("must be a length of time such as \"90s\", \"12h\" or \"7d\"".into())
}

/// Parses a date that is written in any common way with a four-digit year. Returns the days that it can mean: none,
/// one, or two where the day and the month could be swapped.
pub fn parse_day(text: &str) -> Vec<NaiveDate> {
    let parts: Vec<&str> = text.split(['-', '/', '.', ',', ' ']).filter(|part| !part.is_empty()).collect();
    let formats: &[&str] = match parts[..] {
        [year, _, _] if year.len() == 4 && year.parse::<u16>().is_ok() => &["%Y %m %d", "%Y %B %d"],
        [_, _, year] if year.len() == 4 => &["%d %m %Y", "%m %d %Y", "%d %B %Y", "%B %d %Y"],
        _ => &[],
    };

    let normalised = parts.into_iter().map(normalise_date_part).collect::<Vec<_>>().join(" ");
    let mut days: Vec<NaiveDate> =
        formats.iter().filter_map(|format| NaiveDate::parse_from_str(&normalised, format).ok()).collect();
    days.dedup();
    days
}

/// Rewrites the spellings that chrono does not parse: "3rd" becomes "3", and "Sept" becomes "sep".
fn normalise_date_part(part: &str) -> String {
    let mut normalised = part.to_lowercase();
    if part.starts_with(|first: char| first.is_ascii_digit()) {
        for suffix in ["st", "nd", "rd", "th"] {
            normalised = normalised.replace(suffix, "");
        }
        return normalised;
    }
    // The first replacement turns "september" into "sepember", which the second one repairs.
    normalised.replace("sept", "sep").replace("sepember", "sep")
}
