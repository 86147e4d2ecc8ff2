//! How history rows are hashed. Released databases depend on every byte of this, so it never changes.

use sha2::{Digest, Sha256};

pub type Hash = [u8; 32];

/// The hash before the first commit, and the start of each commit's fold.
pub const ZERO: Hash = [0; 32];

/// What a commit can do to the history, in the order in which it is folded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::EnumIter)]
pub enum Part {
    EntryOpened = 1,
    EntryClosed = 2,
    CoverageOpened = 3,
    CoverageClosed = 4,
    Event = 5,
}

pub fn row<'a>(part: Part, seq: i64, commit: i64, fields: impl IntoIterator<Item = &'a [u8]>) -> Hash {
    let mut hasher =
        Sha256::new().chain_update([part as u8]).chain_update(seq.to_be_bytes()).chain_update(commit.to_be_bytes());
    for field in fields {
        hasher.update((field.len() as u64).to_be_bytes());
        hasher.update(field);
    }
    hasher.finalize().into()
}

pub fn seal(row: &Hash) -> i64 {
    row.first_chunk().map_or(0, |bytes| i64::from_be_bytes(*bytes))
}

/// Adds one row to a commit's rows. Within a part they go in sequence order.
pub fn fold(rows: &Hash, row: &Hash) -> Hash {
    Sha256::new().chain_update(rows).chain_update(row).finalize().into()
}

pub fn commit(previous: &[u8], seq: i64, at_ms: i64, poll: [Option<i64>; 4], rows: &Hash) -> Hash {
    let mut hasher =
        Sha256::new().chain_update(previous).chain_update(seq.to_be_bytes()).chain_update(at_ms.to_be_bytes());
    for column in poll {
        hasher.update([u8::from(column.is_some())]);
        hasher.update(column.unwrap_or(0).to_be_bytes());
    }
    hasher.chain_update(rows).finalize().into()
}

/// The seal on a row of working state. It shows a careless edit, and stops nobody who has read this.
pub fn seal_of(fields: &[&str]) -> i64 {
    seal(&row(Part::Event, 0, 0, fields.iter().map(|field| field.as_bytes())))
}
