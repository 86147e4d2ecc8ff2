//! Stores the small facts that are kept beside the history: notes, and each user's latest sign-in.

use std::collections::HashMap;

use futures_util::TryStreamExt;
use sqlx::SqliteConnection;

use super::{Conn, Result, chain, time_from_ms, to_json};
use crate::model::{NoteKey, Notes, Time};

pub fn seal(key: &str, value: &str) -> i64 {
    chain::working_state_seal(&["note", key, value])
}

/// Inserts or replaces notes. A note whose key has a lifetime expires that long after `now`.
pub async fn save(db: &mut SqliteConnection, notes: &Notes, now: Time) -> Result<()> {
    if notes.is_empty() {
        return Ok(());
    }

    let mut rows = Vec::new();
    for (key, value) in notes {
        let stored_key = key.to_string();
        let until_ms = key.lifetime().map(|lifetime| (now + lifetime).timestamp_millis());
        rows.push((seal(&stored_key, value), stored_key, value, until_ms));
    }

    let upsert = sqlx::query(
        "INSERT OR REPLACE INTO notes (seal, key, value, until_ms)
         SELECT value ->> 0, value ->> 1, value ->> 2, value ->> 3 FROM json_each(?)",
    );
    upsert.bind(to_json(&rows)?).execute(db).await?;
    Ok(())
}

/// Seals every note as it stands. This is for notes that were migrated from a format without seals.
pub async fn seal_all(db: &mut SqliteConnection) -> Result<()> {
    let notes: Vec<(String, String)> = sqlx::query_as("SELECT key, value FROM notes").fetch_all(&mut *db).await?;
    let seals: Vec<(&String, i64)> = notes.iter().map(|(key, value)| (key, seal(key, value))).collect();

    let update = sqlx::query(
        "UPDATE notes SET seal = given.value ->> 1
         FROM json_each(?) given
         WHERE notes.key = given.value ->> 0",
    );
    update.bind(to_json(&seals)?).execute(db).await?;
    Ok(())
}

impl Conn {
    /// Returns the notes that exist for `keys`. A note whose seal does not match is treated as missing.
    pub async fn notes(&mut self, keys: &[NoteKey]) -> Result<Notes> {
        if keys.is_empty() || !self.is_sealed() {
            return Ok(Notes::new());
        }

        let keys_by_stored_key: HashMap<String, &NoteKey> = keys.iter().map(|key| (key.to_string(), key)).collect();
        let stored_keys: Vec<&String> = keys_by_stored_key.keys().collect();
        let query = sqlx::query_as("SELECT key, value, seal FROM notes WHERE key IN (SELECT value FROM json_each(?))");
        let rows: Vec<(String, String, i64)> = query.bind(to_json(&stored_keys)?).fetch_all(&mut *self.db).await?;

        let mut notes = Notes::new();
        for (stored_key, value, stored_seal) in rows {
            if stored_seal == seal(&stored_key, &value)
                && let Some(&key) = keys_by_stored_key.get(&stored_key)
            {
                notes.insert(key.clone(), value);
            }
        }
        Ok(notes)
    }

    pub async fn note(&mut self, key: NoteKey) -> Result<Option<String>> {
        let notes = self.notes(&[key]).await?;
        Ok(notes.into_values().next())
    }

    /// Deletes the notes that have expired both by our clock and by Atlas's, for which the latest read stands.
    pub(super) async fn prune_notes(&mut self, now: Time) -> Result<()> {
        let delete = sqlx::query(
            "DELETE FROM notes
             WHERE until_ms < min(?, (SELECT coalesce(max(read_ms), 0) FROM listings))",
        );
        delete.bind(now.timestamp_millis()).execute(&mut *self.db).await?;
        Ok(())
    }

    /// Returns the time of the latest sign-in for each user id.
    pub async fn last_uses(&mut self) -> Result<HashMap<String, Time>> {
        let query = sqlx::query_as::<_, (String, i64)>("SELECT user_id, last_ms FROM sign_ins");
        let last_uses = query.fetch(&mut *self.db).map_ok(|(user_id, last_ms)| (user_id, time_from_ms(last_ms)));
        Ok(last_uses.try_collect().await?)
    }
}
