//! Which columns of a directory's export say who someone is, and whether they have left.

use chrono::NaiveDate;

use crate::config::RosterSettings;
use crate::model::{Roster, parse_day, start_of_day};
use crate::sheet::{Row, heading};

/// Headings, in the form that `heading` gives them.
const ADDRESSES: &[&str] = &[
    "login",
    "primaryemail",
    "userprincipalname",
    "mail",
    "proxyaddresses",
    "emailaddressrequired",
    "workemail",
    "email",
    "emailaddress",
    "username",
];
const STATUSES: &[&str] = &["status", "statusreadonly", "state", "employmentstatus", "userstatus"];
/// Each with the value that means that they have left.
const FLAGS: &[(&str, bool)] = &[("accountenabled", false), ("blockcredential", true), ("suspended", true)];
const ENDS: &[&str] = &["terminationdate", "enddate"];
const LEFT: &[&str] = &["suspended", "deprovisioned", "deactivated", "inactive", "terminated", "disabled", "archived"];
/// A title and some notes may stand above the headings.
const MOST_TITLE_ROWS: usize = 20;

enum Test {
    /// Any of `LEFT`, so that being locked out is not leaving.
    Status,
    /// Anything but these.
    ActiveIf(Vec<String>),
    Flag {
        has_left_if: bool,
    },
    End,
}

struct Layout {
    sheet: String,
    /// None for a plain list, where any cell may hold an address.
    addresses: Option<Vec<usize>>,
    tests: Vec<(usize, Test)>,
}

pub struct Reader<'a> {
    settings: &'a RosterSettings,
    today: NaiveDate,
    layout: Option<Layout>,
    roster: Roster,
    /// The rows of the current sheet so far, while no layout is known.
    skipped: (String, usize),
    has_rows: bool,
}

impl<'a> Reader<'a> {
    pub fn new(settings: &'a RosterSettings, today: NaiveDate) -> Self {
        Self { settings, today, layout: None, roster: Roster::default(), skipped: Default::default(), has_rows: false }
    }

    pub fn take(&mut self, row: &Row) -> Result<(), String> {
        self.has_rows = true;
        if self.layout.is_none() {
            self.skipped = (row.sheet.to_owned(), if self.skipped.0 == row.sheet { self.skipped.1 + 1 } else { 1 });
            self.layout = if self.skipped.1 <= MOST_TITLE_ROWS { self.recognise(row)? } else { None };
        }
        let Some(layout) = self.layout.as_ref().filter(|layout| layout.sheet == row.sheet) else { return Ok(()) };
        let Some(columns) = &layout.addresses else {
            // Each is a person of their own.
            row.cells
                .iter()
                .flat_map(|cell| addresses(cell))
                .for_each(|address| self.roster.add(&[address], false, None));
            return match row.cells.iter().any(|cell| LEFT.contains(&cell.to_lowercase().as_str())) {
                true => Err(format!(
                    "row {} has a status, and no heading says so. Add headings, or set email_column and status_column",
                    row.number
                )),
                false => Ok(()),
            };
        };
        let addresses: Vec<String> = columns.iter().flat_map(|column| addresses(row.cell(*column))).collect();
        if !addresses.is_empty() {
            let (has_left, end) = self.verdict(layout, row)?;
            let end = end.and_then(|day| start_of_day(day.succ_opt()?, self.settings.timezone));
            self.roster.add(&addresses, has_left, end);
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Roster, String> {
        match (&self.layout, &self.settings.email_column) {
            _ if !self.has_rows => Err("it is empty. Export it again".to_owned()),
            (None, Some(column)) => Err(format!("it has no column \"{column}\". Correct email_column")),
            (None, None) => {
                Err("no column of addresses was recognised. Set email_column, and status_column if it has one"
                    .to_owned())
            }
            _ if self.roster.headcount == 0 => {
                Err("it lists nobody who is active. Export it again, or check active_values".to_owned())
            }
            _ => Ok(self.roster),
        }
    }

    /// The layout, if this is the row of headings or the first of a plain list.
    fn recognise(&self, row: &Row) -> Result<Option<Layout>, String> {
        let headings: Vec<String> = row.cells.iter().map(|cell| heading(cell)).collect();
        let find = |is_it: &dyn Fn(&str) -> bool| {
            Vec::from_iter((0..headings.len()).filter(|column| is_it(&headings[*column])))
        };
        let RosterSettings { email_column, status_column, active_values, .. } = self.settings;
        let columns = find(&|it| email_column.as_ref().map_or(ADDRESSES.contains(&it), |own| heading(own) == it));
        if columns.is_empty() {
            let is_plain = email_column.is_none()
                && row.cells.iter().filter(|cell| !cell.is_empty()).all(|cell| is_one_address(cell));
            return Ok(is_plain.then(|| Layout { sheet: row.sheet.to_owned(), addresses: None, tests: Vec::new() }));
        }

        let mut tests = Vec::new();
        for (column, name) in headings.iter().map(String::as_str).enumerate() {
            let is_status = status_column.as_ref().map_or(STATUSES.contains(&name), |own| heading(own) == name);
            let flag = FLAGS.iter().find(|(known, _)| *known == name).map(|(_, it)| Test::Flag { has_left_if: *it });
            let test = match active_values {
                // `state` is also part of a postal address.
                Some(values) if is_status && (name != "state" || status_column.is_some()) => {
                    Some(Test::ActiveIf(values.clone()))
                }
                _ if ENDS.contains(&name) => Some(Test::End),
                _ if status_column.is_some() && !is_status => None,
                _ if flag.is_some() => flag,
                _ if name == "statusreadonly" => Some(Test::ActiveIf(vec!["active".to_owned()])),
                _ if status_column.is_some() => {
                    Some(Test::ActiveIf(["active", "true", "yes", "1"].map(String::from).into()))
                }
                _ => is_status.then_some(Test::Status),
            };
            tests.extend(test.map(|test| (column, test)));
        }
        if let Some(own) = status_column.as_ref().filter(|own| !headings.contains(&heading(own))) {
            return Err(format!("it has no column \"{own}\". Correct status_column"));
        }
        Ok(Some(Layout { sheet: row.sheet.to_owned(), addresses: Some(columns), tests }))
    }

    /// Whether they have left, and their last day if that is known.
    fn verdict(&self, layout: &Layout, row: &Row) -> Result<(bool, Option<NaiveDate>), String> {
        let (mut has_left, mut end, mut doubt) = (false, None, None);
        for (column, test) in &layout.tests {
            let value = row.cell(*column).to_lowercase();
            match test {
                Test::Status => has_left |= LEFT.contains(&value.as_str()),
                Test::ActiveIf(values) => has_left |= !values.contains(&value),
                Test::Flag { .. } if value.is_empty() => {}
                Test::Flag { has_left_if } => match truth(&value) {
                    Some(is_so) => has_left |= is_so == *has_left_if,
                    None => doubt = Some(format!("{} is neither true nor false. Correct it", row.place(*column))),
                },
                Test::End => match days(&value).as_deref() {
                    None => doubt = Some(format!("{} is not a date. Write it like 2027-03-31", row.place(*column))),
                    Some([one, other]) if (*one < self.today) != (*other < self.today) => {
                        doubt = Some(format!(
                            "{} could mean {one} or {other}. Write the dates like 2027-03-31",
                            row.place(*column)
                        ));
                    }
                    Some(days) => {
                        let passed = days.first().filter(|day| **day < self.today);
                        (has_left, end) = (has_left || passed.is_some(), passed.filter(|_| days.len() == 1).copied());
                    }
                },
            }
        }
        // A doubt matters only if the verdict hangs on it.
        doubt.filter(|_| !has_left).map_or(Ok((has_left, end)), Err)
    }
}

/// As spreadsheets write it in several languages.
fn truth(value: &str) -> Option<bool> {
    let is_among = |words: &str| words.split(' ').any(|word| word == value);
    match () {
        () if is_among("true yes y 1 wahr vrai verdadero vero waar verdadeiro sant prawda") => Some(true),
        () if is_among("false no n 0 falsch faux falso onwaar falskt fałsz") => Some(false),
        () => None,
    }
}

/// The days that a cell can mean: none if it holds no date. None if it holds something else.
fn days(value: &str) -> Option<Vec<NaiveDate>> {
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
        || Some(vec![crate::sheet::day_of_serial(date.parse().ok().filter(|it| (20_000.0..80_000.0).contains(it))?)?]);
    Some(parse_day(date))
        .filter(|days| !days.is_empty())
        .or_else(with_century)
        .filter(|days| !days.is_empty())
        .or_else(serial)
}

fn is_one_address(cell: &str) -> bool {
    !addresses(cell).is_empty() && (cell.contains('<') || cell.split_whitespace().all(|word| word.contains('@')))
}

/// The addresses in a cell, in lower case.
fn addresses(cell: &str) -> Vec<String> {
    // Proxy addresses are joined by a plus, which an address may hold too.
    let cell =
        cell.to_lowercase().replace("+smtp:", ";").replace("+sip:", ";").replace("+x500:", ";").replace("+spo:", ";");
    let words = cell.split([';', ',', ' ', '\n', '<', '>', '"', '[', ']']).map(|word| word.trim_matches('\''));
    let mut found = Vec::new();
    for word in words.map(|word| word.rsplit(':').next().unwrap_or(word)) {
        let is_address = word.split_once('@').is_some_and(|(name, domain)| !name.is_empty() && domain.contains('.'));
        // A guest's principal name is their own address with an underscore for its @.
        let guest = word
            .split_once("#ext#")
            .and_then(|(own, _)| own.rsplit_once('_'))
            .map(|(name, domain)| format!("{name}@{domain}"));
        found.extend(guest.into_iter().chain(is_address.then(|| word.to_owned())));
    }
    found
}
