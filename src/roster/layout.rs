//! Works out which columns of a directory's export say who someone is, and which say whether they have left.

use std::collections::BTreeSet;

use super::addresses::holds_only_addresses;
use super::words;
use crate::config::RosterSettings;
use crate::sheet::{self, Row};

/// How the values of a column are interpreted.
#[derive(Clone, Debug, PartialEq)]
pub enum ColumnKind {
    Address,
    /// The value is a known word for active or for left. Anything else makes the person's status unknown.
    Status,
    /// This is like `Status`, but true also means active and false means left.
    ActiveFlag,
    /// True means left, and false means active.
    LeftFlag,
    /// True or a word for active means active. Anything else means left.
    StrictStatus,
    /// These configured values mean active. Anything else means left.
    ActiveValues(Vec<String>),
    /// The value is the last day of the employment.
    EndDate,
    HireDate,
    /// The value may be the last day of the employment, so a day in the past makes the person's status unknown.
    PossibleEndDate,
    /// The file has another status column, so this one counts only if it says that someone has left.
    SecondaryStatus,
    /// The column is not recognised. A word such as "terminated" in it makes the person's status unknown.
    Other,
    /// The column is not read, because `presence_only` is set.
    Ignored,
}

impl ColumnKind {
    /// Whether the column says of each person whether they are active.
    pub fn is_a_status(&self) -> bool {
        match self {
            Self::Status | Self::ActiveFlag | Self::LeftFlag | Self::StrictStatus | Self::ActiveValues(_) => true,
            Self::Address
            | Self::EndDate
            | Self::HireDate
            | Self::PossibleEndDate
            | Self::SecondaryStatus
            | Self::Other
            | Self::Ignored => false,
        }
    }
}

pub struct Column {
    /// The heading as the file has it.
    pub heading: String,
    pub kind: ColumnKind,
}

pub struct Layout {
    /// The name of the sheet that holds the roster, which is empty for a CSV file.
    pub sheet: String,
    /// A plain list of addresses has no columns.
    pub columns: Vec<Column>,
}

impl Layout {
    /// Returns a layout if `row` is the row of headings, or the first row of a plain list. `status_like_columns` are
    /// the columns in which an earlier pass over the file found status values.
    pub fn recognise(
        row: &Row,
        settings: &RosterSettings,
        status_like_columns: &BTreeSet<usize>,
    ) -> Result<Option<Self>, String> {
        let headings: Vec<String> = row.cells.iter().map(|cell| sheet::heading(cell)).collect();
        let mut kinds: Vec<ColumnKind> = headings.iter().map(|heading| kind_by_heading(heading, settings)).collect();
        if !kinds.contains(&ColumnKind::Address) {
            return Ok(Self::recognise_plain_list(row, settings));
        }

        if let Some(name) = &settings.status_column
            && !headings.contains(&sheet::heading(name))
        {
            return Err(format!("it has no column \"{name}\". Correct status_column"));
        }

        guess_other_kinds(&mut kinds, &headings, settings, status_like_columns);

        let columns =
            row.cells.iter().zip(kinds).map(|(heading, kind)| Column { heading: heading.clone(), kind }).collect();
        Ok(Some(Self { sheet: row.sheet.to_owned(), columns }))
    }

    fn recognise_plain_list(row: &Row, settings: &RosterSettings) -> Option<Self> {
        if settings.email_column.is_some() {
            return None;
        }
        let has_other_text = row.cells.iter().any(|cell| !cell.is_empty() && !holds_only_addresses(cell));
        if has_other_text {
            return None;
        }
        Some(Self { sheet: row.sheet.to_owned(), columns: Vec::new() })
    }

    /// Whether the file has no headings, so that any cell may hold an address.
    pub fn is_plain_list(&self) -> bool {
        self.columns.is_empty()
    }

    pub fn has_a_status(&self) -> bool {
        self.columns.iter().any(|column| column.kind.is_a_status())
    }

    /// Returns the indexes of the columns of one kind.
    pub fn columns_of_kind(&self, kind: ColumnKind) -> impl Iterator<Item = usize> {
        (0..self.columns.len()).filter(move |index| self.columns[*index].kind == kind)
    }
}

/// Classifies a column whose normalized heading is well known or is named in the settings.
fn kind_by_heading(heading: &str, settings: &RosterSettings) -> ColumnKind {
    let is_address = match &settings.email_column {
        Some(name) => sheet::heading(name) == heading,
        None => words::ADDRESS_HEADINGS.contains(heading),
    };
    if is_address {
        return ColumnKind::Address;
    }
    if settings.presence_only {
        return ColumnKind::Ignored;
    }

    let is_status = match &settings.status_column {
        Some(name) => sheet::heading(name) == heading,
        None => words::STATUS_HEADINGS.contains(heading),
    };
    if is_status && let Some(values) = &settings.active_values {
        ColumnKind::ActiveValues(values.clone())
    } else if words::END_DATE_HEADINGS.contains(heading) {
        ColumnKind::EndDate
    } else if words::HIRE_DATE_HEADINGS.contains(heading) {
        ColumnKind::HireDate
    } else if words::LEFT_FLAG_HEADINGS.contains(heading) {
        ColumnKind::LeftFlag
    } else if words::ACTIVE_FLAG_HEADINGS.contains(heading) {
        ColumnKind::ActiveFlag
    } else if words::STRICT_STATUS_HEADINGS.contains(heading) {
        ColumnKind::StrictStatus
    } else if is_status && settings.status_column.is_some() {
        ColumnKind::ActiveFlag
    } else if is_status {
        ColumnKind::Status
    } else {
        ColumnKind::Other
    }
}

/// Reclassifies the `Other` columns that may be about leaving, so that an unusual heading cannot hide a leaver.
fn guess_other_kinds(
    kinds: &mut [ColumnKind],
    headings: &[String],
    settings: &RosterSettings,
    status_like_columns: &BTreeSet<usize>,
) {
    let has_known_status = kinds.iter().any(ColumnKind::is_a_status);

    for (index, kind) in kinds.iter_mut().enumerate() {
        if *kind != ColumnKind::Other {
            continue;
        }
        let heading = &headings[index];
        let looks_like_a_status = words::looks_like_a_status(heading);

        if looks_like_a_status && heading.contains("date") {
            *kind = ColumnKind::PossibleEndDate;
        } else if has_known_status {
            // "State" is also part of a postal address, so that heading alone never makes a column the main status.
            if looks_like_a_status || heading == "state" {
                *kind = ColumnKind::SecondaryStatus;
            }
        } else if looks_like_a_status || status_like_columns.contains(&index) {
            *kind = match &settings.active_values {
                Some(values) => ColumnKind::ActiveValues(values.clone()),
                None => ColumnKind::Status,
            };
        }
    }
}
