//! Reads the sheet `assignments` of a report, as reviewers send it back with their decisions.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use chrono::SecondsFormat;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::model::{CommitSeq, Time, text};
use crate::query::assignments::AssignmentId;
use crate::sheet::{self, Row, heading};

/// A longer cell is not taken for a heading.
const MAX_HEADING_BYTES: usize = 19;
/// The length to which a reviewer's name, date and note are clipped.
const MAX_CELL_LENGTH: usize = 1000;
/// The length to which a cell is clipped when an error quotes it.
const MAX_QUOTE_LENGTH: usize = 40;

/// The order of the variants matters: where reviewers disagree, the later variant counts.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    strum::Display,
    strum::EnumString,
    strum::VariantNames,
    Serialize,
    Deserialize,
)]
#[strum(serialize_all = "snake_case", ascii_case_insensitive)]
#[serde(rename_all = "snake_case")]
pub enum Decision {
    Keep,
    Revoke,
}

/// What a reviewer wrote in the row of one assignment.
#[derive(Clone)]
pub struct Answer {
    pub file: Arc<str>,
    pub row: u64,
    pub decision: Option<Decision>,
    pub reviewer: Option<String>,
    /// The review date, as it was written.
    pub date: Option<String>,
    pub note: Option<String>,
}

impl Answer {
    pub fn place(&self) -> String {
        format!("row {} of {}", self.row, self.file)
    }
}

/// The commit and the time of the view from which a sheet was written.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct AsOf(pub CommitSeq, pub Time);

impl AsOf {
    /// Formats the cell. The word "commit" keeps a spreadsheet from taking it for a time and rewriting it.
    pub fn show(self) -> String {
        let Self(commit, at) = self;
        format!("{} commit {}", at.to_rfc3339_opts(SecondsFormat::Millis, true), commit.0)
    }

    fn parse(text: &str) -> Option<Self> {
        let (at, commit) = text.split_once(" commit ")?;
        Some(Self(CommitSeq(commit.parse().ok()?), at.parse().ok()?))
    }
}

/// One file that a reviewer sent back.
#[derive(Default)]
pub struct ReturnedFile {
    /// The path, as the user gave it.
    pub path: Arc<str>,
    pub sha256: String,
    pub answers: BTreeMap<AssignmentId, Answer>,
    /// None if the column was deleted.
    pub as_of: Option<AsOf>,
    pub problems: Vec<RowProblem>,
}

/// Why a row cannot be used.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct RowProblem {
    pub row: u64,
    pub message: String,
}

/// The positions of the columns under one row of headings.
struct Columns {
    sheet: String,
    id: usize,
    decision: usize,
    reviewer: Option<usize>,
    date: Option<usize>,
    note: Option<usize>,
    as_of: Option<usize>,
}

impl Columns {
    /// Returns None unless the row has the headings Id and Decision.
    fn from_headings(row: &Row) -> Option<Self> {
        let find =
            |name: &str| row.cells.iter().position(|cell| cell.len() <= MAX_HEADING_BYTES && heading(cell) == name);
        Some(Self {
            id: find("id")?,
            decision: find("decision")?,
            reviewer: find("reviewer"),
            date: find("reviewdate"),
            note: find("note"),
            as_of: find("asof"),
            sheet: row.sheet.to_owned(),
        })
    }
}

impl ReturnedFile {
    pub fn read(path: &Path) -> Result<Self, String> {
        let bytes = sheet::load(path)?;
        let mut file = Self {
            path: path.display().to_string().into(),
            sha256: hex::encode(Sha256::digest(&bytes)),
            ..Self::default()
        };

        // A sheet that was split among reviewers comes back in several tabs, or with one part below the other. So any
        // row can hold headings, which apply to the rest of its tab or until the next ones.
        let mut current_columns = None;
        sheet::parse(&bytes, &mut |row| {
            if let Some(columns) = Columns::from_headings(row) {
                current_columns = Some(columns);
            } else if let Some(columns) = &current_columns
                && columns.sheet == row.sheet
                && let Err(message) = file.add_row(row, columns)
            {
                file.problems.push(RowProblem { row: row.number, message });
            }
            Ok(())
        })?;

        if current_columns.is_none() {
            return Err("no row has the headings Id and Decision. Give the sheet `assignments` of a report".to_owned());
        }
        Ok(file)
    }

    fn add_row(&mut self, row: &Row, columns: &Columns) -> Result<(), String> {
        let id_cell = row.cell(columns.id);
        let decision_cell = row.cell(columns.decision);
        let Some(id) = AssignmentId::parse(id_cell) else {
            // A row with neither an id nor a decision is a note or a total.
            let has_decision = decision_cell.parse::<Decision>().is_ok();
            return if has_decision { Err(unknown_id_message(id_cell)) } else { Ok(()) };
        };
        let decision = parse_decision(decision_cell)?;

        if let Some(column) = columns.as_of {
            self.as_of = self.as_of.max(AsOf::parse(row.cell(column)));
        }

        // Of several rows for one assignment, the first with a decision counts.
        if let Some(earlier) = self.answers.get(&id)
            && earlier.decision.is_some()
        {
            if decision.is_some() && decision != earlier.decision {
                return Err(format!("{} is decided the other way in row {}", id.0, earlier.row));
            }
            return Ok(());
        }

        let answer = Answer {
            file: self.path.clone(),
            row: row.number,
            decision,
            reviewer: optional_cell(row, columns.reviewer),
            date: optional_cell(row, columns.date),
            note: optional_cell(row, columns.note),
        };
        self.answers.insert(id, answer);
        Ok(())
    }
}

/// An empty cell is no decision.
fn parse_decision(cell: &str) -> Result<Option<Decision>, String> {
    if cell.is_empty() {
        return Ok(None);
    }
    match cell.parse() {
        Ok(decision) => Ok(Some(decision)),
        Err(_) => Err(format!("the decision \"{}\" is neither keep nor revoke", text::clip(cell, MAX_QUOTE_LENGTH))),
    }
}

/// Returns None if the column is missing or the cell is empty.
fn optional_cell(row: &Row, column: Option<usize>) -> Option<String> {
    let content = text::clip(row.cell(column?), MAX_CELL_LENGTH);
    if content.is_empty() { None } else { Some(content) }
}

pub(super) fn unknown_id_message(id: &str) -> String {
    format!("the id \"{}\" is unknown", text::clip(id, MAX_QUOTE_LENGTH))
}
