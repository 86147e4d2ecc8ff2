//! The actions that cause changes, and the feed entries that Atlas logs for them.

use serde::{Deserialize, Serialize};

use crate::model::{Effect, Switch};

/// What someone did to cause a change. It is stored with a change whose feed entry has not appeared yet.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// An entry was added. A person may have been invited first, and have accepted before the next read.
    Add,
    Invite,
    Accept,
    Edit,
    Remove,
    JoinTeam,
    LeaveTeam,
    AddSecret,
    SwitchOn,
    SwitchOff,
}

impl Action {
    /// Whether Atlas can log this action as a feed entry with this effect.
    pub fn is_logged_as(self, effect: Effect) -> bool {
        // The entry for a setting that is not a boolean does not say how it changed, so it can stand for any action.
        if matches!(effect, Effect::Set(_, Switch::Other)) {
            return true;
        }
        match self {
            Self::Add => matches!(effect, Effect::Invited | Effect::Granted),
            Self::Invite => effect == Effect::Invited,
            Self::Accept => effect == Effect::Granted,
            Self::Edit => matches!(effect, Effect::Changed | Effect::Updated),
            Self::Remove => effect == Effect::Removed,
            Self::JoinTeam => effect == Effect::JoinedTeam,
            Self::LeaveTeam => effect == Effect::LeftTeam,
            Self::AddSecret => effect == Effect::SecretAdded,
            Self::SwitchOn => matches!(effect, Effect::Set(_, Switch::On)),
            Self::SwitchOff => matches!(effect, Effect::Set(_, Switch::Off)),
        }
    }
}
