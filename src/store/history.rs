//! The state at any past commit. Closed history never changes, so a reader that pins a commit needs no transaction.

use crate::model::{
    CommitSeq, Entry, ListingKey, ListingKind, Named, OrgSnapshot, PollRecord, ScopeId, ScopeSnapshot, StoredEntry,
    Time,
};
use std::collections::{BTreeMap, HashMap};

use futures_util::TryStreamExt;
use sqlx::Row;
use sqlx::sqlite::SqliteRow;

use super::listings::key;
use super::{Conn, Result, from_json, json, time};

/// A commit.
#[derive(Clone, Debug)]
pub struct Moment {
    pub seq: CommitSeq,
    pub at: Time,
    pub poll: Option<PollRecord>,
}

impl Moment {
    /// Whether this is a full poll that still vouches for the state of Atlas at a time.
    pub fn is_fresh(&self, at: Time) -> bool {
        self.poll.is_some_and(|poll| at <= poll.fresh_until)
    }
}

fn moment(row: &SqliteRow) -> Result<Moment> {
    let poll = match row.try_get::<Option<i64>, _>(2)?.map(time) {
        Some(started) => Some(PollRecord {
            started,
            read: row.try_get(3)?,
            failed: row.try_get(4)?,
            fresh_until: time(row.try_get(5)?),
        }),
        None => None,
    };
    Ok(Moment { seq: CommitSeq(row.try_get(0)?), at: time(row.try_get(1)?), poll })
}

/// Entries at commit ?3, in organization ?1 and the scopes ?2, of the kinds ?4, for the names or ids ?5. The names
/// of scopes and teams, and what teams and custom roles give, are needed to make sense of anyone, so ?5 does not narrow those.
const ENTRIES_AT: &str = "
    WITH l AS MATERIALIZED (
        SELECT id, scope_id, kind, ?5 IS NULL OR kind IN ('organization', 'project', 'org_teams', 'project_teams', 'custom_roles') AS whole
        FROM listings
        WHERE org_id = ?1 AND scope_id IN (SELECT value FROM json_each(?2)) AND (?4 IS NULL OR kind IN (SELECT value FROM json_each(?4)))
    ), wanted AS (SELECT value FROM json_each(?5)
    ), latest AS (SELECT max(until_commit) AS seq FROM entries WHERE until_commit IS NOT NULL
    ), classes (class, reach) AS (
        SELECT 1, 8 FROM latest WHERE latest.seq > ?3
        UNION ALL SELECT class + 1, reach * 8 FROM classes, latest WHERE reach <= latest.seq
    )
    SELECT l.scope_id, l.kind, e.seq, (SELECT at_ms FROM commits WHERE seq = e.from_commit), e.body
    FROM l CROSS JOIN entries e INDEXED BY entries_open
    WHERE e.listing_id = l.id AND e.until_commit IS NULL AND e.from_commit <= ?3
      AND (l.whole OR +e.name IN wanted OR +e.entry_id IN wanted)
    UNION ALL
    SELECT l.scope_id, l.kind, e.seq, (SELECT at_ms FROM commits WHERE seq = e.from_commit), e.body
    FROM classes CROSS JOIN l CROSS JOIN entries e INDEXED BY entries_past
    WHERE e.listing_id = l.id AND e.span_class = class AND e.from_commit BETWEEN ?3 - reach AND ?3 AND e.until_commit > ?3
      AND (l.whole OR e.name IN wanted OR e.entry_id IN wanted)";

impl Conn {
    async fn one_moment(&mut self, sql: &'static str, argument: i64) -> Result<Option<Moment>> {
        sqlx::query(sql).bind(argument).fetch_optional(&mut *self.0).await?.as_ref().map(moment).transpose()
    }

    pub async fn first_moment(&mut self) -> Result<Option<Moment>> {
        self.one_moment("SELECT * FROM commits WHERE seq > ? ORDER BY seq LIMIT 1", 0).await
    }

    pub async fn first_poll(&mut self) -> Result<Option<Moment>> {
        self.one_moment("SELECT * FROM commits WHERE seq > ? AND poll_read IS NOT NULL ORDER BY seq LIMIT 1", 0).await
    }

    pub async fn moment_of(&mut self, commit: CommitSeq) -> Result<Option<Moment>> {
        self.one_moment("SELECT * FROM commits WHERE seq = ?", commit.0).await
    }

    /// The last commit at or before a time, or the latest of all.
    pub async fn moment(&mut self, at: Option<Time>) -> Result<Option<Moment>> {
        match at.map(|at| at.timestamp_millis()) {
            Some(at) => {
                self.one_moment("SELECT * FROM commits WHERE at_ms <= ? ORDER BY at_ms DESC, seq DESC LIMIT 1", at)
                    .await
            }
            None => self.one_moment("SELECT * FROM commits WHERE seq > ? ORDER BY seq DESC LIMIT 1", 0).await,
        }
    }

    /// The last full poll up to a commit.
    pub async fn last_poll(&mut self, until: CommitSeq) -> Result<Option<Moment>> {
        self.one_moment(
            "SELECT * FROM commits WHERE seq <= ? AND poll_read IS NOT NULL ORDER BY seq DESC LIMIT 1",
            until.0,
        )
        .await
    }

    pub async fn last_complete_poll(&mut self) -> Result<Option<Moment>> {
        self.one_moment("SELECT * FROM commits WHERE poll_failed = ? ORDER BY seq DESC LIMIT 1", 0).await
    }

    pub async fn polls(&mut self, from: Time, to: Time) -> Result<Vec<Moment>> {
        let query =
            sqlx::query("SELECT * FROM commits WHERE at_ms BETWEEN ? AND ? AND poll_read IS NOT NULL ORDER BY seq");
        query
            .bind(from.timestamp_millis())
            .bind(to.timestamp_millis())
            .fetch_all(&mut *self.0)
            .await?
            .iter()
            .map(moment)
            .collect()
    }

    /// The `[organizations.NAME]` table that last read each organization.
    pub async fn credentials(&mut self) -> Result<HashMap<ScopeId, String>> {
        let query = sqlx::query_as::<_, (String, String)>(
            "SELECT org_id, credential FROM listings WHERE kind = 'organization'",
        );
        Ok(query.fetch(&mut *self.0).map_ok(|(org, name)| (ScopeId(org), name)).try_collect().await?)
    }

    /// Every name that a project or organization has had, the oldest first.
    pub async fn scope_names(&mut self, org: Option<&ScopeId>) -> Result<Vec<(ListingKind, Named)>> {
        Ok(self.names(org).await?.into_iter().map(|(kind, _, named)| (kind, named)).collect())
    }

    /// The same, each with its organization.
    pub(super) async fn names(&mut self, org: Option<&ScopeId>) -> Result<Vec<(ListingKind, ScopeId, Named)>> {
        let query = sqlx::query_as(
            "WITH l AS MATERIALIZED (SELECT id, kind, org_id, scope_id FROM listings
                                     WHERE kind IN ('organization', 'project') AND org_id BETWEEN coalesce(?1, '') AND coalesce(?1, 'z'))
             SELECT e.seq, kind, org_id, scope_id, body ->> 'name' FROM l CROSS JOIN entries e ON listing_id = id AND until_commit IS NULL
             UNION ALL
             SELECT e.seq, kind, org_id, scope_id, body ->> 'name' FROM l CROSS JOIN entries e ON listing_id = id AND until_commit IS NOT NULL
             ORDER BY 1",
        );
        let rows: Vec<(i64, String, String, String, String)> =
            query.bind(org.map(|id| &id.0)).fetch_all(&mut *self.0).await?;
        rows.into_iter()
            .map(|(_, kind, org, id, name)| Ok((kind.parse()?, ScopeId(org), Named { id: ScopeId(id), name })))
            .collect()
    }

    /// The organizations and projects that were watched at a commit, with names and coverage and no other entries.
    pub async fn worlds(&mut self, at: CommitSeq, org: Option<&ScopeId>) -> Result<Vec<OrgSnapshot>> {
        let query = sqlx::query(
            "SELECT org_id, scope_id, kind, c.body FROM listings CROSS JOIN coverage c
               ON c.seq = (SELECT seq FROM coverage WHERE listing_id = id AND from_commit <= ?1 ORDER BY from_commit DESC LIMIT 1)
             WHERE org_id <> '' AND org_id BETWEEN coalesce(?2, '') AND coalesce(?2, 'z')",
        );
        let mut orgs: BTreeMap<ScopeId, BTreeMap<ScopeId, ScopeSnapshot>> = BTreeMap::new();
        let mut rows = query.bind(at.0).bind(org.map(|id| &id.0)).fetch(&mut *self.0);
        while let Some(row) = rows.try_next().await? {
            let ListingKey { org, scope, kind } = key(&row)?;
            let blank = ScopeSnapshot { scope: Named::unnamed(&scope), ..ScopeSnapshot::default() };
            orgs.entry(org)
                .or_default()
                .entry(scope)
                .or_insert(blank)
                .coverage
                .insert(kind, from_json(row.try_get(3)?)?);
        }
        drop(rows);
        let mut worlds = Vec::new();
        for (id, scopes) in orgs {
            let mut scopes: Vec<ScopeSnapshot> = scopes
                .into_values()
                .filter(|s| s.is_tracked(ListingKind::Project) || s.is_tracked(ListingKind::Organization))
                .collect();
            self.load(&id, &mut scopes, at, Some(&[ListingKind::Organization, ListingKind::Project]), None).await?;
            for scope in &mut scopes {
                let own = scope.entries.values().flatten().next();
                scope.scope.name = own.map_or(&scope.scope.name, |held| &held.entry.name).clone();
            }
            let (mut org, mut projects): (Vec<_>, Vec<_>) = scopes.into_iter().partition(|scope| scope.scope.id == id);
            projects.sort_by_cached_key(|project| project.scope.name.to_lowercase());
            worlds.extend(org.pop().map(|org| OrgSnapshot { org, projects }));
        }
        worlds.sort_by_cached_key(|world| world.org.scope.name.to_lowercase());
        Ok(worlds)
    }

    /// A copy of a scope from `worlds` with all its entries, or with those of the lower-case names or ids in `who`.
    pub async fn filled(
        &mut self,
        org: &ScopeId,
        scope: &ScopeSnapshot,
        at: CommitSeq,
        who: Option<&[String]>,
    ) -> Result<ScopeSnapshot> {
        let mut scopes = [scope.clone()];
        self.load(org, &mut scopes, at, None, who).await?;
        let [scope] = scopes;
        Ok(scope)
    }

    /// The same with all entries of some kinds.
    pub async fn filled_with(
        &mut self,
        org: &ScopeId,
        scope: &ScopeSnapshot,
        at: CommitSeq,
        kinds: &[ListingKind],
    ) -> Result<ScopeSnapshot> {
        let mut scopes = [scope.clone()];
        self.load(org, &mut scopes, at, Some(kinds), None).await?;
        let [scope] = scopes;
        Ok(scope)
    }

    async fn load(
        &mut self,
        org: &ScopeId,
        scopes: &mut [ScopeSnapshot],
        at: CommitSeq,
        kinds: Option<&[ListingKind]>,
        who: Option<&[String]>,
    ) -> Result<()> {
        let ids = json(&scopes.iter().map(|scope| &scope.scope.id).collect::<Vec<_>>())?;
        let kinds =
            kinds.map(|kinds| json(&kinds.iter().map(ListingKind::to_string).collect::<Vec<_>>())).transpose()?;
        let mut by_id: HashMap<String, &mut ScopeSnapshot> =
            scopes.iter_mut().map(|scope| (scope.scope.id.0.clone(), scope)).collect();
        by_id.values_mut().for_each(|scope| scope.entries.clear());
        let query =
            sqlx::query(ENTRIES_AT).bind(&org.0).bind(ids).bind(at.0).bind(kinds).bind(who.map(json).transpose()?);
        let mut rows = query.fetch(&mut *self.0);
        while let Some(row) = rows.try_next().await? {
            let kind: ListingKind = row.try_get::<&str, _>(1)?.parse()?;
            if let Some(scope) = by_id.get_mut(row.try_get::<&str, _>(0)?).filter(|scope| scope.is_tracked(kind)) {
                let from = time(row.try_get::<Option<i64>, _>(3)?.unwrap_or(0));
                scope.entries.entry(kind).or_default().push(StoredEntry {
                    row: row.try_get(2)?,
                    from,
                    entry: Entry::from_stored(kind, row.try_get(4)?)?,
                });
            }
        }
        Ok(())
    }

    /// Distinct people in the current lists of one organization or all: members, then people with an open invitation.
    pub async fn census(&mut self, org: Option<&ScopeId>) -> Result<(usize, usize)> {
        let query = sqlx::query_as(
            "WITH l AS MATERIALIZED (
                 SELECT id FROM listings
                 WHERE org_id = coalesce(?, org_id) AND kind IN ('org_users', 'project_users', 'indirect_users', 'legacy_invitations')
                   AND (SELECT body ->> 'state' FROM coverage WHERE listing_id = id ORDER BY from_commit DESC LIMIT 1) IN ('read', 'failed')
             ), names AS MATERIALIZED (
                 SELECT DISTINCT name FROM l CROSS JOIN entries INDEXED BY entries_open WHERE listing_id = id AND until_commit IS NULL
             ), people AS MATERIALIZED (
                 SELECT (SELECT body ->> 'status' FROM l CROSS JOIN entries e INDEXED BY entries_open
                         WHERE listing_id = id AND e.name = names.name AND until_commit IS NULL) AS status FROM names
             )
             SELECT count(*) FILTER (WHERE status NOT IN ('pending', 'expired', 'rejected')), count(*) FILTER (WHERE status = 'pending')
             FROM people",
        );
        let (people, invited): (u32, u32) = query.bind(org.map(|id| &id.0)).fetch_one(&mut *self.0).await?;
        Ok((people as usize, invited as usize))
    }
}
