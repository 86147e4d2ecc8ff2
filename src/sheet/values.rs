//! Parses booleans and dates in the forms in which spreadsheets save them.

use std::ops::Range;

use chrono::{Days, NaiveDate};

use crate::model::parse_day;

const TRUE_WORDS: &[&str] =
    &["true", "yes", "y", "1", "wahr", "vrai", "verdadero", "vero", "waar", "verdadeiro", "sant", "prawda"];
const FALSE_WORDS: &[&str] = &["false", "no", "n", "0", "falsch", "faux", "falso", "onwaar", "falskt", "fałsz"];

/// The numbers that are taken for a spreadsheet's serial date. They cover the years 1954 to 2119.
const SERIAL_DATES: Range<f64> = 20_000.0..80_000.0;

/// Parses true or false in several languages. `value` must be in lower case.
pub fn parse_bool(value: &str) -> Option<bool> {
    if TRUE_WORDS.contains(&value) {
        Some(true)
    } else if FALSE_WORDS.contains(&value) {
        Some(false)
    } else {
        None
    }
}

/// Returns the days that a cell can mean, of which "03/04/2027" has two. `value` must be in lower case.
///
/// The list is empty if the cell has no digit but 0, as in "", "n/a" or "0000-00-00". The result is `None` if it has
/// other digits and is not a date.
pub fn days(value: &str) -> Option<Vec<NaiveDate>> {
    let has_nonzero_digit = value.contains(|c: char| c.is_ascii_digit() && c != '0');
    if !has_nonzero_digit {
        return Some(Vec::new());
    }

    // A spreadsheet may have added a time of day, shortened the year, or replaced the date with its serial number.
    let date = without_time_of_day(value);
    let days = parse_day(date);
    if !days.is_empty() {
        return Some(days);
    }

    if let Some(full_date) = with_century(date) {
        let days = parse_day(&full_date);
        if !days.is_empty() {
            return Some(days);
        }
    }

    parse_serial_date(date).map(|day| vec![day])
}

fn without_time_of_day(value: &str) -> &str {
    let Some((date_and_hour, _)) = value.split_once(':') else { return value };
    date_and_hour.trim_end_matches(|c: char| c.is_ascii_digit()).trim_end_matches([' ', 't'])
}

/// Expands a two-digit year at the end of a date to one between 1970 and 2069.
fn with_century(date: &str) -> Option<String> {
    let (day_and_month, year) = date.rsplit_once(['/', '.', '-', ' '])?;
    if year.len() != 2 {
        return None;
    }
    let century = if year < "70" { 20 } else { 19 };
    Some(format!("{day_and_month} {century}{year}"))
}

/// A spreadsheet stores a date as the number of days since 30 December 1899.
fn parse_serial_date(text: &str) -> Option<NaiveDate> {
    let serial: f64 = text.parse().ok()?;
    if !SERIAL_DATES.contains(&serial) {
        return None;
    }
    let epoch = NaiveDate::from_ymd_opt(1899, 12, 30)?;
    epoch.checked_add_days(Days::new(serial as u64))
}
