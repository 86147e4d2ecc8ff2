//! Notes, sign-ins and conditions.

use std::collections::{BTreeSet, HashMap};

use futures_util::TryStreamExt;
use sqlx::SqliteConnection;

use super::{Conn, Result, chain, from_json, json, time};
use crate::model::{Condition, NoteKey, Notes, Time};

pub(super) fn seal(key: &str, value: &str) -> i64 {
    chain::seal_of(&["note", key, value])
}

pub(super) async fn save(db: &mut SqliteConnection, notes: &Notes, now: Time) -> Result<()> {
    if !notes.is_empty() {
        let row = |(key, value): (&NoteKey, &String)| {
            let (text, until) = (key.to_string(), key.lifetime().map(|lifetime| (now + lifetime).timestamp_millis()));
            (seal(&text, value), text, value.clone(), until)
        };
        let upsert = "INSERT OR REPLACE INTO notes (seal, key, value, until_ms)
                      SELECT value ->> 0, value ->> 1, value ->> 2, value ->> 3 FROM json_each(?)";
        sqlx::query(upsert).bind(json(&Vec::from_iter(notes.iter().map(row)))?).execute(db).await?;
    }
    Ok(())
}

/// For notes from a format that had no seals.
pub(super) async fn seal_all(db: &mut SqliteConnection) -> Result<()> {
    let all: Vec<(String, String)> = sqlx::query_as("SELECT key, value FROM notes").fetch_all(&mut *db).await?;
    let seals: Vec<(&String, i64)> = all.iter().map(|(key, value)| (key, seal(key, value))).collect();
    let update =
        "UPDATE notes SET seal = given.value ->> 1 FROM json_each(?) given WHERE notes.key = given.value ->> 0";
    sqlx::query(update).bind(json(&seals)?).execute(db).await?;
    Ok(())
}

/// The latest event of each condition whose key starts with ?1.
macro_rules! latest_conditions {
    () => {
        "WITH latest AS MATERIALIZED (
             SELECT max(seq) AS last, body ->> '$.data.condition' AS key FROM events
             WHERE body ->> '$.data.condition' >= ?1 AND body ->> '$.data.condition' < ?1 || char(1114111) GROUP BY 2
         ), conditions AS (
             SELECT *, type IN ('policy.violated', 'audit.failing', 'webhook.failing') AS is_open FROM latest CROSS JOIN events ON seq = last
         )"
    };
}

impl Conn {
    /// Those of `keys` that are noted, with an unbroken seal.
    pub async fn notes(&mut self, keys: &[NoteKey]) -> Result<Notes> {
        if keys.is_empty() || !self.is_sealed() {
            return Ok(Notes::new());
        }
        let by_text: HashMap<String, &NoteKey> = keys.iter().map(|key| (key.to_string(), key)).collect();
        let query = sqlx::query_as("SELECT key, value, seal FROM notes WHERE key IN (SELECT value FROM json_each(?))");
        let rows: Vec<(String, String, i64)> =
            query.bind(json(&Vec::from_iter(by_text.keys()))?).fetch_all(&mut *self.0).await?;
        let sealed = rows.into_iter().filter(|(key, value, it)| *it == seal(key, value));
        Ok(sealed.filter_map(|(key, value, _)| Some(((*by_text.get(&key)?).clone(), value))).collect())
    }

    pub async fn note(&mut self, key: NoteKey) -> Result<Option<String>> {
        Ok(self.notes(&[key]).await?.into_values().next())
    }

    /// Forgets the notes whose time is up, by Atlas's clock as well as by ours.
    pub(super) async fn prune_notes(&mut self, now: Time) -> Result<()> {
        let delete = "DELETE FROM notes WHERE until_ms < min(?, (SELECT coalesce(max(read_ms), 0) FROM listings))";
        sqlx::query(delete).bind(now.timestamp_millis()).execute(&mut *self.0).await?;
        Ok(())
    }

    pub async fn sign_ins(&mut self) -> Result<HashMap<String, Time>> {
        let rows = sqlx::query_as::<_, (String, i64)>("SELECT user_id, last_ms FROM sign_ins").fetch(&mut *self.0);
        Ok(rows.map_ok(|(id, at)| (id, time(at))).try_collect().await?)
    }

    /// The conditions whose keys start with `prefix`, oldest first: the open ones, or all that there have been.
    pub async fn conditions(&mut self, prefix: &str, with_ended: bool) -> Result<Vec<Condition>> {
        let query = sqlx::query_as(concat!(
            latest_conditions!(),
            "SELECT body, (SELECT hash FROM commits WHERE seq = commit_seq), iif(is_open AND ?3, (
                 SELECT json_group_array(DISTINCT webhook) FROM events start CROSS JOIN deliveries ON event_seq = start.seq
                 WHERE start.body ->> '$.data.condition' = key AND start.seq > (
                     SELECT coalesce(max(seq), 0) FROM events WHERE body ->> '$.data.condition' = key AND type <> conditions.type)
             ), '[]') FROM conditions WHERE is_open OR ?2 ORDER BY seq"
        ));
        let query = query.bind(prefix).bind(with_ended).bind(self.is_sealed());
        let rows: Vec<(String, Option<Vec<u8>>, String)> = query.fetch_all(&mut *self.0).await?;
        let condition = |(body, hash, told): (String, Option<Vec<u8>>, String)| {
            let event = crate::model::Event { chain_head: hash.map(hex::encode), ..from_json(&body)? };
            Ok(Condition { event, told: from_json::<BTreeSet<String>>(&told)? })
        };
        rows.into_iter().map(condition).collect()
    }

    /// Every start and end, up to a time, of the conditions whose keys start with `prefix`, oldest first.
    pub async fn condition_events(&mut self, prefix: &str, until: Option<Time>) -> Result<Vec<crate::model::Event>> {
        let query = sqlx::query(
            "SELECT body, hash FROM events e CROSS JOIN commits c ON c.seq = commit_seq
             WHERE body ->> '$.data.condition' >= ?1 AND body ->> '$.data.condition' < ?1 || char(1114111) AND at_ms <= ?2
             ORDER BY +e.seq",
        );
        let query = query.bind(prefix).bind(until.map_or(i64::MAX, |at| at.timestamp_millis()));
        query.fetch_all(&mut *self.0).await?.iter().map(super::events::event).collect()
    }

    /// Forgets finished deliveries from before a time, but for those of open conditions, whose ends are owed to them.
    pub(super) async fn prune(&mut self, before: Time) -> Result<()> {
        let delete = sqlx::query(concat!(
            latest_conditions!(),
            "DELETE FROM deliveries WHERE state IN ('delivered', 'discarded') AND last_attempt_ms < ?2 AND event_seq NOT IN (
                 SELECT start.seq FROM conditions CROSS JOIN events start ON start.body ->> '$.data.condition' = key WHERE is_open)"
        ));
        delete.bind("").bind(before.timestamp_millis()).execute(&mut *self.0).await?;
        Ok(())
    }
}
