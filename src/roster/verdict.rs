//! Decides what each cell of a row says about a person. A value that is not understood never counts as active.

use chrono::NaiveDate;

use super::layout::{ColumnKind, Layout};
use super::words::{self, StatusWord};
use crate::model::text;
use crate::sheet::Row;
use crate::sheet::values::{days, parse_bool};

/// A cell's value is clipped to this length when a message quotes it.
pub const MAX_QUOTE_LENGTH: usize = 60;

/// What one cell says about a person. Where the cells of a row differ, the latest variant in this order wins.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CellVerdict {
    NoEvidence,
    Active,
    Unknown(CellProblem),
    /// The person has left. The date is their last day, if that is known.
    Left(Option<NaiveDate>),
}

impl CellVerdict {
    fn active_or_left(is_active: bool) -> Self {
        if is_active { Self::Active } else { Self::Left(None) }
    }
}

/// Why a cell makes a person's status unknown. If a row has several problems, the latest in this order is reported.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CellProblem {
    /// A status column holds a value that is known neither as active nor as left.
    UnknownStatus { column: usize },
    /// A flag column holds something other than true or false.
    NotABoolean { column: usize },
    /// An end date cannot be parsed.
    NotADate { column: usize },
    /// An end date can be read in two ways, of which only one is in the past.
    AmbiguousDate { column: usize, first: NaiveDate, second: NaiveDate },
    /// A column that is not a status suggests that the person has left.
    SignOfLeaving { column: usize },
}

impl CellProblem {
    /// Describes the problem to the operator. The text names the value or the cell, and says how to resolve it.
    pub fn explain(&self, layout: &Layout, row: &Row) -> String {
        match *self {
            Self::UnknownStatus { column } => format!(
                "{} is known neither as active nor as left. List every value that means active in active_values of \
                 [roster]. If that column is no status, set status_column or presence_only",
                quote_with_heading(layout, row, column)
            ),
            Self::NotABoolean { column } => format!("{} is neither true nor false. Correct it", row.place(column)),
            Self::NotADate { column } => format!("{} is not a date. Write it like 2027-03-31", row.place(column)),
            Self::AmbiguousDate { column, first, second } => {
                format!("{} could mean {first} or {second}. Write the dates like 2027-03-31", row.place(column))
            }
            Self::SignOfLeaving { column } => format!(
                "{} speaks of leaving. If that is the status, name it in status_column of [roster]",
                quote_with_heading(layout, row, column)
            ),
        }
    }
}

fn quote_with_heading(layout: &Layout, row: &Row, column: usize) -> String {
    let value = text::clip(row.cell(column), MAX_QUOTE_LENGTH);
    match layout.columns.get(column) {
        Some(column) => format!("\"{value}\" under \"{}\"", column.heading),
        None => format!("\"{value}\" under no heading"),
    }
}

/// The dates with which an end date is compared.
#[derive(Clone, Copy)]
struct ReferenceDates {
    today: NaiveDate,
    latest_hire: Option<NaiveDate>,
}

/// Returns a verdict for each column of the layout, and for each cell of the row beyond those.
pub fn judge_cells(layout: &Layout, row: &Row, today: NaiveDate) -> Vec<CellVerdict> {
    let dates = ReferenceDates { today, latest_hire: latest_hire_date(layout, row) };
    let width = layout.columns.len().max(row.cells.len());

    let mut verdicts = Vec::with_capacity(width);
    for index in 0..width {
        let kind = layout.columns.get(index).map_or(&ColumnKind::Other, |column| &column.kind);
        verdicts.push(judge_cell(kind, index, row.cell(index), dates));
    }
    verdicts
}

/// An ambiguous hire date counts as the earlier of its two days, so that it cannot hide an end date.
fn latest_hire_date(layout: &Layout, row: &Row) -> Option<NaiveDate> {
    let mut latest = None;
    for column in layout.columns_of_kind(ColumnKind::HireDate) {
        let possible_days = days(&row.cell(column).to_lowercase()).unwrap_or_default();
        latest = latest.max(possible_days.into_iter().min());
    }
    latest
}

fn judge_cell(kind: &ColumnKind, column: usize, value: &str, dates: ReferenceDates) -> CellVerdict {
    match kind {
        ColumnKind::Address | ColumnKind::HireDate | ColumnKind::Ignored => CellVerdict::NoEvidence,
        ColumnKind::ActiveValues(values) => CellVerdict::active_or_left(values.contains(&value.to_lowercase())),
        ColumnKind::StrictStatus => {
            CellVerdict::active_or_left(words::means_active(value) || parse_flag(value) == Some(true))
        }
        ColumnKind::Status => judge_status(column, value),
        ColumnKind::ActiveFlag => match parse_flag(value) {
            Some(is_active) => CellVerdict::active_or_left(is_active),
            None => judge_status(column, value),
        },
        ColumnKind::LeftFlag => judge_left_flag(column, value),
        ColumnKind::EndDate => judge_end_date(column, value, dates),
        ColumnKind::PossibleEndDate if matches!(judge_end_date(column, value, dates), CellVerdict::Left(_)) => {
            CellVerdict::Unknown(CellProblem::SignOfLeaving { column })
        }
        ColumnKind::SecondaryStatus if words::means_terminated_or_disabled(value) => CellVerdict::Left(None),
        ColumnKind::Other if words::means_terminated(value) => {
            CellVerdict::Unknown(CellProblem::SignOfLeaving { column })
        }
        ColumnKind::PossibleEndDate | ColumnKind::SecondaryStatus | ColumnKind::Other => CellVerdict::NoEvidence,
    }
}

fn parse_flag(value: &str) -> Option<bool> {
    parse_bool(&value.to_lowercase())
}

fn judge_status(column: usize, value: &str) -> CellVerdict {
    match StatusWord::parse(value) {
        Some(StatusWord::Active) => CellVerdict::Active,
        Some(StatusWord::Terminated | StatusWord::Disabled) => CellVerdict::Left(None),
        None => CellVerdict::Unknown(CellProblem::UnknownStatus { column }),
    }
}

fn judge_left_flag(column: usize, value: &str) -> CellVerdict {
    if value.is_empty() {
        return CellVerdict::NoEvidence;
    }
    match parse_flag(value) {
        Some(has_left) => CellVerdict::active_or_left(!has_left),
        None => CellVerdict::Unknown(CellProblem::NotABoolean { column }),
    }
}

fn judge_end_date(column: usize, value: &str, dates: ReferenceDates) -> CellVerdict {
    let Some(possible_days) = days(&value.to_lowercase()) else {
        return CellVerdict::Unknown(CellProblem::NotADate { column });
    };
    if possible_days.is_empty() && words::means_terminated_or_disabled(value) {
        return CellVerdict::Left(None);
    }

    // An end date before the latest hire date belongs to an earlier employment.
    if let Some(hired) = dates.latest_hire
        && possible_days.iter().all(|day| *day < hired)
    {
        return CellVerdict::NoEvidence;
    }

    let is_past = |day: NaiveDate| day < dates.today;
    match possible_days[..] {
        [day] if is_past(day) => CellVerdict::Left(Some(day)),
        [first, second] if is_past(first) && is_past(second) => CellVerdict::Left(None),
        [first, second] if is_past(first) || is_past(second) => {
            CellVerdict::Unknown(CellProblem::AmbiguousDate { column, first, second })
        }
        _ => CellVerdict::NoEvidence,
    }
}
