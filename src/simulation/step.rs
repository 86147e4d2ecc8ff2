//! The steps that a history is made of, and how often each is drawn.

use fastrand::Rng;

/// The seed of one step's random choices. Each step has its own, so that removing a step leaves the others unchanged.
pub type StepSeed = u32;

const MINUTES_PER_DAY: u32 = 24 * 60;

/// After 26 days an invitation is about to expire. After 40 days it has expired, and unused access is dormant.
const WAITS_IN_MINUTES: [u32; 5] = [1, 20, 90, 26 * MINUTES_PER_DAY, 40 * MINUTES_PER_DAY];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// Makes one change to Atlas or to the roster.
    Change(StepSeed),
    /// Edits the webhooks' filters, the exceptions or the `[[expected]]` rules, or switches the roster on or off.
    EditAlerting(StepSeed),
    Wait {
        minutes: u32,
    },
    Restart,
    /// Polls with no fault and no concurrent change. Afterwards, everything must have been reported.
    Checkpoint,
    /// After a checkpoint, makes one change and runs the fast lane without faults. The fast lane must report it.
    FastLane(StepSeed),

    /// Edits the credentials, the selection of projects or the sources.
    EditWatching(StepSeed),
    /// Makes a change whose feed entries arrive late or never.
    ChangeWithDelayedFeed(StepSeed),
    /// Polls with faults and concurrent changes.
    FaultyPoll(StepSeed),
    /// Runs one turn of the fast lane with faults and concurrent changes.
    FaultyFastLane(StepSeed),
    /// Runs a poll and the fast lane side by side, with faults and concurrent changes.
    FaultyPollAndFastLane(StepSeed),
    /// Interrupts a faulty poll with a restart.
    Crash(StepSeed),
    /// Makes one more resource unreadable and polls three times. It stays unreadable until the next checkpoint.
    Outage(StepSeed),
    /// After a checkpoint, gives a person more access while the credentials lose their organization roles. The next
    /// poll must still report the gain.
    Demotion(StepSeed),
}

impl Step {
    pub fn random_without_faults(rng: &mut Rng) -> Self {
        let roll = rng.u8(..30);
        let seed = rng.u32(..100_000);
        match roll {
            0..=19 => Self::Change(seed),
            20 => Self::EditAlerting(seed),
            21 | 22 => Self::Wait { minutes: WAITS_IN_MINUTES[seed as usize % WAITS_IN_MINUTES.len()] },
            23 => Self::Restart,
            24 | 25 => Self::FastLane(seed),
            _ => Self::Checkpoint,
        }
    }

    pub fn random(rng: &mut Rng) -> Self {
        let roll = rng.u8(..48);
        let seed = rng.u32(..100_000);
        match roll {
            0..=2 => Self::EditWatching(seed),
            3..=8 => Self::ChangeWithDelayedFeed(seed),
            9..=11 => Self::FaultyPoll(seed),
            12..=14 => Self::FaultyFastLane(seed),
            15 | 16 => Self::FaultyPollAndFastLane(seed),
            17 => Self::Crash(seed),
            18 | 19 => Self::Outage(seed),
            20 => Self::Demotion(seed),
            _ => Self::random_without_faults(rng),
        }
    }

    pub fn starts_with_checkpoint(self) -> bool {
        matches!(self, Self::Checkpoint | Self::FastLane(_) | Self::Demotion(_))
    }

    /// Whether the step counts as a fault. After a fault, the oracle cannot predict the events exactly.
    pub fn is_fault(self) -> bool {
        match self {
            Self::Change(_)
            | Self::EditAlerting(_)
            | Self::Wait { .. }
            | Self::Restart
            | Self::Checkpoint
            | Self::FastLane(_) => false,
            Self::EditWatching(_)
            | Self::ChangeWithDelayedFeed(_)
            | Self::FaultyPoll(_)
            | Self::FaultyFastLane(_)
            | Self::FaultyPollAndFastLane(_)
            | Self::Crash(_)
            | Self::Outage(_)
            | Self::Demotion(_) => true,
        }
    }

    /// Returns the most similar step without faults, or the step itself if there is none. Shrinking uses it.
    pub fn without_faults(self) -> Self {
        match self {
            Self::FaultyPoll(_)
            | Self::FaultyPollAndFastLane(_)
            | Self::Crash(_)
            | Self::Outage(_)
            | Self::Demotion(_) => Self::Checkpoint,
            Self::ChangeWithDelayedFeed(seed) => Self::Change(seed),
            Self::Change(_)
            | Self::EditAlerting(_)
            | Self::Wait { .. }
            | Self::Restart
            | Self::Checkpoint
            | Self::FastLane(_)
            | Self::EditWatching(_)
            | Self::FaultyFastLane(_) => self,
        }
    }
}
