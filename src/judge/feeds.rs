//! What only a feed shows: security entries and new passwords.

use chrono::{SubsecRound, TimeDelta};

use super::actors::{described, is_late, spent_key, unexplained_key};
use super::change::Change;
use super::{Diff, Facts, members};
use crate::model::sources::activity;
use crate::model::{
    Activity, Coverage, Data, Effect, Event, EventType, Kind, PendingNotice, Setting, Severity, Tick, World,
};

/// A read that began this long after an entry's time shows its change, whatever the clocks say.
const SETTLING: TimeDelta = TimeDelta::seconds(5);

pub fn tell(diff: &mut Diff, facts: &Facts, world: &World) -> Vec<Event> {
    let mut entries: Vec<(Tick, &Activity)> = Vec::new();
    for (scope, span, feed) in diff.batch.feeds() {
        // What a feed holds at its first read is in the baseline, and explains no later change.
        if !is_watched(diff, scope) {
            diff.transaction.notes.extend(feed.entries.iter().map(|entry| (spent_key(entry), String::new())));
        }
        entries.extend(
            feed.entries
                .iter()
                .rev()
                .filter(|it| matches!(it.effect, Effect::Security(..) | Effect::Updated))
                .map(|it| (span.to, it)),
        );
    }
    entries.sort_by_key(|(_, entry)| entry.at);

    let mut events = Vec::new();
    for (read, entry) in entries {
        let (key, feed) = (spent_key(entry), Kind::feed(entry.scope == *diff.context.org));
        let Some(state) = diff.transaction.listings.get(&entry.scope, feed).filter(|state| state.is_known()) else {
            continue;
        };
        if facts.notes.contains_key(&key)
            || diff.transaction.notes.contains_key(&key)
            || state.first_read.is_some_and(|first| entry.at < first.trunc_subsecs(0))
        {
            continue;
        }
        // Its listing may show the same change, and then tells it better.
        let is_listed = !entry.kind.is_feed()
            && diff.transaction.listings.get(&entry.scope, entry.kind).is_some_and(|it| match entry.effect {
                Effect::Updated => it.is_known(),
                _ => it.coverage == Coverage::Read,
            });
        if is_listed && !has_been_listed(diff, entry, read) {
            continue;
        }
        let late = unexplained_key(&entry.scope, entry.kind, false, entry.subject.as_deref().unwrap_or_default());
        let is_explained = is_late(entry, diff.transaction.notes.get(&late).or(facts.notes.get(&late)));
        diff.mark(&key, facts);
        let event = match entry.effect {
            _ if is_explained => None,
            Effect::Security(severity, _) => Some(security(diff, entry, severity)),
            _ => password(diff, entry, world),
        };
        let actor = entry.actor.as_ref().map(|actor| described(actor, world));
        events.extend(event.map(|event| Event { data: Data { actor, ..event.data }, ..event }));
    }
    events
}

/// Whether a scope's feed was being watched before this batch, or belongs to a new project.
pub fn is_watched(diff: &Diff, scope: &crate::model::ScopeId) -> bool {
    let before = diff.context.listings.get(scope, Kind::feed(scope == diff.context.org));
    diff.appeared.contains(scope)
        || before.is_some_and(|it| it.is_known() || it.pending_notice() == Some(&PendingNotice::Gains))
}

/// Whether the entry's listing has been read since. Until it has, the entry waits and the feed's cursor with it.
pub fn has_been_listed(diff: &mut Diff, entry: &Activity, feed_read: Tick) -> bool {
    let listings = &diff.transaction.listings;
    let last_read = listings.get(&entry.scope, entry.kind).and_then(|state| state.last_read);
    if last_read >= Some(entry.at + SETTLING)
        || diff.wanted.are_newer(listings, [(&entry.scope, entry.kind)], feed_read)
    {
        return true;
    }
    let feed = Kind::feed(entry.scope == *diff.context.org);
    if listings.counts(&entry.scope, feed) {
        let cursor = &mut diff.edit(&entry.scope, feed).last_read;
        *cursor = (*cursor).min(Some(entry.at));
    }
    false
}

fn security(diff: &Diff, entry: &Activity, severity: Severity) -> Event {
    let data = diff.data(&entry.scope);
    let about: Vec<&str> =
        entry.subject.iter().filter(|_| entry.kind.is_feed()).chain(&entry.address).map(String::as_str).collect();
    let detail = Some(about.join(", ")).filter(|about| !about.is_empty());
    let what = crate::model::text::described(&activity::in_words(entry.name), detail.as_deref());
    let summary = format!("Security change in {}: {what}", data.place());
    let setting = Setting { name: entry.name.to_owned(), before: Default::default(), after: Default::default() };
    Event::new(
        EventType::SettingChanged,
        severity,
        &summary,
        Data { setting: Some(setting), detail, ..data },
        diff.context.now,
    )
}

fn password(diff: &Diff, entry: &Activity, world: &World) -> Option<Event> {
    let name = entry.subject.as_ref()?;
    let user = &world.project(&entry.scope)?.of(entry.kind).iter().find(|held| held.entry.name == *name)?.entry;
    members::event(
        diff,
        &Change::new(EventType::CredentialChanged, entry.kind, &entry.scope, Some(user), Some(user))?,
        world,
    )
}
