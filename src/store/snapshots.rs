//! Reads the state of Atlas as it was at any commit. What held at a past commit never changes, so a reader that keeps
//! to one commit needs no transaction.

use std::collections::{BTreeMap, HashMap};
use std::slice;

use futures_util::TryStreamExt;
use sqlx::Row;

use super::listings::listing_key_from_row;
use super::{Conn, Result, from_json, optional_time, to_json};
use crate::model::{
    CommitSeq, Entry, ListingKey, ListingKind, Named, OrgSnapshot, ScopeId, ScopeSnapshot, StoredEntry,
};

/// Selects the entries that held at a commit.
///
/// The parameters are the organization (?1), the scopes (?2), the commit (?3), the kinds of listing (?4), and the names
/// or ids of principals (?5). ?4 and ?5 may be null, which selects all. Some listings are loaded `whole` despite ?5:
/// the names of scopes and teams, and what teams and custom roles grant, are needed to explain anyone's access.
///
/// The first half of the union finds the entries that are still open, and the second half those that were closed after
/// the commit. A closed entry of `span_class` n lasted less than 8^n commits, so it can hold at the commit only if it
/// began within that `reach` of it. This gives one short range of the index for each class, instead of a scan of all
/// earlier history. `classes` is empty if no entry was closed after the commit.
const ENTRIES_AT_COMMIT: &str = "
    WITH l AS MATERIALIZED (
        SELECT id, scope_id, kind,
               ?5 IS NULL OR kind IN ('organization', 'project', 'org_teams', 'project_teams', 'custom_roles') AS whole
        FROM listings
        WHERE org_id = ?1
          AND scope_id IN (SELECT value FROM json_each(?2))
          AND (?4 IS NULL OR kind IN (SELECT value FROM json_each(?4)))
    ), wanted AS (
        SELECT value FROM json_each(?5)
    ), latest AS (
        SELECT max(until_commit) AS seq FROM entries WHERE until_commit IS NOT NULL
    ), classes (class, reach) AS (
        SELECT 1, 8 FROM latest WHERE latest.seq > ?3
        UNION ALL
        SELECT class + 1, reach * 8 FROM classes, latest WHERE reach <= latest.seq
    )

    SELECT l.scope_id, l.kind, e.seq, (SELECT at_ms FROM commits WHERE seq = e.from_commit), e.body
    FROM l
    CROSS JOIN entries e INDEXED BY entries_open
    WHERE e.listing_id = l.id
      AND e.until_commit IS NULL
      AND e.from_commit <= ?3
      AND (l.whole OR +e.name IN wanted OR +e.entry_id IN wanted)

    UNION ALL

    SELECT l.scope_id, l.kind, e.seq, (SELECT at_ms FROM commits WHERE seq = e.from_commit), e.body
    FROM classes
    CROSS JOIN l
    CROSS JOIN entries e INDEXED BY entries_past
    WHERE e.listing_id = l.id
      AND e.span_class = class
      AND e.from_commit BETWEEN ?3 - reach AND ?3
      AND e.until_commit > ?3
      AND (l.whole OR e.name IN wanted OR e.entry_id IN wanted)";

/// Says which entries of a scope to load. A field that is `None` selects all.
#[derive(Clone, Copy)]
struct EntryFilter<'a> {
    kinds: Option<&'a [ListingKind]>,
    /// The lower-case names or the ids of principals.
    principals: Option<&'a [String]>,
}

/// Selects only the entry that describes the organization or project itself.
const OWN_ENTRY: EntryFilter<'static> =
    EntryFilter { kinds: Some(&[ListingKind::Organization, ListingKind::Project]), principals: None };

type ScopesById = BTreeMap<ScopeId, ScopeSnapshot>;

impl Conn {
    /// Returns the organizations and projects that were watched at a commit, sorted by name. Each has its name and its
    /// coverage, and no entry but its own. With `org`, only that organization is returned.
    pub async fn org_snapshots(&mut self, at: CommitSeq, org: Option<&ScopeId>) -> Result<Vec<OrgSnapshot>> {
        let mut snapshots = Vec::new();
        for (org_id, scopes) in self.coverage_by_org(at, org).await? {
            let mut scopes: Vec<ScopeSnapshot> = scopes.into_values().filter(is_watched).collect();
            self.load_entries(&org_id, &mut scopes, at, OWN_ENTRY).await?;
            if let Some(snapshot) = assemble_org(&org_id, scopes) {
                snapshots.push(snapshot);
            }
        }
        snapshots.sort_by_cached_key(|snapshot| snapshot.org.scope.name.to_lowercase());
        Ok(snapshots)
    }

    /// Returns the scopes of each organization, with their coverage at a commit and without names or entries.
    async fn coverage_by_org(&mut self, at: CommitSeq, org: Option<&ScopeId>) -> Result<BTreeMap<ScopeId, ScopesById>> {
        // The subquery picks each listing's latest coverage up to the commit. Listings with an empty `org_id` belong
        // to no organization. Ids are hexadecimal, so the range from '' to 'z' holds them all, and the index on
        // `org_id` serves the query whether or not ?2 is null.
        let query = sqlx::query(
            "SELECT org_id, scope_id, kind, c.body
             FROM listings
             CROSS JOIN coverage c ON c.seq = (
                 SELECT seq FROM coverage
                 WHERE listing_id = id AND from_commit <= ?1
                 ORDER BY from_commit DESC LIMIT 1
             )
             WHERE org_id <> '' AND org_id BETWEEN coalesce(?2, '') AND coalesce(?2, 'z')",
        );
        let mut rows = query.bind(at.0).bind(org.map(|id| &id.0)).fetch(&mut *self.db);

        let mut orgs: BTreeMap<ScopeId, ScopesById> = BTreeMap::new();
        while let Some(row) = rows.try_next().await? {
            let ListingKey { org, scope, kind } = listing_key_from_row(&row)?;
            let coverage = from_json(row.try_get(3)?)?;
            let snapshot = orgs.entry(org).or_default().entry(scope).or_insert_with_key(empty_snapshot);
            snapshot.coverage.insert(kind, coverage);
        }
        Ok(orgs)
    }

    /// Returns a copy of a scope from `org_snapshots` with all its entries. With `principals`, which are lower-case names or
    /// ids, it has only the entries that are needed to explain their access.
    pub async fn with_entries(
        &mut self,
        org: &ScopeId,
        scope: &ScopeSnapshot,
        at: CommitSeq,
        principals: Option<&[String]>,
    ) -> Result<ScopeSnapshot> {
        let mut scope = scope.clone();
        let filter = EntryFilter { kinds: None, principals };
        self.load_entries(org, slice::from_mut(&mut scope), at, filter).await?;
        Ok(scope)
    }

    /// Returns a copy of a scope from `org_snapshots` with all its entries of the given kinds.
    pub async fn with_entries_of_kinds(
        &mut self,
        org: &ScopeId,
        scope: &ScopeSnapshot,
        at: CommitSeq,
        kinds: &[ListingKind],
    ) -> Result<ScopeSnapshot> {
        let mut scope = scope.clone();
        let filter = EntryFilter { kinds: Some(kinds), principals: None };
        self.load_entries(org, slice::from_mut(&mut scope), at, filter).await?;
        Ok(scope)
    }

    /// Replaces the entries of `scopes` with those that held at a commit. Listings that a scope does not track stay
    /// empty.
    async fn load_entries(
        &mut self,
        org: &ScopeId,
        scopes: &mut [ScopeSnapshot],
        at: CommitSeq,
        filter: EntryFilter<'_>,
    ) -> Result<()> {
        let scope_ids: Vec<&ScopeId> = scopes.iter().map(|snapshot| &snapshot.scope.id).collect();
        let kinds: Option<Vec<String>> = filter.kinds.map(|kinds| kinds.iter().map(ListingKind::to_string).collect());
        let query = sqlx::query(ENTRIES_AT_COMMIT)
            .bind(&org.0)
            .bind(to_json(&scope_ids)?)
            .bind(at.0)
            .bind(kinds.as_ref().map(to_json).transpose()?)
            .bind(filter.principals.map(to_json).transpose()?);

        let mut scopes_by_id: HashMap<String, &mut ScopeSnapshot> = HashMap::new();
        for snapshot in scopes {
            snapshot.entries.clear();
            scopes_by_id.insert(snapshot.scope.id.0.clone(), snapshot);
        }

        let mut rows = query.fetch(&mut *self.db);
        while let Some(row) = rows.try_next().await? {
            let kind: ListingKind = row.try_get::<&str, _>(1)?.parse()?;
            let scope_id: &str = row.try_get(0)?;
            if let Some(snapshot) = scopes_by_id.get_mut(scope_id)
                && snapshot.is_read_or_failing(kind)
            {
                let stored_entry = StoredEntry {
                    from: optional_time(&row, 3)?.unwrap_or_default(),
                    row: row.try_get(2)?,
                    entry: Entry::from_stored(kind, row.try_get(4)?)?,
                };
                snapshot.entries.entry(kind).or_default().push(stored_entry);
            }
        }
        Ok(())
    }
}

fn empty_snapshot(id: &ScopeId) -> ScopeSnapshot {
    ScopeSnapshot { scope: Named::unnamed(id), ..ScopeSnapshot::default() }
}

fn is_watched(snapshot: &ScopeSnapshot) -> bool {
    snapshot.is_read_or_failing(ListingKind::Project) || snapshot.is_read_or_failing(ListingKind::Organization)
}

/// Names each scope after its own entry, and separates the organization from its projects. Returns `None` if the
/// organization is not among the scopes.
fn assemble_org(org_id: &ScopeId, scopes: Vec<ScopeSnapshot>) -> Option<OrgSnapshot> {
    let mut org = None;
    let mut projects = Vec::new();
    for mut snapshot in scopes {
        if let Some(own_entry) = snapshot.entries.values().flatten().next() {
            snapshot.scope.name = own_entry.entry.name.clone();
        }
        if snapshot.scope.id == *org_id {
            org = Some(snapshot);
        } else {
            projects.push(snapshot);
        }
    }

    projects.sort_by_cached_key(|project| project.scope.name.to_lowercase());
    Some(OrgSnapshot { org: org?, projects })
}
