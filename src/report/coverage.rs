//! The sheet of what the audit could not see in the period.

use super::{Inputs, Sheet, TimeFormat};
use crate::model::Time;
use crate::query::Result;
use crate::query::coverage::{self, UnreadGroup, UnwatchedPeriod};
use crate::store::Moment;

pub struct Coverage {
    pub sheet: Sheet,
    /// The number of polls in the period and how many of them were complete, in words.
    pub polls: String,
    pub blind_spots: usize,
    /// The start of the history, if that is within the period.
    pub history_start: Option<Time>,
}

pub async fn read(inputs: &Inputs<'_>) -> Result<Coverage> {
    let Inputs { store, view, times, from, .. } = *inputs;
    let mut builder = SheetBuilder { from, to: view.at, times, rows: Vec::new(), blind_spots: 0 };
    let mut conn = store.read().await?;

    // There is no commit at the period's start if the history starts later.
    let commit_at_start = conn.moment(Some(from)).await?.map(|moment| moment.seq);
    let first_moment = conn.first_moment().await?;
    let history_start = if commit_at_start.is_none() { first_moment.map(|moment| moment.at) } else { None };
    if let Some(history_start) = history_start {
        builder.add_time_before_history(history_start);
    }

    let first_commit = commit_at_start.unwrap_or_default();
    let last_commit = view.moment.seq;
    let poll_before_period = conn.last_poll(first_commit).await?;
    let polls = conn.polls(from, view.at).await?;
    builder.add_missed_polls(poll_before_period.iter().chain(&polls));

    for unread in coverage::unread(&mut conn, first_commit, last_commit, true, |_| true).await? {
        builder.add_unread(&unread);
    }

    // If the history starts within the period, the row "Before the history" already covers the time before the first
    // poll. What that poll found needs no row that says that it was not watched before.
    let first_poll_commit = polls.first().map(|poll| poll.seq);
    let baseline_commit = commit_at_start.or(first_poll_commit).unwrap_or(last_commit);
    for unwatched in coverage::unwatched(&mut conn, baseline_commit, last_commit).await? {
        builder.add_unwatched(&unwatched);
    }

    let sheet = Sheet {
        file_stem: "coverage",
        title: "Coverage",
        description: "Everything that the audit could not see in the period. At all other times it read every listed \
                      source in full.",
        columns: &["Kind", "What", "From", "Until", "Reason"],
        rows: builder.rows,
    };
    Ok(Coverage { sheet, polls: describe_polls(&polls), blind_spots: builder.blind_spots, history_start })
}

fn describe_polls(polls: &[Moment]) -> String {
    let complete_count = polls.iter().filter(|moment| moment.poll.is_some_and(|poll| poll.failed == 0)).count();
    format!("{}, of which {complete_count} read everything", polls.len())
}

/// Collects the sheet's rows, and counts those that are blind spots.
struct SheetBuilder {
    /// The period's start.
    from: Time,
    /// The period's end.
    to: Time,
    times: TimeFormat,
    rows: Vec<Vec<String>>,
    blind_spots: usize,
}

impl SheetBuilder {
    fn add_time_before_history(&mut self, history_start: Time) {
        let reason = "The audit had not started, so nothing is known";
        self.add_row("Before the history", "everything", self.from, Some(history_start), reason);
    }

    /// Adds a row for each poll that went stale before the next poll, or before the period's end.
    fn add_missed_polls<'a>(&mut self, polls: impl Iterator<Item = &'a Moment>) {
        let mut polls = polls.peekable();
        while let Some(poll) = polls.next() {
            let next_poll_at = polls.peek().map(|next| next.at);
            if !poll.is_fresh(next_poll_at.unwrap_or(self.to)) {
                let reason = "No poll ran as scheduled. Lasting changes were found by the next one";
                self.add_row("No polls", "everything", poll.at, next_poll_at, reason);
                self.blind_spots += 1;
            }
        }
    }

    fn add_unread(&mut self, unread: &UnreadGroup) {
        let kind = if unread.is_blind { "Blind spot" } else { "Not permitted" };
        self.add_row(kind, &unread.what(usize::MAX), unread.from, unread.until, &unread.reason);
        if unread.is_blind {
            self.blind_spots += 1;
        }
    }

    fn add_unwatched(&mut self, unwatched: &UnwatchedPeriod) {
        let was_watched_before = unwatched.from.is_some();
        let is_watched_again = unwatched.until.is_some_and(|until| until <= self.to);
        let did_not_exist = unwatched.project_did_not_exist;

        let (kind, reason) = if !was_watched_before {
            let reason = if did_not_exist { "It did not exist yet" } else { "It was not in the configuration" };
            ("Not yet watched", reason)
        } else if is_watched_again {
            let reason =
                if did_not_exist { "It was not in the organization" } else { "It was out of the configuration" };
            ("Not watched", reason)
        } else {
            let reason = if did_not_exist {
                "It was deleted, or moved to another organization"
            } else {
                "It was taken out of the configuration"
            };
            ("No longer watched", reason)
        };
        self.add_row(kind, &unwatched.what, unwatched.from.unwrap_or(self.from), unwatched.until, reason);
    }

    fn add_row(&mut self, kind: &str, what: &str, from: Time, until: Option<Time>, reason: &str) {
        let until = match until {
            Some(until) if until <= self.to => self.times.format(until),
            _ => "the period's end".to_owned(),
        };
        self.rows.push(vec![kind.to_owned(), what.to_owned(), self.times.format(from), until, reason.to_owned()]);
    }
}
