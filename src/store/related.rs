//! Finds the events that concern a person although another principal, or none, is their subject.
//!
//! The log has no index for this, and is never scanned. The person's memberships are read from `entries`. They lead to
//! a few team names and commits, by which the log is indexed.

use std::collections::BTreeSet;

use sqlx::Row;

use super::{Conn, Result, from_json, to_json};
use crate::model::{Entry, Event, EventData, ListingKind, Principal, PrincipalKind, ScopeId, TeamId, access};

/// Defines the table `found`, which holds the present and past rows of `entries` in the listings whose ids the table
/// `wanted` has. There is one index for each half.
macro_rules! with_found_entries {
    () => {
        ", found AS (
             SELECT * FROM entries INDEXED BY entries_open WHERE listing_id IN wanted AND until_commit IS NULL
             UNION ALL
             SELECT * FROM entries INDEXED BY entries_past WHERE listing_id IN wanted AND until_commit IS NOT NULL
         ) "
    };
}

/// One version of a principal's membership of an organization.
struct Membership {
    org: ScopeId,
    entry: Entry,
    from_commit: i64,
    until_commit: Option<i64>,
}

impl Membership {
    /// The commit that ended the membership counts too, because the order of the changes in a commit is unknown.
    fn holds_at(&self, commit: i64) -> bool {
        self.from_commit <= commit && self.until_commit.is_none_or(|until| commit <= until)
    }
}

/// The principal that is asked about.
struct Person {
    /// These are in lower case.
    names: Vec<String>,
    memberships: Vec<Membership>,
}

impl Person {
    fn teams_at(&self, commit: i64) -> impl Iterator<Item = &TeamId> {
        let memberships = self.memberships.iter().filter(move |membership| membership.holds_at(commit));
        memberships.flat_map(|membership| &membership.entry.teams)
    }

    fn is_in_team(&self, team_id: &str, commit: i64) -> bool {
        self.teams_at(commit).any(|team| team.as_str() == team_id)
    }

    /// Whether a principal is this person, or a team that they were in at a commit.
    fn is_part_of(&self, principal: &Principal, commit: i64) -> bool {
        self.names.contains(&principal.name.to_lowercase())
            || principal.kind == PrincipalKind::Team && self.is_in_team(&principal.id, commit)
    }

    fn reaches_every_project(&self, org: &ScopeId, commit: i64) -> bool {
        self.memberships.iter().any(|membership| {
            membership.org == *org && membership.holds_at(commit) && access::reaches_every_project(&membership.entry)
        })
    }
}

impl Conn {
    /// Returns the sequence numbers of these events about the principal who has had `names`:
    ///
    /// - those about a team while they were in it;
    /// - `project.added` and `role.changed` that list them or such a team;
    /// - `project.removed` of a project that they could reach.
    pub async fn related_events(&mut self, names: &[String]) -> Result<Vec<i64>> {
        let names: Vec<String> = names.iter().map(|name| name.to_lowercase()).collect();
        let person = Person { memberships: self.memberships(&names).await?, names };

        let mut seqs = self.team_events(&person).await?;
        seqs.extend(self.project_events(&person).await?);
        Ok(seqs)
    }

    async fn memberships(&mut self, names: &[String]) -> Result<Vec<Membership>> {
        let query = sqlx::query(concat!(
            "WITH wanted AS (SELECT id FROM listings WHERE kind IN (SELECT value FROM json_each(?)))",
            with_found_entries!(),
            "SELECT org_id, kind, body, from_commit, until_commit
             FROM found
             CROSS JOIN listings ON id = listing_id
             WHERE +name IN (SELECT value FROM json_each(?))"
        ));
        let kinds = access::ORG_MEMBERS.map(<&str>::from);
        let rows = query.bind(to_json(&kinds)?).bind(to_json(names)?).fetch_all(&mut *self.db).await?;

        let mut memberships = Vec::new();
        for row in rows {
            let kind: ListingKind = row.try_get::<&str, _>(1)?.parse()?;
            let entry = Entry::from_stored(kind, row.try_get(2)?)?;
            if entry.status.is_live() {
                let org = ScopeId(row.try_get(0)?);
                memberships.push(Membership {
                    org,
                    entry,
                    from_commit: row.try_get(3)?,
                    until_commit: row.try_get(4)?,
                });
            }
        }
        Ok(memberships)
    }

    async fn team_events(&mut self, person: &Person) -> Result<Vec<i64>> {
        // An event calls a team by any name that it has had, or by its id if its name was not known.
        let query = sqlx::query_as(concat!(
            "WITH wanted AS (SELECT id FROM listings WHERE kind = 'org_teams')",
            with_found_entries!(),
            "SELECT seq, commit_seq, body ->> '$.data.principal.id'
             FROM events INDEXED BY events_by_principal
             WHERE principal IS NOT NULL
               AND principal IN (
                   SELECT body ->> '$.name' FROM found WHERE +entry_id IN (SELECT value FROM json_each(?1))
                   UNION ALL
                   SELECT value FROM json_each(?1)
               )"
        ));
        let teams: BTreeSet<&TeamId> =
            person.memberships.iter().flat_map(|membership| &membership.entry.teams).collect();
        let rows: Vec<(i64, i64, String)> = query.bind(to_json(&teams)?).fetch_all(&mut *self.db).await?;

        let while_in_team = rows.iter().filter(|(_, commit, team_id)| person.is_in_team(team_id, *commit));
        Ok(while_in_team.map(|(seq, ..)| *seq).collect())
    }

    async fn project_events(&mut self, person: &Person) -> Result<Vec<i64>> {
        // These events are in commits that changed a project's own listing or its custom roles. An event that lists
        // members is parsed only if its text has one of the names or team ids.
        let query = sqlx::query_as(concat!(
            "WITH wanted AS (SELECT id FROM listings WHERE kind IN ('project', 'custom_roles'))",
            with_found_entries!(),
            "SELECT seq, commit_seq, body
             FROM events INDEXED BY events_by_commit
             WHERE commit_seq IN (
                       SELECT from_commit FROM found
                       UNION SELECT until_commit FROM found
                       UNION SELECT from_commit FROM coverage
                             WHERE listing_id IN (SELECT id FROM listings WHERE kind = 'project')
                   )
               AND type IN ('project.added', 'project.removed', 'role.changed')
               AND (
                   type = 'project.removed'
                   OR EXISTS (SELECT 1 FROM json_each(?) WHERE instr(lower(events.body), lower(value)))
               )"
        ));
        let teams = person.memberships.iter().flat_map(|membership| &membership.entry.teams);
        let mut search_terms: BTreeSet<&str> = teams.map(TeamId::as_str).collect();
        search_terms.extend(person.names.iter().map(|name| searchable_part(name)));
        let rows: Vec<(i64, i64, String)> = query.bind(to_json(&search_terms)?).fetch_all(&mut *self.db).await?;

        let mut seqs = Vec::new();
        for (seq, commit, body) in rows {
            let event: Event = from_json(&body)?;
            let is_related = if let EventData::ProjectRemoved { location } = &event.data
                && let Some(project) = location.project()
            {
                self.could_reach(person, &location.organization.id, &project.id, commit - 1).await?
            } else {
                event.data.members().iter().any(|member| person.is_part_of(&member.principal, commit))
            };
            if is_related {
                seqs.push(seq);
            }
        }
        Ok(seqs)
    }

    /// Whether the person had access to a project at a commit, or an open invitation to it.
    async fn could_reach(&mut self, person: &Person, org: &ScopeId, project: &ScopeId, commit: i64) -> Result<bool> {
        if person.reaches_every_project(org, commit) {
            return Ok(true);
        }

        // A project lists a team under its id.
        let query = sqlx::query_scalar(concat!(
            "WITH wanted AS (SELECT id FROM listings WHERE org_id = ?1 AND scope_id = ?2 AND kind <> 'project')",
            with_found_entries!(),
            "SELECT EXISTS (
                 SELECT 1 FROM found
                 WHERE +name IN (SELECT value FROM json_each(?3))
                   AND from_commit <= ?4 AND (until_commit IS NULL OR until_commit > ?4)
                   AND body ->> '$.status' NOT IN ('expired', 'rejected')
             )"
        ));
        let mut names: Vec<&str> = person.names.iter().map(String::as_str).collect();
        names.extend(person.teams_at(commit).map(TeamId::as_str));
        Ok(query.bind(&org.0).bind(&project.0).bind(to_json(&names)?).bind(commit).fetch_one(&mut *self.db).await?)
    }
}

/// Returns the start of a name, up to the first character that JSON escapes or whose case SQLite does not know.
fn searchable_part(name: &str) -> &str {
    let is_plain = |character: char| character.is_ascii_graphic() && !matches!(character, '"' | '\\');
    name.split(|character| !is_plain(character)).next().unwrap_or_default()
}
