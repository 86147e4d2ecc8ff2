//! Defines the hash chain and the seals. Released databases depend on every byte that is hashed here, so the inputs and
//! their order must never change.

use sha2::{Digest, Sha256};

pub type Hash = [u8; 32];

/// Stands for the hash before the first commit. The hash over each commit's rows also starts from it.
pub const ZERO: Hash = [0; 32];

/// The poll columns of a commit in the order of the table: `poll_started_ms`, `poll_read`, `poll_failed` and
/// `poll_fresh_ms`. They are all null unless the commit ends a full poll.
pub type PollColumns = [Option<i64>; 4];

/// What a commit did to a row of the history. The numbers are hashed, and a commit's rows are folded in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::EnumIter)]
pub enum RowChange {
    EntryOpened = 1,
    EntryClosed = 2,
    CoverageOpened = 3,
    CoverageClosed = 4,
    EventAdded = 5,
}

/// Hashes one change to the row `seq`. Each field is preceded by its length, so that bytes cannot be moved from one
/// field to the next without changing the hash.
pub fn row_hash<'a>(change: RowChange, seq: i64, commit_seq: i64, fields: impl IntoIterator<Item = &'a [u8]>) -> Hash {
    let mut hasher = Sha256::new();
    hasher.update([change as u8]);
    hasher.update(seq.to_be_bytes());
    hasher.update(commit_seq.to_be_bytes());
    for field in fields {
        hasher.update((field.len() as u64).to_be_bytes());
        hasher.update(field);
    }
    hasher.finalize().into()
}

/// Returns the first eight bytes of a row's hash, which are stored in the row. The chain shows that a commit was
/// altered, and the seal shows which of its rows.
pub fn seal(row_hash: &Hash) -> i64 {
    row_hash.first_chunk().map_or(0, |bytes| i64::from_be_bytes(*bytes))
}

/// Adds one row to the hash over a commit's rows. Rows must be added in the order of their `RowChange`, and then of
/// their sequence numbers.
pub fn fold_row(rows_hash: &Hash, row_hash: &Hash) -> Hash {
    let mut hasher = Sha256::new();
    hasher.update(rows_hash);
    hasher.update(row_hash);
    hasher.finalize().into()
}

/// Hashes a commit, which links it to the commit before it and to the rows that it added or closed.
pub fn commit_hash(previous_hash: &[u8], seq: i64, at_ms: i64, poll: PollColumns, rows_hash: &Hash) -> Hash {
    let mut hasher = Sha256::new();
    hasher.update(previous_hash);
    hasher.update(seq.to_be_bytes());
    hasher.update(at_ms.to_be_bytes());
    for column in poll {
        hasher.update([u8::from(column.is_some())]);
        hasher.update(column.unwrap_or(0).to_be_bytes());
    }
    hasher.update(rows_hash);
    hasher.finalize().into()
}

/// Returns the seal of a row of working state, which is outside the chain. It reveals a careless edit. It uses no key,
/// so anyone who has read this file can forge it.
pub fn working_state_seal(fields: &[&str]) -> i64 {
    let fields = fields.iter().map(|field| field.as_bytes());
    seal(&row_hash(RowChange::EventAdded, 0, 0, fields))
}
