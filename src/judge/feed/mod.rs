//! Matches the entries of Atlas's activity feeds with the changes of a batch.
//!
//! The listings show what changed, and the feeds show who did it. The feeds also show what no listing can: access that
//! was given and taken away between two reads, a new password, or a security setting.
//!
//! Every entry ends in exactly one of these ways:
//!
//! - It explains a change, and names that change's actor.
//! - It explains no change, and is reported by itself.
//! - It explains no change, and is found to mean nothing.
//! - It waits for a newer read of its listing.
//! - It is about something that is not watched.
//!
//! In the first three cases a note marks the entry as used, so that a later read of the feed does not repeat it.
//!
//! `matcher` groups the changes and the entries by subject, which is usually one principal in one listing. For each
//! subject, `matching` pairs them up, and `unmatched` interprets the entries that remain.
//!
//! In the examples in this module, Ada and Bob are administrators, and Eve is the user whose access changes.

mod feed_reads;
mod listing_facts;
mod matcher;
mod matching;
mod names;
mod notes;
mod subject;
#[cfg(test)]
mod tests;
mod unmatched;

pub use matcher::Matcher;
pub use names::{name_in_feed, subject_of};
pub use notes::note_keys;
pub use subject::{Interpretation, UnmatchedEntries, sole_actor};
