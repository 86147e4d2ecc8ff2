//! The one way to add to the history: state, events and their deliveries in a single transaction.

use std::collections::{HashMap, HashSet};

use sqlx::{Connection, QueryBuilder};

use super::chain::{self, Hash, Part};
use super::listings::ListingState;
use super::{Conn, Result, Store, json};
use crate::model::{CommitSeq, Coverage, Entry, Event, ListingKey, Time};

/// Many rows in one statement go about thirty times faster than one by one.
const ROWS_PER_STATEMENT: usize = 1000;

/// What a full poll did.
#[derive(Clone, Copy, Debug)]
pub struct PollRecord {
    pub started: Time,
    pub read: i64,
    pub failed: i64,
    /// With no poll by then, the audit is stale.
    pub fresh_until: Time,
}

/// An entry as it is stored. Encoding is kept out of the transaction, which is the one part of a poll that runs alone.
pub struct Encoded {
    id: String,
    name: String,
    body: String,
}

impl Encoded {
    pub fn new(entry: Entry) -> Result<Self> {
        Ok(Self { body: json(&entry)?, name: entry.name.to_lowercase(), id: entry.id })
    }
}

struct NewRow {
    seq: i64,
    listing: i64,
    id: String,
    name: String,
    body: String,
    seal: i64,
}

/// The last sequence number in each table.
#[derive(sqlx::FromRow)]
struct Last {
    listing: i64,
    entry: i64,
    coverage: i64,
    event: i64,
}

/// An open transaction. Dropping it writes nothing. What is recorded becomes visible to `conn` at the next `flush`.
pub struct Commit {
    pub conn: Conn,
    pub seq: CommitSeq,
    pub at: Time,
    previous: Vec<u8>,
    last: Last,
    hashed: Vec<(Part, i64, Hash)>,
    entries: Vec<NewRow>,
    coverage: Vec<NewRow>,
    events: Vec<NewRow>,
    closed_entries: Vec<i64>,
    closed_coverage: Vec<i64>,
    states: Vec<ListingState>,
    deliveries: Vec<(String, i64)>,
    /// None ends the condition.
    conditions: Vec<(String, Option<i64>)>,
}

impl Store {
    /// `clock` is read once the write lock is held, so that commits are in time order too.
    pub async fn begin(&self, clock: impl FnOnce() -> Time) -> Result<Commit> {
        let mut conn = self.write().await?;
        let head = sqlx::query_as("SELECT seq, hash FROM commits ORDER BY seq DESC LIMIT 1")
            .fetch_optional(&mut *conn.0)
            .await?;
        let (seq, previous): (i64, Vec<u8>) = head.unwrap_or((0, chain::ZERO.to_vec()));
        let last = sqlx::query_as(
            "SELECT (SELECT coalesce(max(id), 0) FROM listings) AS listing, (SELECT coalesce(max(seq), 0) FROM entries) AS entry,
                    (SELECT coalesce(max(seq), 0) FROM coverage) AS coverage, (SELECT coalesce(max(seq), 0) FROM events) AS event",
        );
        Ok(Commit {
            last: last.fetch_one(&mut *conn.0).await?,
            conn,
            seq: CommitSeq(seq + 1),
            at: clock(),
            previous,
            hashed: Vec::new(),
            entries: Vec::new(),
            coverage: Vec::new(),
            events: Vec::new(),
            closed_entries: Vec::new(),
            closed_coverage: Vec::new(),
            states: Vec::new(),
            deliveries: Vec::new(),
            conditions: Vec::new(),
        })
    }
}

impl Commit {
    /// The state that this commit builds on.
    pub fn before(&self) -> CommitSeq {
        CommitSeq(self.seq.0 - 1)
    }

    pub fn new_listing(&mut self, key: ListingKey) -> ListingState {
        self.last.listing += 1;
        ListingState::new(self.last.listing, key)
    }

    fn hash(&mut self, part: Part, seq: i64, listing: Option<&ListingKey>, fields: &[&str]) -> i64 {
        let identity = listing.into_iter().flat_map(|key| [key.org.0.as_str(), &key.scope.0, key.kind.into()]);
        let hash = chain::row(part, seq, self.seq.0, identity.chain(fields.iter().copied()).map(str::as_bytes));
        self.hashed.push((part, seq, hash));
        chain::seal(&hash)
    }

    pub fn change_entries(&mut self, listing: &ListingState, closed: Vec<i64>, opened: Vec<Encoded>) {
        for seq in closed {
            self.hash(Part::EntryClosed, seq, None, &[]);
            self.closed_entries.push(seq);
        }
        for Encoded { id, name, body } in opened {
            self.last.entry += 1;
            let seq = self.last.entry;
            let seal = self.hash(Part::EntryOpened, seq, Some(&listing.key), &[&id, &name, &body]);
            self.entries.push(NewRow { seq, listing: listing.id, id, name, body, seal });
        }
    }

    /// Stores a listing's working state, and opens a coverage interval if `coverage` is news. Once for each listing.
    pub fn save(&mut self, state: ListingState, coverage: &Coverage) -> Result<()> {
        if state.coverage_row.is_none() || !state.coverage.same_state(coverage) {
            if let Some(seq) = state.coverage_row {
                self.hash(Part::CoverageClosed, seq, None, &[]);
                self.closed_coverage.push(seq);
            }
            self.last.coverage += 1;
            let (seq, body) = (self.last.coverage, json(coverage)?);
            let seal = self.hash(Part::CoverageOpened, seq, Some(&state.key), &[&body]);
            self.coverage.push(NewRow { seq, listing: state.id, id: String::new(), name: String::new(), body, seal });
        }
        self.states.push(state);
        Ok(())
    }

    /// Records an event, queues it for `webhooks`, and opens or ends its condition.
    pub fn raise<'a>(&mut self, event: &Event, webhooks: impl IntoIterator<Item = &'a str>) -> Result<()> {
        self.last.event += 1;
        let (seq, body) = (self.last.event, json(event)?);
        let seal = self.hash(Part::Event, seq, None, &[&body]);
        self.events.push(NewRow { seq, listing: 0, id: String::new(), name: String::new(), body, seal });
        self.deliveries.extend(webhooks.into_iter().map(|name| (name.to_owned(), seq)));
        let opens = event.kind.closes().is_none().then_some(seq);
        self.conditions.extend(event.data.condition.clone().map(|key| (key, opens)));
        Ok(())
    }

    /// Sets marks, and returns those that were not set before.
    pub async fn mark(&mut self, keys: &[impl serde::Serialize + Sync]) -> Result<HashSet<String>> {
        if keys.is_empty() {
            return Ok(HashSet::new());
        }
        let insert = sqlx::query_scalar("INSERT OR IGNORE INTO marks SELECT value FROM json_each(?) RETURNING key");
        Ok(insert.bind(json(keys)?).fetch_all(&mut *self.conn.0).await?.into_iter().collect())
    }

    pub async fn note_sign_ins(&mut self, sign_ins: &HashMap<String, Time>) -> Result<()> {
        if !sign_ins.is_empty() {
            let rows: Vec<(&String, i64)> = sign_ins.iter().map(|(id, at)| (id, at.timestamp_millis())).collect();
            let upsert = "INSERT INTO sign_ins SELECT value ->> 0, value ->> 1 FROM json_each(?) WHERE true
                          ON CONFLICT DO UPDATE SET last_ms = excluded.last_ms";
            sqlx::query(upsert).bind(json(&rows)?).execute(&mut *self.conn.0).await?;
        }
        Ok(())
    }

    pub async fn flush(&mut self) -> Result<()> {
        let (seq, at) = (self.seq.0, self.at.timestamp_millis());
        self.conn.save_states(&std::mem::take(&mut self.states)).await?;
        let db = &mut *self.conn.0;
        for (sql, closed) in [
            (
                "UPDATE entries SET until_commit = ? WHERE seq IN (SELECT value FROM json_each(?))",
                &mut self.closed_entries,
            ),
            (
                "UPDATE coverage SET until_commit = ? WHERE seq IN (SELECT value FROM json_each(?))",
                &mut self.closed_coverage,
            ),
        ] {
            if !closed.is_empty() {
                sqlx::query(sql).bind(seq).bind(json(&std::mem::take(closed))?).execute(&mut *db).await?;
            }
        }
        // The tables share their leading columns, and each takes as many as it has.
        for (table, columns, rows) in [
            ("events (seq, body, seal, commit_seq)", 4, &mut self.events),
            ("coverage (seq, body, seal, from_commit, listing_id)", 5, &mut self.coverage),
            ("entries (seq, body, seal, from_commit, listing_id, entry_id, name)", 7, &mut self.entries),
        ] {
            let was_bulk = rows.len() >= ROWS_PER_STATEMENT;
            let mut rows = std::mem::take(rows).into_iter();
            while rows.len() > 0 {
                let whole = rows.len() >= ROWS_PER_STATEMENT;
                // OR FAIL spares SQLite a journal for each statement. An error ends the whole transaction anyway.
                let mut insert = QueryBuilder::new(format!("INSERT OR FAIL INTO {table} "));
                insert.push_values(rows.by_ref().take(ROWS_PER_STATEMENT), |mut values, row| {
                    values.push_bind(row.seq).push_bind(row.body).push_bind(row.seal).push_bind(seq);
                    if columns > 4 {
                        values.push_bind(row.listing);
                    }
                    if columns > 5 {
                        values.push_bind(row.id).push_bind(row.name);
                    }
                });
                insert.build().persistent(whole).execute(&mut *db).await?;
            }
            if was_bulk {
                // A statement of that size is too large to keep.
                db.clear_cached_statements().await?;
            }
        }
        if !self.deliveries.is_empty() {
            let queue = "INSERT INTO deliveries (webhook, event_seq, queued_ms) SELECT value ->> 0, value ->> 1, ? FROM json_each(?)";
            sqlx::query(queue).bind(at).bind(json(&std::mem::take(&mut self.deliveries))?).execute(&mut *db).await?;
        }
        for (key, opened_by) in std::mem::take(&mut self.conditions) {
            let change = match opened_by {
                Some(event) => sqlx::query("INSERT OR REPLACE INTO conditions VALUES (?, ?)").bind(key).bind(event),
                None => sqlx::query("DELETE FROM conditions WHERE key = ?").bind(key),
            };
            change.execute(&mut *db).await?;
        }
        Ok(())
    }

    /// Commits. The chain grows only if the history did, or if this ends a full poll.
    pub async fn finish(mut self, poll: Option<PollRecord>) -> Result<()> {
        self.flush().await?;
        if poll.is_some() || !self.hashed.is_empty() {
            self.hashed.sort_unstable();
            let rows = self.hashed.iter().fold(chain::ZERO, |rows, (.., row)| chain::fold(&rows, row));
            let columns = poll.map_or([None; 4], |p| {
                [p.started.timestamp_millis(), p.read, p.failed, p.fresh_until.timestamp_millis()].map(Some)
            });
            let at = self.at.timestamp_millis();
            let hash = chain::commit(&self.previous, self.seq.0, at, columns, &rows);
            let insert = sqlx::query("INSERT INTO commits VALUES (?, ?, ?, ?, ?, ?, ?)").bind(self.seq.0).bind(at);
            columns
                .into_iter()
                .fold(insert, |insert, column| insert.bind(column))
                .bind(&hash[..])
                .execute(&mut *self.conn.0)
                .await?;
        }
        self.conn.commit().await
    }
}
