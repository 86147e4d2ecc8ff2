//! Counts what the reader finds, and describes it so that the operator can check how the file was understood.

use std::collections::{BTreeMap, BTreeSet};

use super::layout::{ColumnKind, Layout};
use super::verdict::CellVerdict;
use crate::model::{EmploymentStatus, text};

/// A status column's further values are counted together.
const MAX_DISTINCT_VALUES: usize = 12;
const MAX_VALUE_LENGTH: usize = 40;
const MAX_HEADINGS_LISTED: usize = 8;
const MAX_SHEETS_LISTED: usize = 5;

#[derive(Default)]
pub struct Summary {
    active: usize,
    left: usize,
    unknown: usize,
    rows_without_an_address: usize,
    /// The values of each status column, by the column's index.
    status_values: BTreeMap<usize, ValueCounts>,
    /// The names of the sheets after the one that holds the roster.
    other_sheets: BTreeSet<String>,
}

impl Summary {
    pub fn count_person(&mut self, standing: &EmploymentStatus) {
        match standing {
            EmploymentStatus::Active => self.active += 1,
            EmploymentStatus::Left(_) => self.left += 1,
            EmploymentStatus::Unknown(_) => self.unknown += 1,
        }
    }

    pub fn count_row_without_an_address(&mut self) {
        self.rows_without_an_address += 1;
    }

    pub fn count_status_value(&mut self, column: usize, value: &str, verdict: &CellVerdict) {
        self.status_values.entry(column).or_default().add(value, verdict);
    }

    pub fn add_other_sheet(&mut self, name: &str) {
        self.other_sheets.insert(name.to_owned());
    }

    /// Whether there are rows below the headings, and none of them has an address.
    pub fn has_only_rows_without_an_address(&self) -> bool {
        self.active + self.left + self.unknown == 0 && self.rows_without_an_address > 0
    }

    /// Describes how the file was read, in a few sentences.
    pub fn describe(&self, layout: &Layout) -> Vec<String> {
        let mut lines = vec![self.describe_totals(layout)];
        for (column, values) in &self.status_values {
            lines.push(format!("under \"{}\": {}", layout.columns[*column].heading, values.describe()));
        }

        let end_date_headings = list_headings(layout, ColumnKind::EndDate);
        if !end_date_headings.is_empty() {
            lines.push(format!("under {end_date_headings}, a past day means left"));
        }
        let secondary_headings = list_headings(layout, ColumnKind::SecondaryStatus);
        if !secondary_headings.is_empty() {
            lines.push(format!("under {secondary_headings}, a word for leaving counts too"));
        }

        if !layout.has_a_status() {
            lines.push("it has no status, so being in it counts as active".to_owned());
        }
        if self.rows_without_an_address > 0 {
            lines.push(format!("{} without an address", text::count(self.rows_without_an_address, "row")));
        }
        if !self.other_sheets.is_empty() {
            lines.push(format!("nobody was taken from {}", text::list(&self.other_sheets, MAX_SHEETS_LISTED)));
        }
        lines
    }

    fn describe_totals(&self, layout: &Layout) -> String {
        let sheet = if layout.sheet.is_empty() { String::new() } else { format!("sheet \"{}\", ", layout.sheet) };
        let source = if layout.is_plain_list() {
            "a plain list".to_owned()
        } else {
            format!("addresses under {}", list_headings(layout, ColumnKind::Address))
        };
        format!("{sheet}{source}: {} active, {} left, {} unknown", self.active, self.left, self.unknown)
    }
}

fn list_headings(layout: &Layout, kind: ColumnKind) -> String {
    let headings = layout.columns_of_kind(kind).map(|index| format!("\"{}\"", layout.columns[index].heading));
    text::list(headings, MAX_HEADINGS_LISTED)
}

/// How many rows hold each value of one status column.
#[derive(Default)]
struct ValueCounts {
    by_value: BTreeMap<String, ValueCount>,
    rows_with_other_values: usize,
}

struct ValueCount {
    /// What the value was taken to mean: "active", "left" or "unknown".
    meaning: &'static str,
    rows: usize,
}

impl ValueCounts {
    fn add(&mut self, value: &str, verdict: &CellVerdict) {
        let value = text::clip(value, MAX_VALUE_LENGTH);
        if let Some(count) = self.by_value.get_mut(&value) {
            count.rows += 1;
            return;
        }
        if self.by_value.len() >= MAX_DISTINCT_VALUES {
            self.rows_with_other_values += 1;
            return;
        }

        let meaning = match verdict {
            CellVerdict::Active | CellVerdict::NoEvidence => "active",
            CellVerdict::Unknown(_) => "unknown",
            CellVerdict::Left(_) => "left",
        };
        self.by_value.insert(value, ValueCount { meaning, rows: 1 });
    }

    fn describe(&self) -> String {
        let mut parts = Vec::new();
        if self.rows_with_other_values > 0 {
            parts.push(format!("{} with other values", self.rows_with_other_values));
        }
        for (value, count) in &self.by_value {
            parts.push(format!("{} \"{value}\" ({})", count.rows, count.meaning));
        }
        text::list(parts, usize::MAX)
    }
}
