//! The listings' working state, and their current entries.

use crate::model::{
    Coverage, Entry, KnownOrgs, ListingId, ListingKey, ListingState, PendingNotice, ScopeId, StoredEntry, Tick,
};
use std::collections::{BTreeMap, BTreeSet};

use futures_util::TryStreamExt;
use serde::Serialize;
use sqlx::sqlite::SqliteRow;
use sqlx::{FromRow, Row, SqliteConnection};

use super::{Conn, Result, Store, chain, from_json, json, time};

/// The columns of `listings` that its seal covers, in the order of `working_columns!`.
#[derive(Serialize)]
pub(super) struct Working(
    pub String,
    pub String,
    pub String,
    String,
    Option<i64>,
    Option<i64>,
    Option<i64>,
    Option<i64>,
    i64,
    Option<String>,
    String,
);

macro_rules! working_columns {
    () => {
        "org_id, scope_id, kind, credential, digest, first_ms, read_ms, asked_ms, failures, alarm, memo"
    };
}

impl Working {
    pub fn new(org: &ScopeId, (scope, kind): &ListingId, state: &ListingState) -> Result<Self> {
        let [first, read, asked] =
            [state.first_read, state.last_read, state.last_asked].map(|it| it.map(|at| at.timestamp_millis()));
        let (credential, alarm) = (state.credential.clone(), state.alarm.map(|cause| cause.to_string()));
        let (org, scope, kind) = (org.0.clone(), scope.0.clone(), kind.to_string());
        Ok(Self(
            org,
            scope,
            kind,
            credential,
            state.digest,
            first,
            read,
            asked,
            state.failures.into(),
            alarm,
            json(&state.extra)?,
        ))
    }

    /// From a row that begins with `working_columns!`.
    fn from_row(row: &SqliteRow) -> Result<Self> {
        let (org, scope, kind, credential, digest, first, read, asked, failures, alarm, memo) = FromRow::from_row(row)?;
        Ok(Self(org, scope, kind, credential, digest, first, read, asked, failures, alarm, memo))
    }

    pub fn seal(&self) -> Result<i64> {
        Ok(chain::seal_of(&["listing", &json(self)?]))
    }

    fn into_state(self, from_history: ListingState) -> Result<ListingState> {
        let Self(.., credential, digest, first, read, asked, failures, alarm, memo) = self;
        let [first_read, last_read, last_asked] = [first, read, asked].map(|ms| ms.map(time));
        let (failures, alarm, memo) =
            (u32::try_from(failures).unwrap_or(0), alarm.as_deref().map(str::parse).transpose()?, from_json(&memo)?);
        Ok(ListingState {
            credential,
            digest,
            first_read,
            last_read,
            last_asked,
            failures,
            alarm,
            extra: memo,
            ..from_history
        })
    }

    /// Every row, with its stored seal.
    pub async fn all(db: &mut SqliteConnection) -> Result<Vec<(Self, i64)>> {
        let rows = sqlx::query(concat!("SELECT ", working_columns!(), ", seal FROM listings")).fetch_all(db).await?;
        rows.iter().map(|row| Ok((Self::from_row(row)?, row.try_get(11)?))).collect()
    }

    pub async fn save(db: &mut SqliteConnection, rows: &[Self]) -> Result<()> {
        for rows in rows.chunks(200) {
            let sealed = rows.iter().map(|row| Ok((row, row.seal()?))).collect::<Result<Vec<_>>>()?;
            let upsert = sqlx::query(concat!(
                "INSERT INTO listings (", working_columns!(), ", seal)
                 SELECT r ->> 0, r ->> 1, r ->> 2, r ->> 3, r ->> 4, r ->> 5, r ->> 6, r ->> 7, r ->> 8, r ->> 9, r ->> 10, seal
                 FROM (SELECT jsonb_extract(value, '$[0]') AS r, value ->> 1 AS seal FROM json_each(?) LIMIT -1) WHERE true
                 ON CONFLICT DO UPDATE SET (credential, digest, first_ms, read_ms, asked_ms, failures, alarm, memo, seal) = (
                     excluded.credential, excluded.digest, excluded.first_ms, excluded.read_ms, excluded.asked_ms,
                     excluded.failures, excluded.alarm, excluded.memo, excluded.seal)"
            ));
            upsert.bind(json(&sealed)?).execute(&mut *db).await?;
        }
        Ok(())
    }
}

/// From a row that starts with org_id, scope_id and kind.
pub(super) fn key(row: &SqliteRow) -> Result<ListingKey> {
    Ok(ListingKey {
        org: ScopeId(row.try_get(0)?),
        scope: ScopeId(row.try_get(1)?),
        kind: row.try_get::<&str, _>(2)?.parse()?,
    })
}

/// The listings of organization ?1 at the places ?2.
macro_rules! at_places {
    () => {
        "WITH l AS MATERIALIZED (
             SELECT p.key AS place, listings.id FROM json_each(?2) p CROSS JOIN listings
             ON org_id = ?1 AND scope_id = p.value ->> 0 AND kind = p.value ->> 1) "
    };
}

fn places_json<'a>(places: impl IntoIterator<Item = &'a ListingId>) -> Result<String> {
    json(&places.into_iter().map(|(scope, kind)| (scope, <&str>::from(kind))).collect::<Vec<_>>())
}

impl Store {
    /// Read through the writer, so that it comes after any commit that a cancelled task left under way.
    pub async fn known(&self) -> Result<KnownOrgs> {
        let mut conn = self.write().await?;
        let known = conn.known().await?;
        conn.commit().await.map(|()| known)
    }
}

impl Conn {
    /// Format 1 kept no working state that this version can use.
    pub async fn known(&mut self) -> Result<KnownOrgs> {
        if !self.is_sealed() {
            return Ok(KnownOrgs::new());
        }
        let query = sqlx::query(concat!(
            "SELECT ", working_columns!(), ", listings.seal, c.body, (SELECT at_ms FROM commits WHERE seq = c.from_commit),
                 CASE WHEN c.body = ?1 THEN 1 ELSE EXISTS (SELECT 1 FROM coverage WHERE listing_id = id AND body = ?1) END
             FROM listings CROSS JOIN coverage c
             ON c.seq = (SELECT seq FROM coverage WHERE listing_id = id ORDER BY from_commit DESC LIMIT 1)"
        ));
        let (mut rows, mut known, mut broken) =
            (query.bind(json(&Coverage::Read)?).fetch(&mut *self.0), KnownOrgs::new(), 0);
        while let Some(row) = rows.try_next().await? {
            let (ListingKey { org, scope, kind }, working) = (key(&row)?, Working::from_row(&row)?);
            let (coverage, coverage_since) =
                (from_json(row.try_get(12)?)?, time(row.try_get::<Option<i64>, _>(13)?.unwrap_or(0)));
            let mut state =
                ListingState { coverage, coverage_since, was_read: row.try_get(14)?, ..ListingState::default() };
            if working.seal()? == row.try_get::<i64, _>(11)? {
                state = working.into_state(state)?;
            } else {
                // What errs on the side of telling: compare in full, look far back, and take a first read for gains.
                (state.credential, state.first_read, state.last_read) =
                    (working.3, Some(coverage_since), Some(coverage_since));
                state.set_pending_notice((!state.was_read).then_some(PendingNotice::Gains));
                broken += 1;
            }
            *known.entry(org).or_default().edit(&scope, kind) = state;
        }
        drop(rows);
        if broken > 0 {
            tracing::warn!(
                "the working state of {broken} listings was edited outside atlas-audit, so it is worked out again"
            );
        }
        for (kind, org, named) in self.names(None).await? {
            let names = &mut known.entry(org).or_default().edit(&named.id, kind).names;
            names.extend((names.last() != Some(&named.name)).then_some(named.name));
        }
        known.values_mut().for_each(|listings| listings.forget_gone(Tick(1)));
        Ok(known)
    }

    /// The current entries of some listings: all, or those with one of some lower-case names or ids.
    pub async fn entries(
        &mut self,
        org: &ScopeId,
        places: &[ListingId],
        names: Option<&[String]>,
    ) -> Result<BTreeMap<ListingId, Vec<StoredEntry>>> {
        let mut stored: BTreeMap<ListingId, Vec<StoredEntry>> =
            places.iter().map(|place| (place.clone(), Vec::new())).collect();
        let query = sqlx::query(concat!(
            at_places!(),
            ", wanted AS (SELECT value FROM json_each(?3))
             SELECT place, e.seq, (SELECT at_ms FROM commits WHERE seq = e.from_commit), e.body
             FROM l CROSS JOIN entries e INDEXED BY entries_open ON e.listing_id = l.id AND e.until_commit IS NULL
             WHERE ?3 IS NULL OR +e.name IN wanted OR +e.entry_id IN wanted"
        ));
        let mut rows =
            query.bind(&org.0).bind(places_json(places)?).bind(names.map(json).transpose()?).fetch(&mut *self.0);
        while let Some(row) = rows.try_next().await? {
            let from = time(row.try_get::<Option<i64>, _>(2)?.unwrap_or(0));
            let Some(place) = places.get(row.try_get::<u32, _>(0)? as usize) else { continue };
            let held = StoredEntry { row: row.try_get(1)?, from, entry: Entry::from_stored(place.1, row.try_get(3)?)? };
            if let Some(listing) = stored.get_mut(place) {
                listing.push(held);
            }
        }
        Ok(stored)
    }

    /// Those of some projects that were deleted or moved away.
    pub async fn gone(&mut self, ids: &[ScopeId]) -> Result<BTreeSet<ScopeId>> {
        let query = sqlx::query_scalar(
            "SELECT scope_id FROM listings WHERE kind = 'project' AND scope_id IN (SELECT value FROM json_each(?)) AND (
                 SELECT body ->> 'state' FROM coverage WHERE listing_id = listings.id ORDER BY from_commit DESC LIMIT 1) = 'gone'",
        );
        Ok(query.bind(json(ids)?).fetch_all(&mut *self.0).await?.into_iter().map(ScopeId).collect())
    }

    /// The ids of listings that have been saved, and the open coverage row of each.
    pub(super) async fn listing_ids(
        &mut self,
        org: &ScopeId,
        places: &[&ListingId],
    ) -> Result<Vec<(i64, Option<i64>)>> {
        let query = sqlx::query_as(concat!(
            at_places!(),
            "SELECT id, (SELECT seq FROM coverage WHERE listing_id = id ORDER BY from_commit DESC LIMIT 1) FROM l ORDER BY place"
        ));
        Ok(query.bind(&org.0).bind(places_json(places.iter().copied())?).fetch_all(&mut *self.0).await?)
    }
}
