//! The sheet `assignments`, as reviewers send it back.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::model::{CommitSeq, Time, text};
use crate::query::assignments::AssignmentId;
use crate::sheet::{self, Row, heading};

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

#[derive(Clone)]
pub struct Answer {
    pub file: Arc<str>,
    pub row: u64,
    pub decision: Option<Decision>,
    pub reviewer: Option<String>,
    /// As it was written.
    pub date: Option<String>,
    pub note: Option<String>,
}

impl Answer {
    pub fn place(&self) -> String {
        format!("row {} of {}", self.row, self.file)
    }
}

/// The state that a sheet was written from.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct AsOf(pub CommitSeq, pub Time);

impl AsOf {
    /// The words keep a spreadsheet from rewriting the time.
    pub fn show(self) -> String {
        format!("{} commit {}", self.1.to_rfc3339_opts(chrono::SecondsFormat::Millis, true), self.0.0)
    }

    fn parse(text: &str) -> Option<Self> {
        let (at, commit) = text.split_once(" commit ")?;
        Some(Self(CommitSeq(commit.parse().ok()?), at.parse().ok()?))
    }
}

#[derive(Default)]
pub struct Returned {
    /// As it was given.
    pub file: Arc<str>,
    pub sha256: String,
    pub answers: BTreeMap<AssignmentId, Answer>,
    /// None if the column was deleted.
    pub as_of: Option<AsOf>,
    /// Each with its row.
    pub problems: Vec<(u64, String)>,
    columns: Option<Columns>,
}

#[derive(Clone)]
struct Columns {
    sheet: String,
    id: usize,
    decision: usize,
    reviewer: Option<usize>,
    date: Option<usize>,
    note: Option<usize>,
    as_of: Option<usize>,
}

impl Returned {
    pub fn read(path: &Path) -> Result<Self, String> {
        let bytes = sheet::load(path)?;
        let (file, sha256) = (path.display().to_string().into(), hex::encode(Sha256::digest(&bytes)));
        let mut returned = Self { file, sha256, ..Self::default() };
        sheet::parse(&bytes, &mut |row| {
            returned.take(row);
            Ok(())
        })?;
        match returned.columns {
            None => Err("no row has the headings Id and Decision. Give the sheet `assignments` of a report".to_owned()),
            Some(_) => Ok(returned),
        }
    }

    fn take(&mut self, row: &Row) {
        let find = |name: &str| row.cells.iter().position(|cell| cell.len() < 20 && heading(cell) == name);
        // Sheets that were split among reviewers come back in several tabs, or one below the other.
        if let Some((id, decision)) = find("id").and_then(|id| Some((id, find("decision")?))) {
            let [reviewer, date, note, as_of] = ["reviewer", "reviewdate", "note", "asof"].map(find);
            self.columns = Some(Columns { sheet: row.sheet.to_owned(), id, decision, reviewer, date, note, as_of });
        } else if let Some(columns) = self.columns.clone().filter(|columns| columns.sheet == row.sheet)
            && let Err(problem) = self.answer(row, &columns)
        {
            self.problems.push((row.number, problem));
        }
    }

    fn answer(&mut self, row: &Row, columns: &Columns) -> Result<(), String> {
        let (id, word) = (row.cell(columns.id), row.cell(columns.decision));
        let id = match AssignmentId::parse(id) {
            Some(id) => id,
            // A note or a total.
            None if word.parse::<Decision>().is_err() => return Ok(()),
            None => return Err(format!("the id \"{}\" is unknown", text::clip(id, 40))),
        };
        let unknown = |_| format!("the decision \"{}\" is neither keep nor revoke", text::clip(word, 40));
        let decision = (!word.is_empty()).then(|| word.parse()).transpose().map_err(unknown)?;
        self.as_of = self.as_of.max(columns.as_of.and_then(|column| AsOf::parse(row.cell(column))));
        match self.answers.get(&id).and_then(|first| Some((first.row, first.decision?))) {
            Some((other, first)) if decision.is_some_and(|second| second != first) => {
                Err(format!("{} is decided the other way in row {other}", id.0))
            }
            Some(_) => Ok(()),
            None => {
                let cell =
                    |column: Option<usize>| column.map(|it| text::clip(row.cell(it), 1000)).filter(|it| !it.is_empty());
                let [reviewer, date, note] = [columns.reviewer, columns.date, columns.note].map(cell);
                self.answers
                    .insert(id, Answer { file: self.file.clone(), row: row.number, decision, reviewer, date, note });
                Ok(())
            }
        }
    }
}
