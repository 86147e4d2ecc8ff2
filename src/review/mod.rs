//! Compares a filled-in access review with the current access, to check that its decisions were carried out.

mod ending;
mod merge;
mod outcome;
pub mod returned;
pub mod signed;

use std::collections::{HashMap, HashSet};
use std::fmt::Display;
use std::path::{Path, PathBuf};

use merge::MergedAnswers;
use outcome::ReviewComparison;
pub use outcome::{ReviewRow, State};
use returned::{Answer, AsOf, ReturnedFile, RowProblem};

use crate::model::{CommitSeq, ReviewedFile, Time, text};
use crate::query::assignments::{self, Assignment, AssignmentId, Baselines, RoleOrTeam, identify};
use crate::query::caveats::{self, Caveat};
use crate::query::view::{Question, View};
use crate::query::{QueryError, Result};
use crate::rules::Policy;
use crate::store::Store;

/// How many problems with the rows of one file an error lists.
const MAX_PROBLEMS: usize = 20;
const MAX_FILES: usize = 200;

/// A filled-in review, compared with the current access.
pub struct CheckedReview {
    /// The rows that need action come first. An assignment that was kept, and has not gained roles, has no row.
    pub rows: Vec<ReviewRow>,
    pub caveats: Vec<Caveat>,
    pub merged: MergedAnswers,
    /// The assignments that the report listed.
    pub reviewed: Vec<Assignment>,
    /// The moment that the report showed.
    pub as_of: Time,
    pub files: Vec<ReviewedFile>,
}

impl CheckedReview {
    /// Whether every row is decided, and everything that was to be revoked is known to be gone.
    pub fn is_complete(&self) -> bool {
        self.rows.iter().all(|row| row.state.is_settled()) && !caveats::is_in_doubt(&self.caveats)
    }

    /// Returns a sentence for each thing that keeps the review from being signed.
    pub fn obstacles(&self) -> Vec<String> {
        let mut obstacles = Vec::new();
        for caveat in self.caveats.iter().filter(|caveat| caveat.is_doubt()) {
            obstacles.push(caveat.text.clone());
        }
        for row in self.rows.iter().filter(|row| !row.state.is_settled()) {
            let place = self.merged.answers.get(&row.assignment.id).map_or("a row".to_owned(), Answer::place);
            let assignment = merge::describe(&row.assignment);
            obstacles.push(format!("{place} ({assignment}) is {}: {}", row.state, row.detail));
        }
        obstacles.extend_from_slice(&self.merged.flaws);
        obstacles
    }
}

/// Reads the files of one review, and finds what became of each assignment in it.
pub async fn follow_up(store: &Store, policy: &Policy, paths: &[PathBuf]) -> Result<CheckedReview> {
    let files = read_files(paths)?;
    let current_view = View::open(store, Question::default()).await?;

    let AsOf(commit, as_of) = match files.iter().find_map(|file| file.as_of) {
        Some(as_of) => as_of,
        None => infer_as_of(store, &files).await?,
    };
    let report_view =
        View::open(store, Question { at: Some(as_of), commit: Some(commit), ..Question::default() }).await?;
    let (reviewed, current) =
        tokio::try_join!(assignments::all(&report_view, policy), assignments::all(&current_view, policy))?;

    let reviewed_ids = reviewed.iter().map(|assignment| &assignment.id).collect();
    for file in &files {
        check_rows(file, &reviewed_ids)?;
    }
    let merged = merge::merge(&files, &reviewed, current_view.at.date_naive());

    let endings = ending::read_since(store, as_of).await?;
    let novelty = Baselines::read(store).await?;
    let comparison = ReviewComparison::new(&reviewed, &current, &current_view, &endings);
    let rows = comparison.rows(&merged.answers, &novelty);

    let files = files.iter().map(name_and_hash).collect();
    Ok(CheckedReview { rows, caveats: current_view.caveats, merged, reviewed, as_of, files })
}

/// Reads the files, and checks that they come from the same report.
fn read_files(paths: &[PathBuf]) -> Result<Vec<ReturnedFile>> {
    if paths.len() > MAX_FILES {
        return Err(QueryError::Usage(format!("a review may have {MAX_FILES} files. Put some into one workbook")));
    }

    let mut files = Vec::new();
    for path in paths {
        files.push(ReturnedFile::read(path).map_err(|problem| unusable_file(path.display(), &problem))?);
    }

    let mut dated_files = files.iter().filter(|file| file.as_of.is_some());
    if let Some(first) = dated_files.next()
        && let Some(other) = dated_files.find(|file| file.as_of != first.as_of)
    {
        let problem = format!("it is from another report than {}. Give the files of one review", first.path);
        return Err(unusable_file(&other.path, &problem));
    }
    Ok(files)
}

/// Fails if a row could not be read, or names an assignment that the report did not have.
fn check_rows(file: &ReturnedFile, reviewed_ids: &HashSet<&AssignmentId>) -> Result<()> {
    let mut problems = file.problems.clone();
    for (id, answer) in &file.answers {
        if !reviewed_ids.contains(id) {
            problems.push(RowProblem { row: answer.row, message: returned::unknown_id_message(&id.0) });
        }
    }
    if problems.is_empty() {
        return Ok(());
    }

    problems.sort();
    let sentences = problems.iter().map(|problem| format!("in row {} {}", problem.row, problem.message));
    let listed = text::list(sentences, MAX_PROBLEMS);
    let advice = "Correct that, or check that the report was written from this database";
    Err(unusable_file(&file.path, &format!("{listed}. {advice}")))
}

fn unusable_file(path: impl Display, problem: &str) -> QueryError {
    QueryError::Usage(format!("{path} cannot be used: {problem}"))
}

fn name_and_hash(file: &ReturnedFile) -> ReviewedFile {
    let name = Path::new(&*file.path).file_name().unwrap_or_default();
    ReviewedFile { name: name.display().to_string(), sha256: file.sha256.clone() }
}

/// The commits during which one stored entry showed an assignment.
struct HeldSpan {
    from: CommitSeq,
    /// The first commit that no longer had the entry.
    until: Option<CommitSeq>,
}

/// Finds the moment of a report whose column "As of" was deleted: the first at which all its assignments were held.
async fn infer_as_of(store: &Store, files: &[ReturnedFile]) -> Result<AsOf> {
    let mut conn = store.read().await?;
    let mut spans_by_id: HashMap<AssignmentId, Vec<HeldSpan>> = HashMap::new();
    conn.each_entry(|listing, entry, from, until| {
        for part in RoleOrTeam::all(entry) {
            if let Some((_, id)) = identify(listing, entry, part)
                && files.iter().any(|file| file.answers.contains_key(&id))
            {
                spans_by_id.entry(id).or_default().push(HeldSpan { from, until });
            }
        }
    })
    .await?;

    // Each step moves to the latest start that some assignment is waiting for. Another may have ended by then, so the
    // step is repeated. An assignment that is never held again is ignored.
    let mut commit = conn.first_poll().await?.ok_or(QueryError::Empty)?.seq;
    while let Some(latest_start) = spans_by_id.values().filter_map(|spans| earliest_start(spans, commit)).max()
        && latest_start > commit
    {
        commit = latest_start;
    }

    let moment = conn.moment_of(commit).await?.ok_or(QueryError::Empty)?;
    Ok(AsOf(commit, moment.at))
}

/// Returns the earliest start among the spans that have not ended by `commit`.
fn earliest_start(spans: &[HeldSpan], commit: CommitSeq) -> Option<CommitSeq> {
    spans.iter().filter(|span| span.until.is_none_or(|until| until > commit)).map(|span| span.from).min()
}
