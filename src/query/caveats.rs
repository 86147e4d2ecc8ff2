//! What limits an answer.

use super::{Result, coverage};
use crate::model::{CommitSeq, ListingKey, ListingKind, Time, text};
use crate::store::Conn;

/// Something that the reader must know to trust an answer.
#[derive(Clone, Debug, PartialEq)]
pub struct Caveat {
    /// The answer may be wrong, and not merely narrower than it could be.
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

/// The blind spots and gaps at a commit among the listings that `matter`, and its age at a time.
pub async fn at(
    conn: &mut Conn,
    commit: CommitSeq,
    at: Time,
    matter: impl Fn(&ListingKey) -> bool,
) -> Result<Vec<Caveat>> {
    let mut caveats = Vec::new();
    for unread in coverage::unread(conn, commit, commit, false, matter).await? {
        let (what, since, reason) = (unread.what(3), text::time(unread.from), &unread.reason);
        caveats.push(match unread.is_blind {
            true => Caveat::doubt(&format!(
                "blind spot: {what} could not be read since {since}, so the answer is uncertain and shows what was last seen. {reason}"
            )),
            false => Caveat::note(&format!("gap: the credential may not read {what}, so access of that kind is unknown")),
        });
    }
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

/// The projects that the config left out at a commit, and that an answer about `who` would otherwise pass over: those
/// that were watched afterwards, and those that listed them when last seen, unless they are known to have `left`.
pub async fn unwatched(
    conn: &mut Conn,
    commit: CommitSeq,
    who: &[String],
    left: impl Fn(&ListingKey) -> bool,
) -> Result<Option<Caveat>> {
    let mut projects = Vec::new();
    for stretch in
        conn.unwatched(Some(ListingKind::Project)).await?.into_iter().filter(|it| !it.is_natural && it.holds_at(commit))
    {
        let is_relevant = match (stretch.from, stretch.until) {
            (Some((end, _)), None) => {
                !left(&stretch.key) && conn.reached(&stretch.key, CommitSeq(end.0 - 1), who).await?
            }
            _ => true,
        };
        projects.extend(is_relevant.then_some(stretch.key.scope));
    }
    if projects.is_empty() {
        return Ok(None);
    }
    let names = coverage::names(conn).await?;
    let projects = text::list(projects.iter().map(|id| names.get(id).unwrap_or(&id.0)), 5);
    Ok(Some(Caveat::doubt(&format!("the audit was not watching {projects} at that time, so access there is unknown"))))
}
