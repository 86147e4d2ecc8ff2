//! Holds a filled-in review against today's access.

mod outcome;
pub mod returned;

use std::collections::HashMap;
use std::path::Path;

use futures_util::TryStreamExt;
use outcome::Evidence;
pub use outcome::{Followup, State};
use returned::{AsOf, Returned};

use super::assignments::{self, AssignmentId, Item, Novelty, identify};
use super::caveats::Caveat;
use super::view::{Question, View};
use super::{ReportError, Result, log};
use crate::model::{CommitSeq, Policy, text};
use crate::store::{EventFilter, Store};

const MOST_PROBLEMS: usize = 20;

/// What needs doing comes first. A row that says keep, and still holds what it did, is left out.
pub async fn follow_up(store: &Store, policy: &Policy, file: &Path) -> Result<(Vec<Followup>, Vec<Caveat>)> {
    let unusable = |why: String| ReportError::Usage(format!("{} cannot be used: {why}", file.display()));
    let mut returned = Returned::read(file).map_err(unusable)?;
    let today = View::open(store, Question::default()).await?;
    let AsOf(commit, at) = match returned.as_of {
        Some(as_of) => as_of,
        None => infer(store, &returned).await?,
    };
    let then = View::open(store, Question { at: Some(at), commit: Some(commit), ..Question::default() }).await?;
    let reviewed = assignments::all(&then, policy).await?;

    let known: std::collections::HashSet<&AssignmentId> = reviewed.iter().map(|it| &it.id).collect();
    let unknown = returned.answers.iter().filter(|(id, _)| !known.contains(id));
    returned
        .problems
        .extend(unknown.map(|(id, it)| (it.row, format!("the id \"{}\" is unknown", text::clip(&id.0, 40)))));
    if !returned.problems.is_empty() {
        returned.problems.sort();
        let problems = returned.problems.iter().map(|(row, problem)| format!("in row {row} {problem}"));
        return Err(unusable(format!(
            "{}. Correct that, or check that the report was written from this database",
            text::list(problems, MOST_PROBLEMS)
        )));
    }

    let filter = EventFilter { since: Some(at), types: Some(outcome::ENDINGS.to_vec()), ..EventFilter::default() };
    let evidence = Evidence {
        reviewed: &reviewed,
        held: &assignments::all(&today, policy).await?,
        today: &today,
        endings: &log::events(store, filter).try_concat().await?,
        novelty: &Novelty::read(store).await?,
    };
    Ok((evidence.judge(&returned.answers), today.caveats.clone()))
}

/// The first moment at which all the sheet's assignments were held.
async fn infer(store: &Store, returned: &Returned) -> Result<AsOf> {
    let mut conn = store.read().await?;
    let mut spans: HashMap<AssignmentId, Vec<(CommitSeq, Option<CommitSeq>)>> = HashMap::new();
    conn.each_entry(|listing, entry, from, until| {
        let ids = Item::all(entry).filter_map(|item| identify(listing, entry, item)).map(|(_, id)| id);
        ids.filter(|id| returned.answers.contains_key(id))
            .for_each(|id| spans.entry(id).or_default().push((from, until)));
    })
    .await?;
    let mut commit = conn.first_poll().await?.ok_or(ReportError::Empty)?.seq;
    loop {
        let next_held = |spans: &Vec<(CommitSeq, Option<CommitSeq>)>| {
            spans.iter().filter(|(_, until)| until.is_none_or(|until| until > commit)).map(|(from, _)| *from).min()
        };
        match spans.values().filter_map(next_held).max() {
            Some(later) if later > commit => commit = later,
            _ => return Ok(AsOf(commit, conn.moment_of(commit).await?.ok_or(ReportError::Empty)?.at)),
        }
    }
}
