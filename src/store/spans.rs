//! Questions about whole stretches of the history.

use std::collections::HashMap;

use futures_util::TryStreamExt;
use sqlx::Row;
use sqlx::sqlite::SqliteRow;

use super::listings::key;
use super::{Conn, Result, from_json, time};
use crate::model::{CommitSeq, Coverage, Entry, ListingKey, ListingKind, Time, access};

#[derive(Clone, Debug)]
pub struct CoverageSpan {
    pub key: ListingKey,
    pub coverage: Coverage,
    pub from: Time,
    pub until: Option<Time>,
}

/// A stretch in which a listing was not watched.
#[derive(Clone, Debug)]
pub struct Unwatched {
    pub key: ListingKey,
    /// None before it was first watched.
    pub from: Option<(CommitSeq, Time)>,
    pub until: Option<(CommitSeq, Time)>,
    /// Its project did not exist.
    pub is_natural: bool,
}

impl Unwatched {
    pub fn holds_at(&self, commit: CommitSeq) -> bool {
        self.from.is_none_or(|(from, _)| from <= commit) && self.until.is_none_or(|(until, _)| commit < until)
    }
}

impl Conn {
    /// The blind spots and gaps that touch a range of commits.
    pub async fn unread(&mut self, from: CommitSeq, to: CommitSeq) -> Result<Vec<CoverageSpan>> {
        let query = sqlx::query(
            "SELECT org_id, scope_id, kind, body, (SELECT at_ms FROM commits WHERE seq = from_commit),
                    (SELECT at_ms FROM commits WHERE seq = until_commit)
             FROM coverage c JOIN listings l ON l.id = listing_id
             WHERE from_commit <= ?2 AND (until_commit IS NULL OR until_commit > ?1) AND body ->> 'state' IN ('failed', 'gap')
             ORDER BY c.seq",
        );
        let span = |row: &SqliteRow| {
            let (from, until) = (time(row.try_get(4)?), row.try_get::<Option<i64>, _>(5)?.map(time));
            Ok(CoverageSpan { key: key(row)?, coverage: from_json(row.try_get(3)?)?, from, until })
        };
        query.bind(from.0).bind(to.0).fetch_all(&mut *self.0).await?.iter().map(span).collect()
    }

    /// Every such stretch, of all listings or those of one kind.
    pub async fn unwatched(&mut self, kind: Option<ListingKind>) -> Result<Vec<Unwatched>> {
        let query = sqlx::query(
            "SELECT org_id, scope_id, kind, watched, from_commit, (SELECT at_ms FROM commits WHERE seq = from_commit),
                    state = 'gone' OR kind = 'project' AND EXISTS (SELECT 1 FROM events INDEXED BY events_by_commit
                        WHERE commit_seq = from_commit AND project_id = scope_id AND type IN ('project.added', 'project.removed'))
             FROM (
                 SELECT *, state NOT IN ('unwatched', 'gone') AS watched,
                        lag(state NOT IN ('unwatched', 'gone'), 1, 0) OVER (PARTITION BY id ORDER BY from_commit) AS was
                 FROM (SELECT id, org_id, scope_id, kind, from_commit, body ->> 'state' AS state
                       FROM listings CROSS JOIN coverage ON listing_id = id WHERE org_id <> '' AND kind = coalesce(?, kind))
             ) WHERE watched <> was ORDER BY id, from_commit",
        );
        let mut stretches: Vec<Unwatched> = Vec::new();
        for row in query.bind(kind.map(<&str>::from)).fetch_all(&mut *self.0).await? {
            let (key, at) = (key(&row)?, Some((CommitSeq(row.try_get(4)?), time(row.try_get(5)?))));
            let is_natural = row.try_get(6)?;
            match (row.try_get(3)?, stretches.last_mut().filter(|last| last.key == key && last.until.is_none())) {
                (true, Some(open)) => open.until = at,
                (true, None) => stretches.push(Unwatched { key, from: None, until: at, is_natural }),
                (false, _) => stretches.push(Unwatched { key, from: at, until: None, is_natural }),
            }
        }
        Ok(stretches)
    }

    /// When each listing was first read, but for those of projects that appeared while the audit was running.
    pub async fn baselines(&mut self) -> Result<HashMap<ListingKey, Time>> {
        let born = self
            .unwatched(Some(ListingKind::Project))
            .await?
            .into_iter()
            .filter(|it| it.is_natural && it.from.is_none());
        let born: Vec<_> = born.map(|stretch| stretch.key.scope).collect();
        let query = sqlx::query(
            "SELECT org_id, scope_id, kind, at_ms FROM listings CROSS JOIN commits ON seq = (
                 SELECT from_commit FROM coverage WHERE listing_id = id AND body ->> 'state' = 'read' ORDER BY from_commit LIMIT 1)",
        );
        let rows = query.fetch_all(&mut *self.0).await?;
        let mut firsts: HashMap<_, _> =
            rows.iter().map(|row| Ok((key(row)?, time(row.try_get(3)?)))).collect::<Result<_>>()?;
        firsts.retain(|key, _| !born.contains(&key.scope));
        Ok(firsts)
    }

    /// Whether any of the lower-case names or ids in `who` could reach a project at a commit.
    pub async fn reached(&mut self, project: &ListingKey, at: CommitSeq, who: &[String]) -> Result<bool> {
        let (Some(world), Some(moment)) = (self.worlds(at, Some(&project.org)).await?.pop(), self.moment_of(at).await?)
        else {
            return Ok(false);
        };
        let Some(scope) = world.project(&project.scope) else { return Ok(false) };
        let org = self.filled(&project.org, &world.org, at, Some(who)).await?;
        Ok(!access::paths(&org, &self.filled(&project.org, scope, at, Some(who)).await?, moment.at).is_empty())
    }

    /// Hands over every live entry that was ever stored, with its first commit and the one that ended it.
    pub async fn each_entry(
        &mut self,
        mut take: impl FnMut(&ListingKey, &Entry, CommitSeq, Option<CommitSeq>),
    ) -> Result<()> {
        let query = "SELECT org_id, scope_id, kind, body, from_commit, until_commit FROM entries JOIN listings ON id = listing_id";
        let mut rows = sqlx::query(query).fetch(&mut *self.0);
        while let Some(row) = rows.try_next().await? {
            let listing = key(&row)?;
            let entry = Entry::from_stored(listing.kind, row.try_get(3)?)?;
            if entry.status.is_live() {
                take(&listing, &entry, CommitSeq(row.try_get(4)?), row.try_get::<Option<i64>, _>(5)?.map(CommitSeq));
            }
        }
        Ok(())
    }
}
