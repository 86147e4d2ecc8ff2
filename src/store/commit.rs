//! Adds to the history. This is the only way to do so, and it writes state, events and their deliveries in a single
//! transaction.

use chrono::TimeDelta;
use sqlx::{AssertSqlSafe, Connection};

use super::chain::{self, Hash, PollColumns, RowChange};
use super::insert::{HistoryTable, Insert, NewRow, ROWS_PER_STATEMENT};
use super::working_state::WorkingStateRow;
use super::{Conn, Result, Store, notes, time_from_ms, to_json};
use crate::model::{Alert, Entry, ListingId, NoteKey, Notes, PollRecord, ScopeId, Time, Transaction};

/// If the clock was set back by less than this, a commit takes the time of the previous one rather than an earlier one.
const MAX_CLOCK_CORRECTION: TimeDelta = TimeDelta::minutes(1);
/// An event can list hundreds of projects, so only this many are held as JSON at once.
const MAX_ENCODED_EVENTS: usize = 100;

/// An open write transaction. If it is dropped before `finish`, nothing is written.
pub struct Commit {
    pub conn: Conn,
    pub at: Time,
    seq: i64,
    tail: HistoryTail,
    row_hashes: RowHashes,
}

/// The end of the history, where a new commit continues it.
struct HistoryTail {
    /// The highest commit number that was ever used.
    commit_seq: i64,
    commit_at: Time,
    /// This is `None` if there is no commit.
    commit_hash: Option<Vec<u8>>,
    /// These three are the highest sequence number of each table. They advance as the commit adds rows.
    entry_seq: i64,
    coverage_seq: i64,
    event_seq: i64,
}

impl HistoryTail {
    async fn read(conn: &mut Conn) -> Result<Self> {
        // A commit number is never used twice, so that commits which were cut off the end stay missing for `verify`.
        // The number is therefore the highest of the last row, SQLite's own counter and the `head` note. The join
        // with `SELECT 1` yields a row even if there is no commit.
        let query = sqlx::query_as(
            r#"SELECT max(
                          coalesce(head.seq, 0),
                          (SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'commits'),
                          (SELECT coalesce(max(CAST(value AS INTEGER)), 0) FROM notes WHERE key = 'head')
                      ) AS "commit",
                      coalesce(head.at_ms, 0) AS at_ms,
                      head.hash,
                      (SELECT coalesce(max(seq), 0) FROM entries) AS entry,
                      (SELECT coalesce(max(seq), 0) FROM coverage) AS coverage,
                      (SELECT coalesce(max(seq), 0) FROM events) AS event
               FROM (SELECT 1)
               LEFT JOIN (SELECT * FROM commits ORDER BY seq DESC LIMIT 1) head"#,
        );
        let (commit_seq, at_ms, commit_hash, entry_seq, coverage_seq, event_seq) =
            query.fetch_one(&mut *conn.db).await?;
        Ok(Self { commit_seq, commit_at: time_from_ms(at_ms), commit_hash, entry_seq, coverage_seq, event_seq })
    }
}

/// The hashes of the rows that a commit has added or closed so far.
struct RowHashes {
    commit_seq: i64,
    rows: Vec<RowHash>,
}

/// The order of the fields makes the derived order the one in which rows are folded.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct RowHash {
    change: RowChange,
    seq: i64,
    hash: Hash,
}

impl RowHashes {
    /// Hashes one change to the row `seq`, and returns the row's seal.
    fn add<'a>(&mut self, change: RowChange, seq: i64, fields: impl IntoIterator<Item = &'a str>) -> i64 {
        let hash = chain::row_hash(change, seq, self.commit_seq, fields.into_iter().map(str::as_bytes));
        self.rows.push(RowHash { change, seq, hash });
        chain::seal(&hash)
    }

    /// Returns the hash over all the rows.
    fn fold(&mut self) -> Hash {
        self.rows.sort_unstable();
        self.rows.iter().fold(chain::ZERO, |rows_hash, row| chain::fold_row(&rows_hash, &row.hash))
    }
}

/// The listing that a new row belongs to.
#[derive(Clone, Copy)]
struct ParentListing<'a> {
    /// The listing's `id` in the `listings` table.
    id: i64,
    /// The ids of its organization and scope, and its kind. They are hashed ahead of the row's own fields.
    identity: [&'a str; 3],
}

impl<'a> ParentListing<'a> {
    fn new(id: i64, org: &'a ScopeId, (scope, kind): &'a ListingId) -> Self {
        Self { id, identity: [&org.0, &scope.0, kind.into()] }
    }
}

/// An entry that a commit adds to a listing.
struct OpenedEntry<'a> {
    listing: ParentListing<'a>,
    entry: &'a Entry,
}

impl OpenedEntry<'_> {
    /// Encodes the entry as the row `seq`, and adds that row to `row_hashes`.
    fn to_row(&self, seq: i64, row_hashes: &mut RowHashes) -> Result<NewRow> {
        let entry_id = self.entry.id.clone();
        let name = self.entry.name.to_lowercase();
        let body = to_json(self.entry)?;

        let fields = self.listing.identity.into_iter().chain([entry_id.as_str(), &name, &body]);
        let seal = row_hashes.add(RowChange::EntryOpened, seq, fields);
        Ok(NewRow { seq, body, seal, listing_id: self.listing.id, entry_id, name })
    }
}

impl Store {
    /// Starts a commit. `clock` is read only once the write lock is held, so that the times of commits are in the same
    /// order as their numbers.
    pub async fn begin(&self, clock: impl FnOnce() -> Time) -> Result<Commit> {
        let mut conn = self.begin_write().await?;
        let tail = HistoryTail::read(&mut conn).await?;

        let now = clock();
        let is_small_correction = now < tail.commit_at && tail.commit_at - now < MAX_CLOCK_CORRECTION;
        let at = if is_small_correction { tail.commit_at } else { now };

        let seq = tail.commit_seq.saturating_add(1);
        let row_hashes = RowHashes { commit_seq: seq, rows: Vec::new() };
        Ok(Commit { conn, at, seq, tail, row_hashes })
    }

    /// Stores the transaction, and sets the timestamp of its events to the time of the commit.
    pub async fn commit(&self, transaction: &mut Transaction<'_>, clock: impl FnOnce() -> Time) -> Result<()> {
        let mut commit = self.begin(clock).await?;
        commit.save_working_state(transaction).await?;
        commit.save_listing_history(transaction).await?;
        commit.save_alerts(&mut transaction.alerts).await?;
        commit.save_notes(&transaction.notes).await?;
        commit.save_last_uses(&transaction.last_uses).await?;
        commit.finish(transaction.poll).await
    }
}

impl Commit {
    /// Saves the working state of every updated listing. This creates the row of a listing that is new.
    async fn save_working_state(&mut self, transaction: &Transaction<'_>) -> Result<()> {
        let mut rows = Vec::new();
        for listing in transaction.updates.keys() {
            let (scope, kind) = listing;
            if let Some(state) = transaction.listings.get(scope, *kind) {
                rows.push(WorkingStateRow::new(&transaction.org, listing, state)?);
            }
        }
        WorkingStateRow::save_all(&mut self.conn.db, &rows).await
    }

    /// Closes and opens the rows of `entries` and `coverage` that the transaction changes.
    async fn save_listing_history(&mut self, transaction: &Transaction<'_>) -> Result<()> {
        let updates: Vec<_> = transaction.updates.iter().filter(|(_, update)| update.adds_history()).collect();
        if updates.is_empty() {
            return Ok(());
        }
        let listings: Vec<&ListingId> = updates.iter().map(|(listing, _)| *listing).collect();
        let saved_listings = self.conn.saved_listings(&transaction.org, &listings).await?;

        let mut opened_entries = Vec::new();
        let mut closed_entries = Vec::new();
        let mut opened_coverage = Vec::new();
        let mut closed_coverage = Vec::new();
        for ((listing, update), saved) in updates.into_iter().zip(saved_listings) {
            let parent = ParentListing::new(saved.id, &transaction.org, listing);
            let (scope, kind) = listing;
            if update.has_new_coverage
                && let Some(state) = transaction.listings.get(scope, *kind)
            {
                opened_coverage.push(self.new_coverage_row(parent, to_json(&state.coverage)?));
                closed_coverage.extend(saved.open_coverage_seq);
            }
            closed_entries.extend(&update.closed);
            opened_entries.extend(update.opened.iter().map(|entry| OpenedEntry { listing: parent, entry }));
        }

        self.close_rows(HistoryTable::Entries, RowChange::EntryClosed, &closed_entries).await?;
        self.close_rows(HistoryTable::Coverage, RowChange::CoverageClosed, &closed_coverage).await?;
        self.insert_rows(HistoryTable::Coverage, opened_coverage).await?;
        self.insert_entries(&opened_entries).await
    }

    /// Numbers and hashes a new row of `coverage`.
    fn new_coverage_row(&mut self, listing: ParentListing<'_>, body: String) -> NewRow {
        self.tail.coverage_seq += 1;
        let seq = self.tail.coverage_seq;
        let fields = listing.identity.into_iter().chain([body.as_str()]);
        let seal = self.row_hashes.add(RowChange::CoverageOpened, seq, fields);
        NewRow { seq, body, seal, listing_id: listing.id, ..NewRow::default() }
    }

    /// Ends the intervals of the rows `seqs` at this commit.
    async fn close_rows(&mut self, table: HistoryTable, change: RowChange, seqs: &[i64]) -> Result<()> {
        if seqs.is_empty() {
            return Ok(());
        }
        for seq in seqs {
            self.row_hashes.add(change, *seq, []);
        }

        let table = table.name();
        let update = format!("UPDATE {table} SET until_commit = ? WHERE seq IN (SELECT value FROM json_each(?))");
        sqlx::query(AssertSqlSafe(update)).bind(self.seq).bind(to_json(seqs)?).execute(&mut *self.conn.db).await?;
        Ok(())
    }

    async fn insert_rows(&mut self, table: HistoryTable, rows: Vec<NewRow>) -> Result<()> {
        self.conn.execute_inserts(Insert::build_all(table, self.seq, rows)).await
    }

    /// Inserts entries in a pipeline. SQLite runs on a thread of its own, so each chunk is encoded and hashed while the
    /// previous chunk is being inserted.
    async fn insert_entries(&mut self, entries: &[OpenedEntry<'_>]) -> Result<()> {
        let mut prepared = Vec::new();
        for chunk in entries.chunks(ROWS_PER_STATEMENT) {
            let insert_previous = self.conn.execute_inserts(prepared);
            let prepare_next = async {
                let mut rows = Vec::with_capacity(chunk.len());
                for entry in chunk {
                    self.tail.entry_seq += 1;
                    rows.push(entry.to_row(self.tail.entry_seq, &mut self.row_hashes)?);
                }
                Ok(Insert::build_all(HistoryTable::Entries, self.seq, rows))
            };
            // `biased` polls the insert first, so that SQLite has its statement before the encoding starts.
            ((), prepared) = tokio::try_join!(biased; insert_previous, prepare_next)?;
        }
        self.conn.execute_inserts(prepared).await
    }

    /// Dates the events with the time of this commit, stores them, and queues them for their webhooks.
    pub async fn save_alerts(&mut self, alerts: &mut [Alert]) -> Result<()> {
        let mut deliveries = Vec::new();
        for chunk in alerts.chunks_mut(MAX_ENCODED_EVENTS) {
            let mut rows = Vec::new();
            for Alert { event, webhooks } in chunk {
                event.timestamp = self.at;
                self.tail.event_seq += 1;
                let seq = self.tail.event_seq;
                let body = to_json(event)?;
                let seal = self.row_hashes.add(RowChange::EventAdded, seq, [body.as_str()]);

                rows.push(NewRow { seq, body, seal, ..NewRow::default() });
                deliveries.extend(webhooks.iter().map(|webhook| (webhook.clone(), seq)));
            }
            self.insert_rows(HistoryTable::Events, rows).await?;
        }
        self.queue_deliveries(&deliveries).await
    }

    /// Queues each pair of a webhook's name and an event's sequence number.
    async fn queue_deliveries(&mut self, deliveries: &[(String, i64)]) -> Result<()> {
        if deliveries.is_empty() {
            return Ok(());
        }
        let upsert = sqlx::query(
            "INSERT INTO deliveries (webhook, event_seq, queued_ms)
             SELECT value ->> 0, value ->> 1, ? FROM json_each(?) WHERE true
             ON CONFLICT DO UPDATE SET state = 'pending', queued_ms = excluded.queued_ms",
        );
        upsert.bind(self.at.timestamp_millis()).bind(to_json(deliveries)?).execute(&mut *self.conn.db).await?;
        Ok(())
    }

    pub async fn save_notes(&mut self, notes: &Notes) -> Result<()> {
        notes::save(&mut self.conn.db, notes, self.at).await
    }

    /// Saves the latest sign-in of each user id. A row whose time is unchanged is not written again.
    async fn save_last_uses(&mut self, last_uses: &[(String, Time)]) -> Result<()> {
        if last_uses.is_empty() {
            return Ok(());
        }
        let rows: Vec<_> = last_uses.iter().map(|(user_id, at)| (user_id, at.timestamp_millis())).collect();
        let upsert = sqlx::query(
            "INSERT INTO sign_ins
             SELECT value ->> 0, value ->> 1 FROM json_each(?) WHERE true
             ON CONFLICT DO UPDATE SET last_ms = excluded.last_ms WHERE last_ms <> excluded.last_ms",
        );
        upsert.bind(to_json(&rows)?).execute(&mut *self.conn.db).await?;
        Ok(())
    }

    /// Commits the transaction. The chain gets a new link only if the history changed, or if this ends a full poll.
    pub async fn finish(mut self, poll: Option<PollRecord>) -> Result<()> {
        let changed_rows = self.row_hashes.rows.len();
        if changed_rows >= ROWS_PER_STATEMENT {
            // A prepared insert of full size takes too much memory to be kept beyond this commit.
            self.conn.db.clear_cached_statements().await?;
        }
        if poll.is_some() || changed_rows > 0 {
            self.extend_chain(poll).await?;
        }
        self.conn.commit().await
    }

    /// Inserts this commit's row into `commits`, and notes its number as the head of the chain.
    async fn extend_chain(&mut self, poll: Option<PollRecord>) -> Result<()> {
        let at_ms = self.at.timestamp_millis();
        let poll_columns = poll_columns(poll);
        let rows_hash = self.row_hashes.fold();
        let previous_hash = self.tail.commit_hash.as_deref().unwrap_or(&chain::ZERO);
        let hash = chain::commit_hash(previous_hash, self.seq, at_ms, poll_columns, &rows_hash);

        let mut insert = sqlx::query("INSERT INTO commits VALUES (?, ?, ?, ?, ?, ?, ?)").bind(self.seq).bind(at_ms);
        for column in poll_columns {
            insert = insert.bind(column);
        }
        insert.bind(hash.as_slice()).execute(&mut *self.conn.db).await?;

        self.save_notes(&Notes::from([(NoteKey::Head, self.seq.to_string())])).await
    }
}

fn poll_columns(poll: Option<PollRecord>) -> PollColumns {
    let Some(poll) = poll else { return [None; 4] };
    [poll.started.timestamp_millis(), poll.read, poll.failed, poll.fresh_until.timestamp_millis()].map(Some)
}
