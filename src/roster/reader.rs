//! Builds a `Roster` from the rows of a file. Each row of the table is counted as active, left, unknown or without an
//! address, so that none is dropped silently.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use chrono::NaiveDate;

use super::addresses::{find_addresses, holds_only_addresses};
use super::layout::{ColumnKind, Layout};
use super::summary::Summary;
use super::verdict::{self, CellVerdict, MAX_QUOTE_LENGTH};
use super::words::{self, StatusWord};
use crate::config::RosterSettings;
use crate::model::{EmploymentStatus, Roster, Time, start_of_day, text};
use crate::sheet::values::parse_bool;
use crate::sheet::{self, Row};

/// The headings are looked for in this many rows of each sheet, because a title and some notes may stand above them.
const MAX_ROWS_SEARCHED: usize = 20;

pub fn read(bytes: &[u8], settings: &RosterSettings, today: NaiveDate) -> Result<Roster, String> {
    let mut reader = Reader::new(settings, today, BTreeSet::new());
    sheet::parse(bytes, &mut |row| reader.read_row(row))?;

    // A file is judged by presence alone only if nothing in it looks like a status. If some columns turned out to hold
    // status values, it is read again with those as its status columns.
    if !reader.status_like_columns.is_empty() {
        reader = Reader::new(settings, today, reader.status_like_columns);
        sheet::parse(bytes, &mut |row| reader.read_row(row))?;
    }
    reader.finish()
}

struct Reader<'a> {
    settings: &'a RosterSettings,
    today: NaiveDate,
    /// The layout is `None` until the headings have been found.
    layout: Option<Layout>,
    /// The sheet that is being searched for the headings.
    searched_sheet: String,
    /// How many rows of `searched_sheet` have been seen during the search.
    searched_rows: usize,
    /// In a file with no known status column, the columns that hold a value such as "active" or "false".
    status_like_columns: BTreeSet<usize>,
    roster: Roster,
    unknown_reasons: UnknownReasons,
    summary: Summary,
}

impl<'a> Reader<'a> {
    fn new(settings: &'a RosterSettings, today: NaiveDate, status_like_columns: BTreeSet<usize>) -> Self {
        Self {
            settings,
            today,
            layout: None,
            searched_sheet: String::new(),
            searched_rows: 0,
            status_like_columns,
            roster: Roster::default(),
            unknown_reasons: UnknownReasons::default(),
            summary: Summary::default(),
        }
    }

    fn read_row(&mut self, row: &Row) -> Result<(), String> {
        // The layout is moved out for the length of the call, so that the methods below can borrow `self` mutably.
        let Some(layout) = self.layout.take() else { return self.search_for_headings(row) };

        let result = if layout.sheet != row.sheet {
            self.read_row_of_other_sheet(row);
            Ok(())
        } else if layout.is_plain_list() {
            self.read_row_of_plain_list(row)
        } else {
            self.read_row_of_table(&layout, row)
        };

        self.layout = Some(layout);
        result
    }

    fn search_for_headings(&mut self, row: &Row) -> Result<(), String> {
        if self.searched_sheet != row.sheet {
            self.searched_sheet = row.sheet.to_owned();
            self.searched_rows = 0;
        }
        self.searched_rows += 1;
        if self.searched_rows > MAX_ROWS_SEARCHED {
            return Ok(());
        }

        self.layout = Layout::recognise(row, self.settings, &self.status_like_columns)?;

        // A plain list has no headings, so its first row already names people.
        if self.layout.as_ref().is_some_and(Layout::is_plain_list) {
            self.read_row_of_plain_list(row)?;
        }
        Ok(())
    }

    /// A further sheet adds nobody to the roster. It may be a list of leavers, though, and then the status of the
    /// active people whom it names becomes unknown.
    fn read_row_of_other_sheet(&mut self, row: &Row) {
        self.summary.add_other_sheet(row.sheet);
        if self.settings.presence_only || !suggests_leaving(row) {
            return;
        }

        let reason = self.unknown_reasons.intern(format!(
            "they are also on the sheet \"{}\", which speaks of leaving. Correct it, or hide it",
            row.sheet
        ));
        for address in addresses_in_any_cell(row) {
            self.roster.mark_unknown_if_active(&address, reason.clone());
        }
    }

    /// In a plain list, each address is a separate person.
    fn read_row_of_plain_list(&mut self, row: &Row) -> Result<(), String> {
        let remark = self.find_remark(row);
        if remark.is_some_and(words::means_terminated_or_disabled) {
            return Err(format!(
                "row {} has a status, and no heading says so. Add headings, or set email_column and status_column",
                row.number
            ));
        }

        let addresses = addresses_in_any_cell(row);
        if addresses.is_empty() {
            self.summary.count_row_without_an_address();
            return Ok(());
        }

        let standing = match remark {
            Some(remark) => EmploymentStatus::Unknown(self.unknown_reasons.intern(format!(
                "\"{}\" stands beside them in a list without headings. Add headings, or set presence_only in [roster]",
                text::clip(remark, MAX_QUOTE_LENGTH)
            ))),
            None => EmploymentStatus::Active,
        };
        for address in addresses {
            self.add_person(&[address], &standing);
        }
        Ok(())
    }

    /// Returns the first cell that holds text other than addresses, unless `presence_only` says to ignore such text.
    fn find_remark<'row>(&self, row: &Row<'row>) -> Option<&'row str> {
        if self.settings.presence_only {
            return None;
        }
        row.cells.iter().map(String::as_str).find(|cell| !cell.is_empty() && !holds_only_addresses(cell))
    }

    /// In a table with headings, each row is one person, who may have several addresses.
    fn read_row_of_table(&mut self, layout: &Layout, row: &Row) -> Result<(), String> {
        check_row_width(layout, row)?;

        let address_columns = layout.columns_of_kind(ColumnKind::Address);
        let addresses: Vec<String> = address_columns.flat_map(|column| find_addresses(row.cell(column))).collect();
        if addresses.is_empty() {
            self.summary.count_row_without_an_address();
            return Ok(());
        }

        if !layout.has_a_status() {
            self.note_status_like_columns(layout, row);
        }

        let verdicts = verdict::judge_cells(layout, row, self.today);
        for (index, column) in layout.columns.iter().enumerate() {
            if column.kind.is_a_status() {
                self.summary.count_status_value(index, row.cell(index), &verdicts[index]);
            }
        }

        let standing = match verdicts.into_iter().max() {
            Some(CellVerdict::Left(last_day)) => EmploymentStatus::Left(last_day.and_then(|day| self.end_of_day(day))),
            Some(CellVerdict::Unknown(problem)) => {
                EmploymentStatus::Unknown(self.unknown_reasons.intern(problem.explain(layout, row)))
            }
            Some(CellVerdict::Active | CellVerdict::NoEvidence) | None => EmploymentStatus::Active,
        };
        self.add_person(&addresses, &standing);
        Ok(())
    }

    fn note_status_like_columns(&mut self, layout: &Layout, row: &Row) {
        for column in layout.columns_of_kind(ColumnKind::Other) {
            if is_status_like(row.cell(column)) {
                self.status_like_columns.insert(column);
            }
        }
    }

    fn end_of_day(&self, day: NaiveDate) -> Option<Time> {
        start_of_day(day.succ_opt()?, self.settings.timezone)
    }

    fn add_person(&mut self, addresses: &[String], standing: &EmploymentStatus) {
        self.roster.add(addresses, standing);
        self.summary.count_person(standing);
    }

    /// Returns the roster, unless it has no active person, in which case the file must be wrong or misread.
    fn finish(mut self) -> Result<Roster, String> {
        let Some(layout) = &self.layout else { return Err(self.no_addresses_error()) };
        if self.summary.has_only_rows_without_an_address() {
            return Err(self.no_addresses_error());
        }
        if self.roster.headcount == 0 {
            return Err(match &self.unknown_reasons.first {
                Some(reason) => format!("nobody in it is known to be active: {reason}"),
                None => "it lists nobody who is active. Export it again, or check active_values".to_owned(),
            });
        }

        self.roster.parse_summary = self.summary.describe(layout);
        Ok(self.roster)
    }

    fn no_addresses_error(&self) -> String {
        if self.searched_rows == 0 {
            return "it is empty. Export it again".to_owned();
        }
        if self.layout.is_none()
            && let Some(column) = &self.settings.email_column
        {
            return format!("it has no column \"{column}\". Correct email_column");
        }
        "no column of addresses was recognised. Set email_column, and status_column if it has one".to_owned()
    }
}

/// The reasons why people's status is unknown. Many people can have the same reason, so each is stored once.
#[derive(Default)]
struct UnknownReasons {
    all: HashSet<Arc<str>>,
    first: Option<Arc<str>>,
}

impl UnknownReasons {
    /// Returns the shared copy of `reason`.
    fn intern(&mut self, reason: String) -> Arc<str> {
        if let Some(shared) = self.all.get(reason.as_str()) {
            return shared.clone();
        }

        let shared: Arc<str> = reason.into();
        self.all.insert(shared.clone());
        if self.first.is_none() {
            self.first = Some(shared.clone());
        }
        shared
    }
}

fn addresses_in_any_cell(row: &Row) -> Vec<String> {
    row.cells.iter().flat_map(|cell| find_addresses(cell)).collect()
}

/// Whether the name of the row's sheet, or one of its cells, suggests that the people in the row have left.
fn suggests_leaving(row: &Row) -> bool {
    let has_status_like_name = words::looks_like_a_status(&sheet::heading(row.sheet));
    if has_status_like_name && !words::means_active(row.sheet) {
        return true;
    }
    words::means_terminated(row.sheet) || row.cells.iter().any(|cell| words::means_terminated(cell))
}

/// Rejects a CSV row with a value beyond the last heading, because an unquoted separator has then shifted its cells.
/// In a workbook, such a value has not moved the others.
fn check_row_width(layout: &Layout, row: &Row) -> Result<(), String> {
    let is_csv = row.sheet.is_empty();
    if is_csv && row.cells.iter().skip(layout.columns.len()).any(|cell| !cell.is_empty()) {
        return Err(format!(
            "row {} has more cells than there are headings. Put quotes around a value that holds the separator",
            row.number
        ));
    }
    Ok(())
}

fn is_status_like(cell: &str) -> bool {
    if StatusWord::parse(cell).is_some() {
        return true;
    }
    // A lone letter or digit is more likely an initial or a count than a boolean.
    cell.len() > 1 && parse_bool(&cell.to_lowercase()).is_some()
}
