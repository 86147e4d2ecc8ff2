//! Updates a listing's coverage and working state after a read.

use chrono::TimeDelta;

use super::classify::{DiffMode, FailureImpact, ScopeAge};
use crate::judge::context::Context;
use crate::model::{
    Cause, Coverage, Failure, ListingKind, ListingState, NameWhenMuted, PendingNotice, Read, ReadOutcome, ScopeId,
    Transaction, Watch,
};
use crate::plan::Target;

const RATE_LIMIT_WINDOW: TimeDelta = TimeDelta::minutes(1);

/// Counts a request against a low rate limit. This is done whether or not its reply is used.
pub fn record_request(state: &mut ListingState, read: &Read) {
    state.age.asked.retain(|at| read.span.began - *at < RATE_LIMIT_WINDOW);
    state.age.asked.push(read.span.began);
}

pub fn record_success(transaction: &mut Transaction, target: &Target, read: &Read, mode: DiffMode, context: Context) {
    let state = transaction.edit(&target.scope.id, read.kind);
    if matches!(mode, DiffMode::NewProject | DiffMode::LateInNewProject) {
        // A new project counts as watched from its creation. After a failed first read, `last_read` has that time.
        state.first_read = target.created.or(state.last_read);
    } else if !state.is_known() || state.first_read.is_none() {
        state.first_read = Some(read.span.began);
    }

    let notice = baseline_notice(state, target, read.kind, mode);
    state.set_pending_notice(notice);

    if let Some(watch) = watch_of(read, context) {
        state.credential = watch.name.clone();
        state.extra.credential_fingerprint = Some(watch.fingerprint());
    }
    if read.kind.source().is_none()
        && let Some([scope_entry]) = read.whole()
    {
        record_name(state, &scope_entry.name, context.settings.muting());
    }
    if matches!(read.outcome, ReadOutcome::Listed { is_filtered: true, .. }) {
        state.extra.accepts_filter = true;
    }

    state.was_read = true;
    state.last_read = Some(read.span.began);
    state.age.read = state.age.read.max(read.span.from);
    transaction.set_coverage(&target.scope.id, read.kind, Coverage::Read, context.local_time);
}

/// The notice that a successful read leaves pending. Its members are filled in when the events are raised.
fn baseline_notice(state: &ListingState, target: &Target, kind: ListingKind, mode: DiffMode) -> Option<PendingNotice> {
    if kind.source().is_none() || kind.is_feed() || !mode.needs_baseline() {
        return None;
    }
    let was_blind = match state.pending_notice() {
        Some(PendingNotice::Baseline { was_blind, .. }) => *was_blind,
        Some(PendingNotice::Gains | PendingNotice::Widened | PendingNotice::Narrowed) | None => target.was_blind,
    };
    Some(PendingNotice::Baseline { was_blind, members: Vec::new() })
}

/// The credential that produced a read's outcome.
fn watch_of<'a>(read: &Read, context: Context<'a>) -> Option<&'a Watch> {
    read.readers.first().map(|reader| &context.settings.watches[*reader])
}

/// Records a scope's name. It also becomes the `name_when_muted` if the muting rules have changed since the last read.
fn record_name(state: &mut ListingState, name: &str, muting: Option<i64>) {
    if state.names.last().is_none_or(|last| last != name) {
        state.names.push(name.to_owned());
    }

    let recorded_muting = state.extra.name_when_muted.as_ref().map(|recorded| recorded.rules);
    if recorded_muting != muting {
        state.extra.name_when_muted = muting.map(|rules| Box::new(NameWhenMuted { rules, name: name.to_owned() }));
    }
}

pub fn record_failure(
    transaction: &mut Transaction,
    target: &Target,
    read: &Read,
    failure: &Failure,
    scope_age: ScopeAge,
    context: Context,
) -> FailureImpact {
    let scope = &target.scope.id;
    let before = context.listings.get(scope, read.kind).cloned().unwrap_or_default();
    let impact = FailureImpact::of(read, failure, &before, scope_age, context);
    let coverage = match impact {
        FailureImpact::Ignored => return impact,
        FailureImpact::Gap => Coverage::Gap { reason: failure.reason.clone() },
        FailureImpact::BlindSpot => Coverage::Failed { cause: failure.cause, reason: failure.reason.clone() },
    };
    transaction.set_coverage(scope, read.kind, coverage, context.local_time);

    let state = transaction.edit(scope, read.kind);
    state.credential = watch_of(read, context).map(|watch| watch.name.clone()).unwrap_or_default();

    if scope_age == ScopeAge::NewProject || before.pending_notice() == Some(&PendingNotice::Gains) {
        state.set_pending_notice(Some(PendingNotice::Gains));
        // The period of the eventual first read has to start at the project's creation.
        state.last_read = state.last_read.or(target.created);
    } else if impact == FailureImpact::Gap && before.is_known() {
        state.set_pending_notice(Some(PendingNotice::Narrowed));
    } else if impact == FailureImpact::BlindSpot && !before.is_known() {
        state.set_pending_notice(Some(PendingNotice::Baseline { was_blind: true, members: Vec::new() }));
    }

    if impact == FailureImpact::BlindSpot {
        state.count_failure(failure.cause);
    } else if failure.cause != Cause::Unavailable {
        // An outage does not show whether the gap still exists, so it does not count as an attempt.
        state.last_asked = Some(context.now);
        state.extra.credential_fingerprint = Some(context.settings.fingerprint(&read.readers));
    }
    impact
}

/// Records that a listing is no longer read. The end of a scope's own listing ends all listings of that scope.
pub fn record_end(transaction: &mut Transaction, scope: &ScopeId, read: &Read, coverage: &Coverage, context: Context) {
    let ends_whole_scope = read.kind.source().is_none();
    // If some credential would still read the listing, it is a fallback that is no longer needed, and nothing is lost.
    let is_given_up = *coverage == Coverage::Unwatched && read.readers.is_empty();

    for (kind, before) in context.listings.of(scope) {
        let is_affected = ends_whole_scope || kind == read.kind;
        if !is_affected || !before.coverage.is_watched() {
            continue;
        }
        transaction.set_coverage(scope, kind, coverage.clone(), context.local_time);

        let notice =
            if is_given_up && before.coverage.is_read_or_failing() { Some(PendingNotice::Narrowed) } else { None };
        let state = transaction.edit(scope, kind);
        state.set_pending_notice(notice);
        state.age.changed = read.span.to;
    }
}
