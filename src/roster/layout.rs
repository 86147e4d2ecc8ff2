//! Which columns of a directory's export say who someone is, and whether they have left.

use std::collections::BTreeSet;

use super::addresses::is_one_address;
use super::words::{self, is_among};
use crate::config::RosterSettings;
use crate::sheet::{Row, heading};

/// What a column's value is taken for.
#[derive(Clone, Debug, PartialEq)]
pub enum Meaning {
    Address,
    /// A known word for active or left. Anything else is not understood.
    Status,
    /// The same, and true and false as well.
    ActiveFlag,
    LeftFlag,
    /// Anything but a word for active, or true, means left.
    Strict,
    /// Anything but these values means left.
    ActiveIf(Vec<String>),
    End,
    Hire,
    /// It may be the end of an employment, so a day that has passed raises a doubt.
    SuspectDate,
    /// It stands beside a status, and counts only if it says that someone has left.
    SecondStatus,
    /// Only a word such as "terminated" in it raises a doubt.
    Other,
    Ignored,
}

impl Meaning {
    /// Whether it says of each person whether they are active.
    pub fn is_a_status(&self) -> bool {
        matches!(self, Self::Status | Self::ActiveFlag | Self::LeftFlag | Self::Strict | Self::ActiveIf(_))
    }
}

pub struct Layout {
    pub sheet: String,
    /// Each with its heading as written. Empty for a plain list, where any cell may hold an address.
    pub columns: Vec<(String, Meaning)>,
}

impl Layout {
    /// If this is the row of headings, or the first of a plain list. `statuses` are the columns whose values have
    /// shown them to be one.
    pub fn recognise(row: &Row, settings: &RosterSettings, statuses: &BTreeSet<usize>) -> Result<Option<Self>, String> {
        let headings: Vec<String> = row.cells.iter().map(|cell| heading(cell)).collect();
        let mut meanings: Vec<Meaning> = headings.iter().map(|name| known_meaning(name, settings)).collect();
        if !meanings.contains(&Meaning::Address) {
            let is_plain =
                settings.email_column.is_none() && row.cells.iter().all(|cell| cell.is_empty() || is_one_address(cell));
            return Ok(is_plain.then(|| Self { sheet: row.sheet.to_owned(), columns: Vec::new() }));
        }
        if let Some(own) = settings.status_column.as_ref().filter(|own| !headings.contains(&heading(own))) {
            return Err(format!("it has no column \"{own}\". Correct status_column"));
        }

        let has_a_status = meanings.iter().any(Meaning::is_a_status);
        for (column, (name, meaning)) in
            headings.iter().zip(&mut meanings).enumerate().filter(|(_, (_, it))| **it == Meaning::Other)
        {
            let is_suspect = words::looks_like_a_status(name);
            // `state` is also part of a postal address.
            if is_suspect && name.contains("date") {
                *meaning = Meaning::SuspectDate;
            } else if has_a_status && (is_suspect || name == "state") {
                *meaning = Meaning::SecondStatus;
            } else if !has_a_status && (is_suspect || statuses.contains(&column)) {
                *meaning = settings.active_values.clone().map_or(Meaning::Status, Meaning::ActiveIf);
            }
        }
        Ok(Some(Self { sheet: row.sheet.to_owned(), columns: row.cells.iter().cloned().zip(meanings).collect() }))
    }

    pub fn has_a_status(&self) -> bool {
        self.columns.iter().any(|(_, meaning)| meaning.is_a_status())
    }
}

fn known_meaning(name: &str, settings: &RosterSettings) -> Meaning {
    let RosterSettings { email_column, status_column, active_values, presence_only, .. } = settings;
    let is_named = |column: &Option<String>| column.as_ref().map(|own| heading(own) == name);
    let is_a_status = is_named(status_column).unwrap_or(is_among(words::STATUSES, name));
    match active_values {
        _ if is_named(email_column).unwrap_or(is_among(words::ADDRESSES, name)) => Meaning::Address,
        _ if *presence_only => Meaning::Ignored,
        Some(values) if is_a_status => Meaning::ActiveIf(values.clone()),
        _ if is_among(words::ENDS, name) => Meaning::End,
        _ if is_among(words::HIRES, name) => Meaning::Hire,
        _ if is_among(words::LEFT_FLAGS, name) => Meaning::LeftFlag,
        _ if is_among(words::ACTIVE_FLAGS, name) => Meaning::ActiveFlag,
        _ if is_among(words::STRICT_STATUSES, name) => Meaning::Strict,
        _ if is_a_status && status_column.is_some() => Meaning::ActiveFlag,
        _ if is_a_status => Meaning::Status,
        _ => Meaning::Other,
    }
}
