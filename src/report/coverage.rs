//! What the audit could not see in the period.

use super::{Sheet, Subject};
use crate::model::Time;
use crate::query::{Result, coverage};

pub struct Coverage {
    pub sheet: Sheet,
    /// A sentence on the polls that were made.
    pub polls: String,
    pub blind_spots: usize,
    /// The start of the history, if that is within the period.
    pub starts: Option<Time>,
}

pub async fn read(subject: &Subject<'_>) -> Result<Coverage> {
    let Subject { store, view: end, clock, from, .. } = *subject;
    let (mut conn, to) = (store.read().await?, end.at);
    let row = |kind: &str, what: &str, from: Time, until: Option<Time>, reason: &str| {
        let until = until.filter(|until| *until <= to).map_or("the period's end".to_owned(), |until| clock.show(until));
        vec![kind.to_owned(), what.to_owned(), clock.show(from), until, reason.to_owned()]
    };
    let start = conn.moment(Some(from)).await?.map(|moment| moment.seq);
    let starts = conn.first_moment().await?.filter(|_| start.is_none()).map(|first| first.at);
    let before =
        |at| row("Before the history", "everything", from, Some(at), "The audit had not started, so nothing is known");
    let (mut rows, mut blind_spots) = (Vec::from_iter(starts.map(before)), 0);

    let (earlier, polls) = (conn.last_poll(start.unwrap_or_default()).await?, conn.polls(from, to).await?);
    let chain: Vec<_> = earlier.iter().chain(&polls).collect();
    for (index, poll) in chain.iter().enumerate() {
        let next = chain.get(index + 1).map(|next| next.at);
        if !poll.is_fresh(next.unwrap_or(to)) {
            let reason = "No poll ran as scheduled. Lasting changes were found by the next one";
            rows.push(row("No polls", "everything", poll.at, next, reason));
            blind_spots += 1;
        }
    }
    for unread in coverage::unread(&mut conn, start.unwrap_or_default(), end.moment.seq, true, |_| true).await? {
        let kind = if unread.is_blind { "Blind spot" } else { "Not permitted" };
        rows.push(row(kind, &unread.what(usize::MAX), unread.from, unread.until, &unread.reason));
        blind_spots += usize::from(unread.is_blind);
    }
    // Before the history, what the first poll found needs no row of its own.
    let settled = start.or(polls.first().map(|poll| poll.seq)).unwrap_or(end.moment.seq);
    for it in coverage::unwatched(&mut conn, settled, end.moment.seq).await? {
        let (kind, reason) = match (it.from, it.until.filter(|until| *until <= to), it.is_natural) {
            (None, _, true) => ("Not yet watched", "It did not exist yet"),
            (None, _, false) => ("Not yet watched", "It was not in the configuration"),
            (Some(_), None, true) => ("No longer watched", "It was deleted, or moved to another organization"),
            (Some(_), None, false) => ("No longer watched", "It was taken out of the configuration"),
            (Some(_), Some(_), true) => ("Not watched", "It was not in the organization"),
            (Some(_), Some(_), false) => ("Not watched", "It was out of the configuration"),
        };
        rows.push(row(kind, &it.what, it.from.unwrap_or(from), it.until, reason));
    }
    let complete = polls.iter().filter(|moment| moment.poll.is_some_and(|poll| poll.failed == 0)).count();
    let sheet = Sheet {
        file: "coverage",
        title: "Coverage",
        about: "Everything that the audit could not see in the period. At all other times it read every listed source in full.",
        columns: &["Kind", "What", "From", "Until", "Reason"],
        rows,
    };
    Ok(Coverage { sheet, polls: format!("{}, of which {complete} read everything", polls.len()), blind_spots, starts })
}
