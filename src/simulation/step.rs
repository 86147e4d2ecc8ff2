//! The steps that a history is made of.

use fastrand::Rng;

/// Each has its own dice, so that dropping one leaves the others as they were.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Change(u32),
    /// Of the webhooks' filters, the exceptions, the expected rules or the roster.
    EditAlerting(u32),
    /// Minutes.
    Wait(u32),
    Restart,
    /// A poll with no fault and nothing else going on, after which all must be right.
    Settle,
    /// After a `Settle`: one change, and turns of the fast lane with no fault, which must tell it.
    FastLane(u32),

    /// Of the credentials, projects or sources.
    EditWatching(u32),
    /// Its feed entries come late or never.
    UnloggedChange(u32),
    /// These three have faults, and changes in the middle.
    Poll(u32),
    Turn(u32),
    Both(u32),
    /// A poll that is cut short by a restart.
    Crash(u32),
    /// Something more cannot be read for three polls, and until the next `Settle`.
    Outage(u32),
    /// After a `Settle`: the credentials lose their organization roles beside a change, and a poll must tell its gains.
    Demotion(u32),
}

impl Step {
    /// The nearest step without faults.
    pub fn calmed(self) -> Self {
        match self {
            Self::Poll(_) | Self::Both(_) | Self::Crash(_) | Self::Outage(_) | Self::Demotion(_) => Self::Settle,
            Self::UnloggedChange(dice) => Self::Change(dice),
            other => other,
        }
    }

    pub fn without_faults(rng: &mut Rng) -> Self {
        match (rng.u8(..30), rng.u32(..100_000)) {
            (0..=19, dice) => Self::Change(dice),
            (20, dice) => Self::EditAlerting(dice),
            (21 | 22, dice) => Self::Wait([1, 20, 90, 26 * 1440, 40 * 1440][dice as usize % 5]),
            (23, _) => Self::Restart,
            (24 | 25, dice) => Self::FastLane(dice),
            _ => Self::Settle,
        }
    }

    pub fn any(rng: &mut Rng) -> Self {
        match (rng.u8(..48), rng.u32(..100_000)) {
            (0..=2, dice) => Self::EditWatching(dice),
            (3..=8, dice) => Self::UnloggedChange(dice),
            (9..=11, dice) => Self::Poll(dice),
            (12..=14, dice) => Self::Turn(dice),
            (15 | 16, dice) => Self::Both(dice),
            (17, dice) => Self::Crash(dice),
            (18 | 19, dice) => Self::Outage(dice),
            (20, dice) => Self::Demotion(dice),
            _ => Self::without_faults(rng),
        }
    }
}
