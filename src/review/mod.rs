//! Holds a filled-in review against today's access.

mod merge;
mod outcome;
pub mod returned;
pub mod signed;

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use futures_util::TryStreamExt;
use merge::Merged;
use outcome::Evidence;
pub use outcome::{Followup, State};
use returned::{AsOf, Returned};

use crate::model::{CommitSeq, ReviewedFile, Time, text};
use crate::query::assignments::{self, Assignment, AssignmentId, Novelty, RoleOrTeam, identify};
use crate::query::caveats::{self, Caveat};
use crate::query::view::{Question, View};
use crate::query::{QueryError, Result, log};
use crate::rules::Policy;
use crate::store::{EventFilter, Store};

const MAX_PROBLEMS: usize = 20;
const MAX_FILES: usize = 200;

/// A filled-in review, held against today's access.
pub struct CheckedReview {
    /// What needs doing comes first. A row that says keep, and still holds what it did, is left out.
    pub rows: Vec<Followup>,
    pub caveats: Vec<Caveat>,
    pub merged: Merged,
    pub reviewed: Vec<Assignment>,
    pub as_of: Time,
    pub files: Vec<ReviewedFile>,
}

impl CheckedReview {
    /// Every row is decided, and what was to be revoked is known to be gone.
    pub fn is_complete(&self) -> bool {
        self.rows.iter().all(|row| row.state.is_settled()) && !caveats::is_in_doubt(&self.caveats)
    }

    /// A sentence for each thing that keeps it from being signed.
    pub fn obstacles(&self) -> Vec<String> {
        let unsettled = self.rows.iter().filter(|row| !row.state.is_settled()).map(|row| {
            let place = self.merged.answers.get(&row.assignment.id).map_or("a row".to_owned(), |answer| answer.place());
            format!(
                "{place} ({}, {}) is {}: {}",
                row.assignment.principal.label(),
                row.assignment.phrase(),
                row.state,
                row.detail
            )
        });
        let doubts = self.caveats.iter().filter(|caveat| caveat.is_doubt).map(|caveat| caveat.text.clone());
        doubts.chain(unsettled).chain(self.merged.flaws.iter().cloned()).collect()
    }
}

fn unusable(file: impl std::fmt::Display, why: &str) -> QueryError {
    QueryError::Usage(format!("{file} cannot be used: {why}"))
}

fn read_all(paths: &[PathBuf]) -> Result<Vec<Returned>> {
    if paths.len() > MAX_FILES {
        return Err(QueryError::Usage(format!("a review may have {MAX_FILES} files. Put some into one workbook")));
    }
    let read = |path: &PathBuf| Returned::read(path).map_err(|why| unusable(path.display(), &why));
    let files: Vec<Returned> = paths.iter().map(read).collect::<Result<_>>()?;
    let mut dated = files.iter().filter_map(|file| Some((&file.file, file.as_of?)));
    if let Some((first, as_of)) = dated.next()
        && let Some((other, _)) = dated.find(|(_, own)| *own != as_of)
    {
        return Err(unusable(other, &format!("it is from another report than {first}. Give the files of one review")));
    }
    Ok(files)
}

fn check_rows(file: &Returned, known: &HashSet<&AssignmentId>) -> Result<()> {
    let unknown = file.answers.iter().filter(|(id, _)| !known.contains(id));
    let mut problems = file.problems.clone();
    problems.extend(unknown.map(|(id, it)| (it.row, format!("the id \"{}\" is unknown", text::clip(&id.0, 40)))));
    problems.sort();
    let listed = text::list(problems.iter().map(|(row, problem)| format!("in row {row} {problem}")), MAX_PROBLEMS);
    let advice = "Correct that, or check that the report was written from this database";
    if problems.is_empty() { Ok(()) } else { Err(unusable(&file.file, &format!("{listed}. {advice}"))) }
}

pub async fn follow_up(store: &Store, policy: &Policy, paths: &[PathBuf]) -> Result<CheckedReview> {
    let (files, today) = (read_all(paths)?, View::open(store, Question::default()).await?);
    let AsOf(commit, at) = match files.iter().find_map(|file| file.as_of) {
        Some(as_of) => as_of,
        None => infer(store, &files).await?,
    };
    let then = View::open(store, Question { at: Some(at), commit: Some(commit), ..Question::default() }).await?;
    let (reviewed, held) = tokio::try_join!(assignments::all(&then, policy), assignments::all(&today, policy))?;
    let known = reviewed.iter().map(|it| &it.id).collect();
    files.iter().try_for_each(|file| check_rows(file, &known))?;
    let merged = merge::merge(&files, &reviewed, today.at.date_naive());

    let filter = EventFilter { since: Some(at), types: Some(outcome::ENDINGS.to_vec()), ..EventFilter::default() };
    let evidence = Evidence {
        reviewed: &reviewed,
        held: &held,
        today: &today,
        endings: &log::events(store, filter).try_concat().await?,
        novelty: &Novelty::read(store).await?,
    };
    let (rows, caveats) = (evidence.judge(&merged.answers), today.caveats.clone());
    let name = |file: &Returned| Path::new(&*file.file).file_name().unwrap_or_default().display().to_string();
    let files = files.iter().map(|file| ReviewedFile { name: name(file), sha256: file.sha256.clone() }).collect();
    Ok(CheckedReview { rows, caveats, merged, reviewed, as_of: at, files })
}

/// The first moment at which all the sheet's assignments were held.
async fn infer(store: &Store, files: &[Returned]) -> Result<AsOf> {
    let mut conn = store.read().await?;
    let mut spans: HashMap<AssignmentId, Vec<(CommitSeq, Option<CommitSeq>)>> = HashMap::new();
    conn.each_entry(|listing, entry, from, until| {
        let ids = RoleOrTeam::all(entry).filter_map(|item| identify(listing, entry, item)).map(|(_, id)| id);
        ids.filter(|id| files.iter().any(|file| file.answers.contains_key(id)))
            .for_each(|id| spans.entry(id).or_default().push((from, until)));
    })
    .await?;
    let mut commit = conn.first_poll().await?.ok_or(QueryError::Empty)?.seq;
    loop {
        let next_held = |spans: &Vec<(CommitSeq, Option<CommitSeq>)>| {
            spans.iter().filter(|(_, until)| until.is_none_or(|until| until > commit)).map(|(from, _)| *from).min()
        };
        match spans.values().filter_map(next_held).max() {
            Some(later) if later > commit => commit = later,
            _ => return Ok(AsOf(commit, conn.moment_of(commit).await?.ok_or(QueryError::Empty)?.at)),
        }
    }
}
