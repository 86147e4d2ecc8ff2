//! Queries listings as they are at the latest commit, and the names that their scopes have had.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use futures_util::TryStreamExt;
use sqlx::Row;
use sqlx::sqlite::SqliteRow;

use super::{Conn, Result, optional_time, to_json};
use crate::model::{Entry, ListingId, ListingKey, ListingKind, Named, ScopeId, StoredEntry};

/// The rows that belong to a listing which has been saved.
pub struct SavedListing {
    /// Its `id` in the `listings` table.
    pub id: i64,
    /// Its current row of `coverage`, if it has one yet.
    pub open_coverage_seq: Option<i64>,
}

/// A name that an organization or a project has had.
pub struct ScopeName {
    pub org: ScopeId,
    /// This is `Organization` or `Project`.
    pub kind: ListingKind,
    pub scope: Named,
}

/// Decodes a row whose first three columns are `org_id`, `scope_id` and `kind`.
pub fn listing_key_from_row(row: &SqliteRow) -> Result<ListingKey> {
    Ok(ListingKey {
        org: ScopeId(row.try_get(0)?),
        scope: ScopeId(row.try_get(1)?),
        kind: row.try_get::<&str, _>(2)?.parse()?,
    })
}

/// Defines the table `l`, which holds the listings of the organization ?1 that are named in ?2. Its columns are the
/// listing's `id` and its `place`, which is its index in ?2. `encode_listings` makes the value of ?2.
macro_rules! with_requested_listings {
    () => {
        "WITH l AS MATERIALIZED (
             SELECT p.key AS place, listings.id
             FROM json_each(?2) p
             CROSS JOIN listings ON org_id = ?1 AND scope_id = p.value ->> 0 AND kind = p.value ->> 1
         ) "
    };
}

/// Encodes listings as a JSON array of `[scope_id, kind]` pairs.
fn encode_listings<'a>(listings: impl IntoIterator<Item = &'a ListingId>) -> Result<String> {
    let pairs: Vec<(&ScopeId, &str)> = listings.into_iter().map(|(scope, kind)| (scope, kind.into())).collect();
    to_json(&pairs)
}

impl Conn {
    /// Returns the current entries of each of `listings`. With `principals`, which are lower-case names or ids, it
    /// returns only their entries.
    pub async fn entries(
        &mut self,
        org: &ScopeId,
        listings: &[ListingId],
        principals: Option<&[String]>,
    ) -> Result<BTreeMap<ListingId, Vec<StoredEntry>>> {
        let query = sqlx::query(concat!(
            with_requested_listings!(),
            ", wanted AS (SELECT value FROM json_each(?3))
             SELECT place, e.seq, (SELECT at_ms FROM commits WHERE seq = e.from_commit), e.body
             FROM l
             CROSS JOIN entries e INDEXED BY entries_open ON e.listing_id = l.id AND e.until_commit IS NULL
             WHERE ?3 IS NULL OR +e.name IN wanted OR +e.entry_id IN wanted"
        ));
        let query = query.bind(&org.0).bind(encode_listings(listings)?).bind(principals.map(to_json).transpose()?);
        let mut rows = query.fetch(&mut *self.db);

        let mut entries_by_listing: BTreeMap<ListingId, Vec<StoredEntry>> =
            listings.iter().map(|listing| (listing.clone(), Vec::new())).collect();
        while let Some(row) = rows.try_next().await? {
            let index: u32 = row.try_get(0)?;
            let Some(listing) = listings.get(index as usize) else { continue };
            let (_, kind) = listing;

            let stored_entry = StoredEntry {
                from: optional_time(&row, 2)?.unwrap_or_default(),
                row: row.try_get(1)?,
                entry: Entry::from_stored(*kind, row.try_get(3)?)?,
            };
            if let Some(entries) = entries_by_listing.get_mut(listing) {
                entries.push(stored_entry);
            }
        }
        Ok(entries_by_listing)
    }

    /// Looks up listings that have been saved, and returns them in the order of `listings`.
    pub(super) async fn saved_listings(&mut self, org: &ScopeId, listings: &[&ListingId]) -> Result<Vec<SavedListing>> {
        let query = sqlx::query_as(concat!(
            with_requested_listings!(),
            "SELECT id, (SELECT seq FROM coverage WHERE listing_id = id ORDER BY from_commit DESC LIMIT 1)
             FROM l
             ORDER BY place"
        ));
        let query = query.bind(&org.0).bind(encode_listings(listings.iter().copied())?);

        let rows: Vec<(i64, Option<i64>)> = query.fetch_all(&mut *self.db).await?;
        Ok(rows.into_iter().map(|(id, open_coverage_seq)| SavedListing { id, open_coverage_seq }).collect())
    }

    /// Returns those of `projects` that were deleted or moved away.
    pub async fn gone(&mut self, projects: &[ScopeId]) -> Result<BTreeSet<ScopeId>> {
        let query = sqlx::query_scalar(
            "SELECT scope_id FROM listings
             WHERE kind = 'project'
               AND scope_id IN (SELECT value FROM json_each(?))
               AND (
                   SELECT body ->> 'state' FROM coverage
                   WHERE listing_id = listings.id
                   ORDER BY from_commit DESC LIMIT 1
               ) = 'gone'",
        );
        let ids: Vec<String> = query.bind(to_json(projects)?).fetch_all(&mut *self.db).await?;
        Ok(ids.into_iter().map(ScopeId).collect())
    }

    /// Returns, for each organization, the name of the `[organizations.NAME]` table that last read it.
    pub async fn credentials(&mut self) -> Result<HashMap<ScopeId, String>> {
        let query = sqlx::query_as("SELECT org_id, credential FROM listings WHERE kind = 'organization'");
        let rows: Vec<(String, String)> = query.fetch_all(&mut *self.db).await?;
        Ok(rows.into_iter().map(|(org_id, credential)| (ScopeId(org_id), credential)).collect())
    }

    /// Returns every name that a project or an organization has had, oldest first. With `org`, it returns only the
    /// names of that organization and its projects.
    pub async fn scope_names(&mut self, org: Option<&ScopeId>) -> Result<Vec<(ListingKind, Named)>> {
        let names = self.name_history(org).await?;
        Ok(names.into_iter().map(|name| (name.kind, name.scope)).collect())
    }

    /// Returns the same names as `scope_names`, each with its organization.
    pub(super) async fn name_history(&mut self, org: Option<&ScopeId>) -> Result<Vec<ScopeName>> {
        // Open and closed entries have separate partial indexes, so each half of the union reads one of them. Ids are
        // hexadecimal, so the range from '' to 'z' holds every organization.
        let query = sqlx::query_as(
            "WITH l AS MATERIALIZED (
                 SELECT id, kind, org_id, scope_id FROM listings
                 WHERE kind IN ('organization', 'project')
                   AND org_id BETWEEN coalesce(?1, '') AND coalesce(?1, 'z')
             )
             SELECT e.seq, kind, org_id, scope_id, body ->> 'name'
             FROM l CROSS JOIN entries e ON listing_id = id AND until_commit IS NULL
             UNION ALL
             SELECT e.seq, kind, org_id, scope_id, body ->> 'name'
             FROM l CROSS JOIN entries e ON listing_id = id AND until_commit IS NOT NULL
             ORDER BY 1",
        );
        let query = query.bind(org.map(|id| &id.0));
        let rows: Vec<(i64, String, String, String, String)> = query.fetch_all(&mut *self.db).await?;

        let mut names = Vec::new();
        for (_seq, kind, org_id, scope_id, name) in rows {
            let scope = Named { id: ScopeId(scope_id), name };
            names.push(ScopeName { org: ScopeId(org_id), kind: kind.parse()?, scope });
        }
        Ok(names)
    }

    /// Counts the distinct people in the current listings of one organization, or of all. Returns the number of
    /// members, and the number of people with an open invitation.
    pub async fn count_people(&mut self, org: Option<&ScopeId>) -> Result<(usize, usize)> {
        // `l` holds the watched listings of people, including those that failed and keep their last state. `names`
        // comes from the index alone, so that `people` has to read only one entry's body for each person.
        let query = sqlx::query_as(
            "WITH l AS MATERIALIZED (
                 SELECT id FROM listings
                 WHERE org_id = coalesce(?, org_id)
                   AND kind IN ('org_users', 'project_users', 'indirect_users', 'legacy_invitations')
                   AND (
                       SELECT body ->> 'state' FROM coverage
                       WHERE listing_id = id
                       ORDER BY from_commit DESC LIMIT 1
                   ) IN ('read', 'failed')
             ), names AS MATERIALIZED (
                 SELECT DISTINCT name
                 FROM l CROSS JOIN entries INDEXED BY entries_open
                 WHERE listing_id = id AND until_commit IS NULL
             ), people AS MATERIALIZED (
                 SELECT (
                     SELECT body ->> 'status'
                     FROM l CROSS JOIN entries e INDEXED BY entries_open
                     WHERE listing_id = id AND e.name = names.name AND until_commit IS NULL
                 ) AS status
                 FROM names
             )
             SELECT count(*) FILTER (WHERE status NOT IN ('pending', 'expired', 'rejected')),
                    count(*) FILTER (WHERE status = 'pending')
             FROM people",
        );
        let (members, invitees): (u32, u32) = query.bind(org.map(|id| &id.0)).fetch_one(&mut *self.db).await?;
        Ok((members as usize, invitees as usize))
    }
}
