//! What the matching of changes with feed entries is given, and what it gives back.

use serde::{Deserialize, Serialize};

use crate::judge::change::Action;
use crate::model::{Activity, Actor, Time, Transient};

/// A change, as far as a feed can speak of it. One whose entry has not shown yet is stored in this form.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Observed {
    /// As the feed names it. Empty where it names none.
    pub subject: String,
    /// The team, network or custom role, which the feed does not name. Otherwise the subject's id.
    pub thing: String,
    pub action: Action,
    pub from: Time,
    pub to: Time,
}

impl Observed {
    pub fn spans(&self, entry: &Activity) -> bool {
        (self.from..=self.to).contains(&entry.at)
    }

    /// Whether an entry can be this change's own.
    pub fn fits(&self, entry: &Activity) -> bool {
        let is_about_it = entry.team.as_ref().is_none_or(|team| team.as_str() == self.thing);
        let is_about_a_team = matches!(self.action, Action::JoinTeam | Action::LeaveTeam);
        self.action.is_logged_as(entry.effect) && self.spans(entry) && (is_about_it || !is_about_a_team)
    }

    pub fn is_arrival(&self) -> bool {
        matches!(self.action, Action::Add | Action::Invite | Action::Accept)
    }
}

/// What the listing shows of a subject now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence {
    /// With access, or an open invitation.
    Live,
    /// As an invitation that has ended.
    Ended,
    Absent,
    /// And an invitation to it could be in a listing that cannot be read.
    AbsentOrHidden,
    /// The entries do not say which principal they are about.
    Unnamed,
    /// The entries are about a listing of things, which they do not name.
    Things(Option<Transient>),
}

/// All that is known of one principal, or of one listing's unnamed entries.
pub struct Subject<'a> {
    pub presence: Presence,
    /// It has a password, which is new when it is made again.
    pub is_database_user: bool,
    /// Every database user of this name signs in without a password, so an update cannot be a new one.
    pub is_passwordless: bool,
    /// An invitation that no listing shows is told by this subject at once, and not left to a project first.
    pub is_in_a_project: bool,
    /// Earlier changes whose entries had not shown. They have the first pick.
    pub awaited: Vec<Observed>,
    pub changes: Vec<Observed>,
    /// Those that are not used yet, oldest first.
    pub entries: Vec<&'a Activity>,
    /// Those that an earlier batch has used.
    pub used: Vec<&'a Activity>,
    /// Its removals from the organization, which end every membership and have no entry for each.
    pub departures: Vec<&'a Activity>,
    /// When the listing was last read. None while it may not show what the entries did.
    pub listed_at: Option<Time>,
}

#[derive(Default)]
pub struct Explanation<'a> {
    /// The entry that the change uses up.
    pub own: Option<&'a Activity>,
    /// All that can have brought it about, if they are enough to account for it. They give the actor, if they agree.
    pub causes: Vec<&'a Activity>,
}

/// The actor that all of some entries name.
pub fn sole_actor<'a>(entries: &[&'a Activity]) -> Option<&'a Actor> {
    let latest = entries.iter().max_by_key(|entry| entry.at)?.actor.as_ref()?;
    entries.iter().all(|entry| entry.actor.as_ref().is_some_and(|it| it.name == latest.name)).then_some(latest)
}

/// What entries mean that explain no change.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Meaning {
    /// It was there, or was otherwise, only between two reads.
    Transient(Transient),
    /// A secret was added, or a database user was updated, with nothing to show for it.
    NewCredential,
    /// A database user was deleted and made again.
    MadeAgain,
    /// Of someone whom no readable listing shows.
    Invitation,
    Security,
    /// Someone was given something, and the entry does not say who.
    NotUnderstood,
    /// It gave nobody anything that an event has not told.
    Nothing,
    /// A later read will tell. The entries are not used up.
    Undecided,
}

pub struct Leftover<'a> {
    pub meaning: Meaning,
    /// Oldest first.
    pub entries: Vec<&'a Activity>,
    /// As in `Explanation`.
    pub causes: Vec<&'a Activity>,
    /// When a transient access ended, if the feed says.
    pub until: Option<Time>,
}

/// Each of the subject's entries is in exactly one place: a change's own, or among the leftovers.
pub struct Matched<'a> {
    /// In the order of the subject's.
    pub awaited: Vec<Option<&'a Activity>>,
    pub changes: Vec<Explanation<'a>>,
    pub leftovers: Vec<Leftover<'a>>,
}
