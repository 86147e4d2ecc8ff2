//! The one way to add to the history: state, events and their deliveries in a single transaction.

use chrono::TimeDelta;
use std::borrow::Cow;

use sqlx::{Connection, QueryBuilder, Sqlite};

use super::chain::{self, Hash, Part};
use super::listings::Working;
use super::{Conn, Result, Store, json, notes, time};
use crate::model::{Alert, Entry, ListingId, NoteKey, Notes, PollRecord, ScopeId, Time, Transaction};

/// Many rows in one statement go about thirty times faster than one by one.
const ROWS_PER_STATEMENT: usize = 200;
/// A clock that is corrected by up to this much does not date a commit before the one that it follows.
const SMALL_STEP: TimeDelta = TimeDelta::minutes(1);

/// The tables share their leading columns, and each takes as many as it has.
const EVENTS: (&str, usize) = ("events (seq, body, seal, commit_seq)", 4);
const COVERAGE: (&str, usize) = ("coverage (seq, body, seal, from_commit, listing_id)", 5);
const ENTRIES: (&str, usize) = ("entries (seq, body, seal, from_commit, listing_id, entry_id, name)", 7);

#[derive(Default)]
struct NewRow {
    seq: i64,
    listing: i64,
    id: String,
    name: String,
    body: String,
    seal: i64,
}

/// The last sequence number in each table.
struct Last {
    commit: i64,
    at_ms: i64,
    hash: Option<Vec<u8>>,
    entry: i64,
    coverage: i64,
    event: i64,
}

/// An open transaction. Dropping it writes nothing.
pub struct Commit {
    pub conn: Conn,
    pub at: Time,
    seq: i64,
    last: Last,
    hashed: Hashed,
}

impl Store {
    /// `clock` is read once the write lock is held, so that commits are in time order too.
    pub async fn begin(&self, clock: impl FnOnce() -> Time) -> Result<Commit> {
        let mut conn = self.write().await?;
        // A number is never used twice, so commits that were cut off the end stay missing.
        let last = sqlx::query_as(
            "SELECT max(coalesce(head.seq, 0), (SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'commits'),
                        (SELECT coalesce(max(CAST(value AS INTEGER)), 0) FROM notes WHERE key = 'head')) AS \"commit\",
                    coalesce(head.at_ms, 0) AS at_ms, head.hash, (SELECT coalesce(max(seq), 0) FROM entries) AS entry,
                    (SELECT coalesce(max(seq), 0) FROM coverage) AS coverage, (SELECT coalesce(max(seq), 0) FROM events) AS event
             FROM (SELECT 1) LEFT JOIN (SELECT * FROM commits ORDER BY seq DESC LIMIT 1) head",
        );
        let (commit, at_ms, hash, entry, coverage, event) = last.fetch_one(&mut *conn.0).await?;
        let last = Last { commit, at_ms, hash, entry, coverage, event };
        let (now, previous) = (clock(), time(last.at_ms));
        let at = if now < previous && previous - now < SMALL_STEP { previous } else { now };
        let seq = last.commit.saturating_add(1);
        Ok(Commit { conn, at, seq, last, hashed: Hashed { commit: seq, rows: Vec::new() } })
    }

    /// Dates the transaction's events, and stores it.
    pub async fn commit(&self, transaction: &mut Transaction<'_>, clock: impl FnOnce() -> Time) -> Result<()> {
        let mut commit = self.begin(clock).await?;
        commit.save_listings(transaction).await?;
        commit.raise(&mut transaction.alerts).await?;
        commit.note(&transaction.notes).await?;
        commit.note_sign_ins(&transaction.sign_ins).await?;
        commit.finish(transaction.poll).await
    }
}

/// The rows that a commit has added or closed so far.
struct Hashed {
    commit: i64,
    rows: Vec<(Part, i64, Hash)>,
}

impl Hashed {
    /// Gives the row's seal.
    fn add(&mut self, part: Part, seq: i64, listing: Option<(&ScopeId, &ListingId)>, fields: &[&str]) -> i64 {
        let identity = listing.into_iter().flat_map(|(org, (scope, kind))| [org.0.as_str(), &scope.0, kind.into()]);
        let hash = chain::row(part, seq, self.commit, identity.chain(fields.iter().copied()).map(str::as_bytes));
        self.rows.push((part, seq, hash));
        chain::seal(&hash)
    }
}

impl Commit {
    async fn save_listings(&mut self, transaction: &Transaction<'_>) -> Result<()> {
        let Transaction { org, listings, updates, .. } = transaction;
        let state = |(scope, kind): &ListingId| listings.get(scope, *kind);
        let rows = updates.keys().filter_map(|place| Some(Working::new(org, place, state(place)?)));
        Working::save(&mut self.conn.0, &rows.collect::<Result<Vec<_>>>()?).await?;

        let changed: Vec<_> = updates.iter().filter(|(_, update)| update.adds_history()).collect();
        if changed.is_empty() {
            return Ok(());
        }
        let ids = self.conn.listing_ids(org, &changed.iter().map(|(place, _)| *place).collect::<Vec<_>>()).await?;
        let (mut entries, mut coverage, mut closed_entries, mut closed_coverage) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for ((place, update), (listing, coverage_row)) in changed.into_iter().zip(ids) {
            if let Some(state) = state(place).filter(|_| update.has_new_coverage) {
                self.last.coverage += 1;
                let (seq, body) = (self.last.coverage, json(&state.coverage)?);
                let seal = self.hashed.add(Part::CoverageOpened, seq, Some((org, place)), &[&body]);
                coverage.push(NewRow { seq, listing, body, seal, ..NewRow::default() });
                closed_coverage.extend(coverage_row);
            }
            closed_entries.extend(&update.closed);
            entries.extend(update.opened.iter().map(|entry| (place, listing, entry)));
        }
        self.close("entries", Part::EntryClosed, &closed_entries).await?;
        self.close("coverage", Part::CoverageClosed, &closed_coverage).await?;
        self.conn.run(inserts(COVERAGE, self.seq, coverage)).await?;

        let mut encode = |(place, listing, entry): &(&ListingId, i64, &Cow<Entry>)| {
            self.last.entry += 1;
            let (seq, id, name, body) = (self.last.entry, entry.id.clone(), entry.name.to_lowercase(), json(entry)?);
            let seal = self.hashed.add(Part::EntryOpened, seq, Some((org, place)), &[&id, &name, &body]);
            Ok(NewRow { seq, listing: *listing, id, name, body, seal })
        };
        // SQLite has a thread of its own, so the next statement is made while it runs this one.
        let mut ready = Vec::new();
        for chunk in entries.chunks(ROWS_PER_STATEMENT) {
            let next = async { Ok(inserts(ENTRIES, self.seq, chunk.iter().map(&mut encode).collect::<Result<_>>()?)) };
            ready = tokio::try_join!(biased; self.conn.run(ready), next)?.1;
        }
        self.conn.run(ready).await
    }

    /// Records events, and queues them for their webhooks.
    pub async fn raise(&mut self, alerts: &mut [Alert]) -> Result<()> {
        let mut deliveries = Vec::new();
        // An event can list hundreds of projects, so only a few are encoded at once.
        for alerts in alerts.chunks_mut(100) {
            let mut rows = Vec::new();
            for Alert { event, webhooks } in alerts {
                (event.timestamp, self.last.event) = (self.at, self.last.event + 1);
                let (seq, body) = (self.last.event, json(event)?);
                rows.push(NewRow {
                    seq,
                    seal: self.hashed.add(Part::Event, seq, None, &[&body]),
                    body,
                    ..NewRow::default()
                });
                deliveries.extend(webhooks.iter().map(|webhook| (webhook.clone(), seq)));
            }
            self.conn.run(inserts(EVENTS, self.seq, rows)).await?;
        }
        if !deliveries.is_empty() {
            let queue = "INSERT INTO deliveries (webhook, event_seq, queued_ms) SELECT value ->> 0, value ->> 1, ? FROM json_each(?)
                         WHERE true ON CONFLICT DO UPDATE SET state = 'pending', queued_ms = excluded.queued_ms";
            sqlx::query(queue)
                .bind(self.at.timestamp_millis())
                .bind(json(&deliveries)?)
                .execute(&mut *self.conn.0)
                .await?;
        }
        Ok(())
    }

    pub async fn note(&mut self, notes: &Notes) -> Result<()> {
        notes::save(&mut self.conn.0, notes, self.at).await
    }

    async fn note_sign_ins(&mut self, sign_ins: &[(String, Time)]) -> Result<()> {
        if !sign_ins.is_empty() {
            let rows: Vec<(&String, i64)> = sign_ins.iter().map(|(id, at)| (id, at.timestamp_millis())).collect();
            let upsert = "INSERT INTO sign_ins SELECT value ->> 0, value ->> 1 FROM json_each(?) WHERE true
                          ON CONFLICT DO UPDATE SET last_ms = excluded.last_ms WHERE last_ms <> excluded.last_ms";
            sqlx::query(upsert).bind(json(&rows)?).execute(&mut *self.conn.0).await?;
        }
        Ok(())
    }

    async fn close(&mut self, table: &'static str, part: Part, rows: &[i64]) -> Result<()> {
        if !rows.is_empty() {
            for seq in rows {
                self.hashed.add(part, *seq, None, &[]);
            }
            let update = format!("UPDATE {table} SET until_commit = ? WHERE seq IN (SELECT value FROM json_each(?))");
            sqlx::query(sqlx::AssertSqlSafe(update))
                .bind(self.seq)
                .bind(json(rows)?)
                .execute(&mut *self.conn.0)
                .await?;
        }
        Ok(())
    }

    /// Commits. The chain grows only if the history did, or if this ends a full poll.
    pub async fn finish(mut self, poll: Option<PollRecord>) -> Result<()> {
        if self.hashed.rows.len() >= ROWS_PER_STATEMENT {
            // A statement of that size is too large to keep.
            self.conn.0.clear_cached_statements().await?;
        }
        if poll.is_some() || !self.hashed.rows.is_empty() {
            self.hashed.rows.sort_unstable();
            let rows = self.hashed.rows.iter().fold(chain::ZERO, |rows, (.., row)| chain::fold(&rows, row));
            let columns = poll.map_or([None; 4], |p| {
                [p.started.timestamp_millis(), p.read, p.failed, p.fresh_until.timestamp_millis()].map(Some)
            });
            let at = self.at.timestamp_millis();
            let hash = chain::commit(self.last.hash.as_deref().unwrap_or(&chain::ZERO), self.seq, at, columns, &rows);
            let insert = sqlx::query("INSERT INTO commits VALUES (?, ?, ?, ?, ?, ?, ?)").bind(self.seq).bind(at);
            columns
                .into_iter()
                .fold(insert, |insert, column| insert.bind(column))
                .bind(&hash[..])
                .execute(&mut *self.conn.0)
                .await?;
            self.note(&[(NoteKey::Head, self.seq.to_string())].into()).await?;
        }
        self.conn.commit().await
    }
}

/// One statement, with its values.
struct Insert {
    query: QueryBuilder<Sqlite>,
    /// One of full size is likely to come again, and so is kept prepared.
    is_full: bool,
}

fn inserts((table, columns): (&str, usize), commit: i64, rows: Vec<NewRow>) -> Vec<Insert> {
    let (mut rows, mut inserts) = (rows.into_iter(), Vec::new());
    while rows.len() > 0 {
        let is_full = rows.len() >= ROWS_PER_STATEMENT;
        // OR FAIL spares SQLite a journal for each statement. An error ends the whole transaction anyway.
        let mut query = QueryBuilder::new(format!("INSERT OR FAIL INTO {table} "));
        query.push_values(rows.by_ref().take(ROWS_PER_STATEMENT), |mut values, row| {
            values.push_bind(row.seq).push_bind(row.body).push_bind(row.seal).push_bind(commit);
            if columns > 4 {
                values.push_bind(row.listing);
            }
            if columns > 5 {
                values.push_bind(row.id).push_bind(row.name);
            }
        });
        inserts.push(Insert { query, is_full });
    }
    inserts
}

impl Conn {
    async fn run(&mut self, inserts: Vec<Insert>) -> Result<()> {
        for Insert { mut query, is_full } in inserts {
            query.build().persistent(is_full).execute(&mut *self.0).await?;
        }
        Ok(())
    }
}
