//! The caveats that come with a query's answer: what the audit could not see, and how old its data is.

use super::Result;
use super::coverage::{self, UnreadGroup};
use crate::model::{CommitSeq, ListingKey, ListingKind, Time, text};
use crate::store::Conn;

/// Something that the reader must know to trust an answer.
#[derive(Clone, Debug, PartialEq)]
pub struct Caveat {
    /// Whether the answer may be wrong, as opposed to merely incomplete.
    pub is_doubt: bool,
    pub text: String,
}

impl Caveat {
    pub fn doubt(text: &str) -> Self {
        Self { is_doubt: true, text: text::one_line(text) }
    }

    pub fn note(text: &str) -> Self {
        Self { is_doubt: false, text: text::one_line(text) }
    }
}

pub fn is_in_doubt(caveats: &[Caveat]) -> bool {
    caveats.iter().any(|caveat| caveat.is_doubt)
}

/// Returns a caveat for each blind spot and gap that the relevant listings had at `commit`, and another if the last
/// poll was stale at the time `at`.
pub async fn at(
    conn: &mut Conn,
    commit: CommitSeq,
    at: Time,
    is_relevant: impl Fn(&ListingKey) -> bool,
) -> Result<Vec<Caveat>> {
    let unread = coverage::unread(conn, commit, commit, false, is_relevant).await?;
    let mut caveats: Vec<Caveat> = unread.iter().map(unread_caveat).collect();

    match conn.last_poll(commit).await? {
        Some(poll) if poll.is_fresh(at) => {}
        Some(poll) => caveats.push(Caveat::doubt(&format!(
            "blind spot: no poll ran in the {} after {}, so the answer is stale and later changes are unknown",
            text::span(at - poll.at),
            text::time(poll.at)
        ))),
        None => caveats.push(Caveat::doubt("the first poll had not finished, so projects may be missing")),
    }
    Ok(caveats)
}

fn unread_caveat(unread: &UnreadGroup) -> Caveat {
    let what = unread.what(3);
    if !unread.is_blind {
        return Caveat::note(&format!("gap: the credential may not read {what}, so access of that kind is unknown"));
    }

    let since = text::time(unread.from);
    let reason = &unread.reason;
    Caveat::doubt(&format!(
        "blind spot: {what} could not be read since {since}, so the answer is uncertain and shows what was last seen. {reason}"
    ))
}

/// Returns a caveat that names the projects which the config left out at `commit`, and which could matter to a query
/// about the principal with these `names`.
///
/// A project that was watched afterwards always matters. One that was never watched again matters if the principal
/// could reach it when it was last read, unless `has_left` says that they have left its organization.
pub async fn unwatched(
    conn: &mut Conn,
    commit: CommitSeq,
    names: &[String],
    has_left: impl Fn(&ListingKey) -> bool,
) -> Result<Option<Caveat>> {
    let mut project_ids = Vec::new();
    for period in conn.unwatched(Some(ListingKind::Project)).await? {
        if period.project_did_not_exist || !period.holds_at(commit) {
            continue;
        }
        if let Some((first_unwatched, _)) = period.from
            && period.until.is_none()
        {
            let last_watched = CommitSeq(first_unwatched.0 - 1);
            if has_left(&period.key) || !conn.reached(&period.key, last_watched, names).await? {
                continue;
            }
        }
        project_ids.push(period.key.scope);
    }
    if project_ids.is_empty() {
        return Ok(None);
    }

    let scope_names = coverage::scope_names(conn).await?;
    let projects = text::list(project_ids.iter().map(|id| scope_names.get(id).unwrap_or(&id.0)), 5);
    Ok(Some(Caveat::doubt(&format!("the audit was not watching {projects} at that time, so access there is unknown"))))
}
