//! Answers questions about ranges of commits, such as when a listing could not be read or was not watched.

use std::collections::HashMap;

use futures_util::TryStreamExt;
use sqlx::Row;
use sqlx::sqlite::SqliteRow;

use super::listings::listing_key_from_row;
use super::{Conn, Result, from_json, optional_time, time_from_ms};
use crate::model::{CommitSeq, Coverage, Entry, ListingKey, ListingKind, ScopeId, Time, access};

/// A period in which a listing's coverage stayed the same.
#[derive(Clone, Debug)]
pub struct CoverageSpan {
    pub key: ListingKey,
    pub coverage: Coverage,
    pub from: Time,
    /// This is `None` if the period has not ended.
    pub until: Option<Time>,
}

impl CoverageSpan {
    fn from_row(row: &SqliteRow) -> Result<Self> {
        Ok(Self {
            from: time_from_ms(row.try_get(4)?),
            until: optional_time(row, 5)?,
            key: listing_key_from_row(row)?,
            coverage: from_json(row.try_get(3)?)?,
        })
    }
}

/// A period in which a listing was not watched.
#[derive(Clone, Debug)]
pub struct Unwatched {
    pub key: ListingKey,
    /// This is `None` for the period before the listing was first watched.
    pub from: Option<(CommitSeq, Time)>,
    /// This is `None` if the period has not ended.
    pub until: Option<(CommitSeq, Time)>,
    /// Whether the reason is that the listing's project did not exist, so that there was nothing to miss.
    pub project_did_not_exist: bool,
}

impl Unwatched {
    pub fn holds_at(&self, commit: CommitSeq) -> bool {
        let has_begun = self.from.is_none_or(|(from, _)| from <= commit);
        let has_ended = self.until.is_some_and(|(until, _)| until <= commit);
        has_begun && !has_ended
    }
}

impl Conn {
    /// Returns the blind spots and gaps that overlap a range of commits.
    pub async fn unread(&mut self, from: CommitSeq, to: CommitSeq) -> Result<Vec<CoverageSpan>> {
        let query = sqlx::query(
            "SELECT org_id, scope_id, kind, body,
                    (SELECT at_ms FROM commits WHERE seq = from_commit),
                    (SELECT at_ms FROM commits WHERE seq = until_commit)
             FROM coverage c
             JOIN listings l ON l.id = listing_id
             WHERE from_commit <= ?2
               AND (until_commit IS NULL OR until_commit > ?1)
               AND body ->> 'state' IN ('failed', 'gap')
             ORDER BY c.seq",
        );
        let rows = query.bind(from.0).bind(to.0).fetch_all(&mut *self.db).await?;
        rows.iter().map(CoverageSpan::from_row).collect()
    }

    /// Returns every period in which a listing was not watched, for all listings or for those of one kind.
    pub async fn unwatched(&mut self, kind: Option<ListingKind>) -> Result<Vec<Unwatched>> {
        // The query returns the commits at which a listing started or stopped being watched. `lag` compares each row
        // of coverage with the listing's previous one, and a listing counts as unwatched before its first. The last
        // column says whether the project itself appeared or disappeared at that commit.
        let query = sqlx::query(
            "SELECT org_id, scope_id, kind, watched, from_commit,
                    (SELECT at_ms FROM commits WHERE seq = from_commit),
                    state = 'gone' OR kind = 'project' AND EXISTS (
                        SELECT 1 FROM events INDEXED BY events_by_commit
                        WHERE commit_seq = from_commit
                          AND project_id = scope_id
                          AND type IN ('project.added', 'project.removed')
                    )
             FROM (
                 SELECT *,
                        state NOT IN ('unwatched', 'gone') AS watched,
                        lag(state NOT IN ('unwatched', 'gone'), 1, 0) OVER (PARTITION BY id ORDER BY from_commit) AS was
                 FROM (
                     SELECT id, org_id, scope_id, kind, from_commit, body ->> 'state' AS state
                     FROM listings
                     CROSS JOIN coverage ON listing_id = id
                     WHERE org_id <> '' AND kind = coalesce(?, kind)
                 )
             )
             WHERE watched <> was
             ORDER BY id, from_commit",
        );
        let transitions = query.bind(kind.map(<&str>::from)).fetch_all(&mut *self.db).await?;

        let mut periods: Vec<Unwatched> = Vec::new();
        for row in transitions {
            let key = listing_key_from_row(&row)?;
            let becomes_watched: bool = row.try_get(3)?;
            let commit = (CommitSeq(row.try_get(4)?), time_from_ms(row.try_get(5)?));
            let project_did_not_exist = row.try_get(6)?;

            if !becomes_watched {
                periods.push(Unwatched { key, from: Some(commit), until: None, project_did_not_exist });
            } else if let Some(last_period) = periods.last_mut()
                && last_period.key == key
                && last_period.until.is_none()
            {
                last_period.until = Some(commit);
            } else {
                periods.push(Unwatched { key, from: None, until: Some(commit), project_did_not_exist });
            }
        }
        Ok(periods)
    }

    /// Returns when each listing was first read. The listings of projects that appeared while the audit was running
    /// are left out.
    pub async fn baselines(&mut self) -> Result<HashMap<ListingKey, Time>> {
        let new_projects = self.projects_added_during_audit().await?;
        let query = sqlx::query(
            "SELECT org_id, scope_id, kind, at_ms
             FROM listings
             CROSS JOIN commits ON seq = (
                 SELECT from_commit FROM coverage
                 WHERE listing_id = id AND body ->> 'state' = 'read'
                 ORDER BY from_commit LIMIT 1
             )",
        );

        let mut first_reads = HashMap::new();
        for row in query.fetch_all(&mut *self.db).await? {
            let key = listing_key_from_row(&row)?;
            let first_read = time_from_ms(row.try_get(3)?);
            if !new_projects.contains(&key.scope) {
                first_reads.insert(key, first_read);
            }
        }
        Ok(first_reads)
    }

    /// Returns the projects that did not exist before they were first watched.
    async fn projects_added_during_audit(&mut self) -> Result<Vec<ScopeId>> {
        let periods = self.unwatched(Some(ListingKind::Project)).await?;
        let periods_before_creation =
            periods.into_iter().filter(|period| period.project_did_not_exist && period.from.is_none());
        Ok(periods_before_creation.map(|period| period.key.scope).collect())
    }

    /// Whether any of `principals`, which are lower-case names or ids, had access to a project at a commit.
    pub async fn reached(&mut self, project: &ListingKey, at: CommitSeq, principals: &[String]) -> Result<bool> {
        let Some(snapshot) = self.org_snapshots(at, Some(&project.org)).await?.pop() else { return Ok(false) };
        let Some(moment) = self.moment_of(at).await? else { return Ok(false) };
        let Some(project_snapshot) = snapshot.project(&project.scope) else { return Ok(false) };

        let filled_org = self.with_entries(&project.org, &snapshot.org, at, Some(principals)).await?;
        let filled_project = self.with_entries(&project.org, project_snapshot, at, Some(principals)).await?;
        Ok(!access::paths(&filled_org, &filled_project, moment.at).is_empty())
    }

    /// Calls `visit` for every entry ever stored whose status is live. It gets the listing, the entry, the commit that
    /// opened the entry, and the commit that closed it, if any.
    pub async fn each_entry(
        &mut self,
        mut visit: impl FnMut(&ListingKey, &Entry, CommitSeq, Option<CommitSeq>),
    ) -> Result<()> {
        let query = sqlx::query(
            "SELECT org_id, scope_id, kind, body, from_commit, until_commit
             FROM entries
             JOIN listings ON id = listing_id",
        );
        let mut rows = query.fetch(&mut *self.db);
        while let Some(row) = rows.try_next().await? {
            let listing = listing_key_from_row(&row)?;
            let entry = Entry::from_stored(listing.kind, row.try_get(3)?)?;
            if entry.status.is_live() {
                let from_commit = CommitSeq(row.try_get(4)?);
                let until_commit = row.try_get::<Option<i64>, _>(5)?.map(CommitSeq);
                visit(&listing, &entry, from_commit, until_commit);
            }
        }
        Ok(())
    }
}
