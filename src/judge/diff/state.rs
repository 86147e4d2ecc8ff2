//! What a read does to its listing's coverage and working state.

use chrono::TimeDelta;

use super::treatment::{FailureMeaning, Novelty, Treatment};
use crate::judge::context::Context;
use crate::model::{
    Cause, Coverage, Failure, ListingKind, ListingState, NameWhenMuted, PendingNotice, Read, ReadOutcome, ScopeId,
    Transaction,
};
use crate::plan::Target;

/// Counts a request against a small rate limit, whatever becomes of its answer.
pub fn note_request(state: &mut ListingState, read: &Read) {
    state.age.asked.retain(|at| read.span.began - *at < TimeDelta::minutes(1));
    state.age.asked.push(read.span.began);
}

pub fn note_success(
    transaction: &mut Transaction,
    target: &Target,
    read: &Read,
    treatment: Treatment,
    context: Context,
) {
    let (state, kind) = (transaction.edit(&target.scope.id, read.kind), read.kind);
    if matches!(treatment, Treatment::NewProject | Treatment::LateInNewProject) {
        state.first_read = target.created.or(state.last_read);
    } else if !state.is_known() || state.first_read.is_none() {
        state.first_read = Some(read.span.began);
    }

    let has_holders = kind.source().is_some() && !kind.is_feed();
    let was_blind = match state.pending_notice() {
        Some(PendingNotice::Baseline { was_blind, .. }) => *was_blind,
        _ => target.was_blind,
    };
    let baseline = PendingNotice::Baseline { was_blind, members: Vec::new() };
    state.set_pending_notice((has_holders && treatment.needs_a_baseline()).then_some(baseline));

    if let Some(watch) = read.readers.first().map(|reader| &context.settings.watches[*reader]) {
        (state.credential, state.extra.reader) = (watch.name.clone(), Some(watch.fingerprint()));
    }
    if let (None, Some([own])) = (kind.source(), read.whole()) {
        note_name(state, &own.name, context.settings.muting());
    }
    let was_filtered = matches!(read.outcome, ReadOutcome::Listed { is_filtered: true, .. });
    state.extra.accepts_filter |= was_filtered;
    (state.was_read, state.last_read) = (true, Some(read.span.began));
    state.age.read = state.age.read.max(read.span.from);
    transaction.cover(&target.scope.id, kind, Coverage::Read, context.our_time);
}

fn note_name(state: &mut ListingState, name: &str, muting: Option<i64>) {
    if state.names.last().is_none_or(|last| last != name) {
        state.names.push(name.to_owned());
    }
    if state.extra.name_when_muted.as_ref().map(|then| then.rules) != muting {
        state.extra.name_when_muted = muting.map(|rules| Box::new(NameWhenMuted { rules, name: name.to_owned() }));
    }
}

pub fn note_failure(
    transaction: &mut Transaction,
    target: &Target,
    (read, failure): (&Read, &Failure),
    novelty: Novelty,
    context: Context,
) -> FailureMeaning {
    let (scope, Context { settings, now, our_time, .. }) = (&target.scope.id, context);
    let before = context.listings.get(scope, read.kind).cloned().unwrap_or_default();
    let meaning = FailureMeaning::of(read, failure, &before, novelty, context);
    let reason = failure.reason.clone();
    let coverage = match meaning {
        FailureMeaning::Nothing => return meaning,
        FailureMeaning::Gap => Coverage::Gap { reason },
        FailureMeaning::BlindSpot => Coverage::Failed { cause: failure.cause, reason },
    };
    transaction.cover(scope, read.kind, coverage, our_time);

    let state = transaction.edit(scope, read.kind);
    state.credential = read.readers.first().map(|reader| settings.watches[*reader].name.clone()).unwrap_or_default();
    if novelty == Novelty::NewProject || before.pending_notice() == Some(&PendingNotice::Gains) {
        state.set_pending_notice(Some(PendingNotice::Gains));
        state.last_read = state.last_read.or(target.created);
    } else if meaning == FailureMeaning::Gap && before.is_known() {
        state.set_pending_notice(Some(PendingNotice::Narrowed));
    } else if meaning == FailureMeaning::BlindSpot && !before.is_known() {
        state.set_pending_notice(Some(PendingNotice::Baseline { was_blind: true, members: Vec::new() }));
    }
    if meaning == FailureMeaning::BlindSpot {
        state.count_failure(failure.cause);
    } else if failure.cause != Cause::Unavailable {
        (state.last_asked, state.extra.reader) = (Some(now), Some(settings.fingerprint(&read.readers)));
    }
    meaning
}

/// The end of a scope's own listing is the end of all its listings.
pub fn note_end(transaction: &mut Transaction, scope: &ScopeId, read: &Read, coverage: &Coverage, context: Context) {
    let is_ended = |kind: ListingKind| kind == read.kind || read.kind.source().is_none();
    for (kind, before) in context.listings.of(scope).filter(|(kind, it)| is_ended(*kind) && it.coverage.is_watched()) {
        // A listing that some credential would still read has only stopped standing in for another.
        let is_narrowed = *coverage == Coverage::Unwatched && read.readers.is_empty() && before.coverage.is_tracked();
        transaction.cover(scope, kind, coverage.clone(), context.our_time);
        let state = transaction.edit(scope, kind);
        state.set_pending_notice(is_narrowed.then_some(PendingNotice::Narrowed));
        state.age.changed = read.span.to;
    }
}
