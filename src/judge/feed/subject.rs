//! The input and the output of matching the changes of one subject with its feed entries.

use serde::{Deserialize, Serialize};

use crate::judge::change::Action;
use crate::model::{Activity, Actor, Time, Transient};

/// The part of a change that a feed entry can be compared with.
///
/// A change whose entry has not appeared yet is stored in this form, so the JSON names must not change.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ObservedChange {
    /// The name that the feed uses for the changed entry. It is empty if the feed names none.
    pub subject: String,
    /// The id of the team that was joined or left, or else of the changed entry. It distinguishes changes that look
    /// alike in the feed, such as the addition of two networks.
    #[serde(rename = "thing")]
    pub item_id: String,
    pub action: Action,
    /// The change happened between `from` and `to`.
    pub from: Time,
    pub to: Time,
}

impl ObservedChange {
    /// Whether an entry was logged within the change's period.
    pub fn spans(&self, entry: &Activity) -> bool {
        (self.from..=self.to).contains(&entry.at)
    }

    /// Whether an entry can be the one that Atlas logged for this change.
    pub fn fits(&self, entry: &Activity) -> bool {
        let is_team_change = matches!(self.action, Action::JoinTeam | Action::LeaveTeam);
        let names_another_team =
            is_team_change && entry.team.as_ref().is_some_and(|team| team.as_str() != self.item_id);
        self.action.is_logged_as(entry.effect) && self.spans(entry) && !names_another_team
    }

    pub fn is_arrival(&self) -> bool {
        matches!(self.action, Action::Add | Action::Invite | Action::Accept)
    }
}

/// What the listing shows of a subject after the batch.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SubjectState {
    /// The principal has access, or an open invitation.
    Live,
    /// The principal is listed with an invitation that has expired or was rejected.
    InvitationEnded,
    Absent,
    /// The person is not listed, but could have a legacy invitation that the audit cannot read.
    AbsentOrHidden,
    /// The listing holds principals, and the feed entries do not say which one they are about.
    Unnamed,
    /// The listing holds something other than principals. The value is its `ListingKind::transient`.
    NotAPrincipal(Option<Transient>),
}

/// All that is known about one subject. A subject is a name in one listing, usually a principal's. The changes and
/// entries of a listing that name nothing form one more subject.
pub struct SubjectFacts<'a> {
    pub state: SubjectState,
    /// A database user that is deleted and created again has a new password.
    pub is_database_user: bool,
    /// Every database user of this name signs in without a password, so an update cannot be a new one.
    pub is_passwordless: bool,
    /// The listing is a project's, and not the organization's.
    pub is_in_a_project: bool,
    /// The changes of earlier batches whose entries had not appeared. They are matched before `changes`.
    pub awaited: Vec<ObservedChange>,
    pub changes: Vec<ObservedChange>,
    /// The entries that are not used yet, oldest first.
    pub entries: Vec<&'a Activity>,
    /// The entries that an earlier batch has used.
    pub used: Vec<&'a Activity>,
    /// The principal's removals from the organization. One of these ends every project and team membership, and Atlas
    /// logs no entry for each of those.
    pub departures: Vec<&'a Activity>,
    /// When the listing was last read. None if that read may be too old to show what the entries did.
    pub listed_at: Option<Time>,
}

/// What the feed says about one change.
pub struct Explanation<'a> {
    /// The entry that the change uses up.
    pub claimed: Option<&'a Activity>,
    /// Every entry that can have caused the change. It is empty if they do not fully account for the change. The
    /// change has an actor only if all of them name the same one.
    pub causes: Vec<&'a Activity>,
}

/// The actor that all of some entries name, with the time and the address of the latest entry.
pub fn sole_actor<'a>(entries: &[&'a Activity]) -> Option<&'a Actor> {
    let latest = entries.iter().max_by_key(|entry| entry.at)?;
    let actor = latest.actor.as_ref()?;
    let is_named_by_all =
        entries.iter().all(|entry| entry.actor.as_ref().is_some_and(|other| other.name == actor.name));
    if is_named_by_all { Some(actor) } else { None }
}

/// The meaning of feed entries that explain no change.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Interpretation {
    /// Something was added and removed, or changed and changed back, between two reads.
    Transient(Transient),
    /// A secret was added or a database user was updated, and the listing shows no difference.
    NewCredential,
    /// A database user was deleted and created again.
    Recreated,
    /// Someone was invited, and no readable listing shows the invitation.
    Invitation,
    /// A setting or something else that matters for security was changed.
    Security,
    /// Someone was given something, and the entry does not say who.
    NotUnderstood,
    /// The entries gave nobody anything that another event does not report.
    Nothing,
    /// A later read has to decide, so the entries are not used up.
    Undecided,
}

/// Feed entries that explain no change, and that are interpreted together.
pub struct UnmatchedEntries<'a> {
    pub interpretation: Interpretation,
    /// The entries that are used up by this interpretation. The first one gives the event its subject and its scope.
    pub entries: Vec<&'a Activity>,
    /// The entries from which the actor is taken, as in `Explanation`.
    pub causes: Vec<&'a Activity>,
    /// When a transient access ended, if the feed says.
    pub until: Option<Time>,
}

impl<'a> UnmatchedEntries<'a> {
    /// All of `entries` count as causes.
    pub(super) fn new(interpretation: Interpretation, entries: Vec<&'a Activity>) -> Self {
        Self { interpretation, causes: entries.clone(), entries, until: None }
    }
}

/// The result for one subject. Each of its unused entries is either claimed by one change, or is in `unmatched`.
pub struct SubjectMatches<'a> {
    /// The entry that each of `SubjectFacts::awaited` claimed, in the same order.
    pub awaited: Vec<Option<&'a Activity>>,
    /// The explanation of each of `SubjectFacts::changes`, in the same order.
    pub changes: Vec<Explanation<'a>>,
    pub unmatched: Vec<UnmatchedEntries<'a>>,
}
