//! What spreadsheets make of dates and of true and false.

use chrono::NaiveDate;

use crate::model::parse_day;

/// Of a cell in lower case, in several languages.
pub fn truth(value: &str) -> Option<bool> {
    let is_among = |words: &str| words.split(' ').any(|word| word == value);
    match () {
        () if is_among("true yes y 1 wahr vrai verdadero vero waar verdadeiro sant prawda") => Some(true),
        () if is_among("false no n 0 falsch faux falso onwaar falskt fałsz") => Some(false),
        () => None,
    }
}

/// The days that a cell in lower case can mean: none if it holds no date. None if it holds something else.
pub fn days(value: &str) -> Option<Vec<NaiveDate>> {
    if !value.contains(|c: char| c.is_ascii_digit() && c != '0') {
        return Some(Vec::new());
    }
    // A time of day, or a year of two digits, is what a spreadsheet may have made of it.
    let date = match value.find(':') {
        Some(colon) => value[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).trim_end_matches([' ', 't']),
        None => value,
    };
    let with_century = || {
        let (start, year) = date.rsplit_once(['/', '.', '-', ' ']).filter(|(_, year)| year.len() == 2)?;
        Some(parse_day(&format!("{start} {}{year}", if year < "70" { 20 } else { 19 })))
    };
    let serial =
        || Some(vec![super::day_of_serial(date.parse().ok().filter(|it| (20_000.0..80_000.0).contains(it))?)?]);
    Some(parse_day(date))
        .filter(|days| !days.is_empty())
        .or_else(with_century)
        .filter(|days| !days.is_empty())
        .or_else(serial)
}
