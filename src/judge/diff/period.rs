//! The time within which a change must have happened.

use chrono::SubsecRound;

use crate::judge::context::Context;
use crate::model::{Read, Tick, Time};
use crate::plan::Target;

/// When the differences of a listing came about.
///
/// `from` and `to` are by Atlas's clock. They leave room for its error, and for feed entries having only whole seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Period {
    pub from: Time,
    pub to: Time,
    /// When the differences were first seen. Any read that begins after this shows them too.
    pub seen: Tick,
}

impl Period {
    /// The period from the listing's previous read, or from its project's creation, to the end of `read`.
    pub(super) fn of(target: &Target, read: &Read, context: Context) -> Self {
        let previous_read = context.listings.get(&target.scope.id, read.kind).and_then(|state| state.last_read);
        let start = match target.created.or(previous_read) {
            Some(start) => start.min(read.span.began),
            None => read.span.began,
        };
        let error = context.clock_error();
        Self { from: (start - error).trunc_subsecs(0), to: read.span.ended + error, seen: read.seen }
    }
}
