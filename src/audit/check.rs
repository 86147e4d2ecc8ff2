//! The Atlas part of the `check` command: it tries a credential on everything that it is configured to read, and
//! stores nothing.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;

use super::discovery;
use super::poll::MAX_POLL_DURATION;
use crate::atlas::{Client, Slot, Slots};
use crate::model::{
    Coverage, Entry, Failure, FilterUse, ListingKind, Named, PrincipalKind, Project, ScopeId, ScopeSnapshot, Selector,
    Source, StoredEntry, Watch, access, text,
};
use crate::plan::Discovery;
use crate::sources::activity;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, serde::Serialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum CheckResult {
    Ok,
    /// The credential may not read the source, and the config does not require it.
    Gap,
    Warning,
    Failed,
}

/// One row in the output of `check`.
#[derive(Clone, Debug, serde::Serialize)]
pub struct CheckRow {
    pub result: CheckResult,
    /// What was checked, such as a credential or a list of projects.
    pub subject: String,
    /// Which check was made, such as the name of a source.
    pub check: String,
    pub detail: String,
}

impl CheckRow {
    pub fn new(
        result: CheckResult,
        subject: impl Into<String>,
        check: impl Into<String>,
        detail: impl Into<String>,
    ) -> Self {
        Self { result, subject: subject.into(), check: check.into(), detail: detail.into() }
    }
}

/// Checks one credential, with at most `concurrency` requests in flight.
pub async fn check(client: &Client, watch: &Watch, concurrency: usize) -> Vec<CheckRow> {
    let checker = Checker { client, watch, slots: Slots::new(concurrency, MAX_POLL_DURATION) };
    checker.run().await
}

struct Checker<'a> {
    client: &'a Client,
    watch: &'a Watch,
    slots: Slots,
}

impl Checker<'_> {
    async fn run(&self) -> Vec<CheckRow> {
        let discovery = discovery::discover(self.client, self.watch, &self.slots).await;
        if let Some(failure) = discovery.general_failure() {
            return vec![CheckRow::new(CheckResult::Failed, &self.watch.name, "credential", &failure.reason)];
        }

        let selected: Vec<&Project> =
            discovery.found.values().filter(|project| self.watch.selects(&project.named)).collect();
        let mut rows = vec![self.check_credential(&discovery, selected.len())];
        for (id, failure) in &discovery.lookup_failures {
            rows.push(CheckRow::new(CheckResult::Failed, &id.0, "project", &failure.reason));
        }

        if let Some(selector) = &self.watch.projects {
            rows.extend(check_patterns("projects", selector, &discovery));
        }
        rows.extend(check_patterns("fast_projects", &self.watch.fast_projects, &discovery));

        if self.watch.reads(Source::Activity) {
            rows.push(self.check_feed_types().await);
        }

        let org_ids: BTreeSet<&ScopeId> = selected.iter().map(|project| &project.org).collect();
        for id in org_ids {
            let org = discovery.orgs.iter().find(|org| org.id == *id).cloned().unwrap_or_else(|| Named::unnamed(id));
            let projects: Vec<&Project> = selected.iter().copied().filter(|project| project.org == *id).collect();
            rows.extend(self.check_organization(&org, &projects).await);
        }
        rows
    }

    fn check_credential(&self, discovery: &Discovery, selected_projects: usize) -> CheckRow {
        let (result, detail) = if let Some(failure) = &discovery.list_failure {
            (CheckResult::Failed, failure.reason.clone())
        } else if selected_projects == 0 {
            (CheckResult::Failed, discovery.nothing_to_watch().reason)
        } else {
            (CheckResult::Ok, format!("signs in, and watches {}", text::count(selected_projects, "project")))
        };
        CheckRow::new(result, &self.watch.name, "credential", detail)
    }

    /// Compares the event types that we ask the activity feeds for with those that Atlas knows.
    async fn check_feed_types(&self) -> CheckRow {
        let mut slot = self.slots.enter().await;
        let known = self.client.feed_types(&mut slot).await.unwrap_or_default();

        let mut requested = activity::type_names(ListingKind::OrgActivity);
        requested.extend(activity::type_names(ListingKind::ProjectActivity));
        let unknown: Vec<&str> =
            requested.iter().copied().filter(|name| known.iter().all(|known_name| known_name != name)).collect();

        let (result, detail) = if known.is_empty() {
            (CheckResult::Ok, "not compared, since Atlas gave no list of its types".to_owned())
        } else if unknown.is_empty() {
            (CheckResult::Ok, format!("Atlas knows all {} that are asked for", requested.len()))
        } else {
            let names = text::list(unknown, 20);
            (CheckResult::Warning, format!("Atlas does not list {names}; look for a newer atlas-audit"))
        };
        CheckRow::new(result, &self.watch.name, "feed types", detail)
    }

    async fn check_organization(&self, org: &Named, projects: &[&Project]) -> Vec<CheckRow> {
        let (org_snapshot, org_rows) = self.read_scope(org, None).await;
        let project_checks = projects.iter().map(|project| self.check_project(&project.named, &org_snapshot));
        let project_rows = join_all(project_checks).await.concat();

        let mut rows = merge(org_rows);
        rows.extend(merge(project_rows));
        rows
    }

    async fn check_project(&self, project: &Named, org: &ScopeSnapshot) -> Vec<CheckRow> {
        let (snapshot, mut rows) = self.read_scope(project, Some(org)).await;

        let needed = [ListingKind::IndirectUsers, ListingKind::ProjectUsers, ListingKind::ProjectTeams];
        if org.is_read_or_failing(ListingKind::OrgUsers) && needed.iter().all(|kind| snapshot.is_read_or_failing(*kind))
        {
            rows.push(self.check_effective_access(org, snapshot));
        }
        rows
    }

    /// Reads each configured listing of a scope. Returns what was read, and a row for each listing.
    ///
    /// `parent` is the organization of a project, and `None` if the scope is itself an organization.
    async fn read_scope(&self, scope: &Named, parent: Option<&ScopeSnapshot>) -> (ScopeSnapshot, Vec<CheckRow>) {
        let mut slot = self.slots.enter().await;
        let mut snapshot = ScopeSnapshot { scope: scope.clone(), ..ScopeSnapshot::default() };
        let mut rows = Vec::new();

        let is_org = parent.is_none();
        for kind in ListingKind::at_level(is_org) {
            let Some(source) = kind.source().filter(|source| self.watch.reads(*source)) else {
                continue;
            };

            let (result, detail) = match self.read_listing(&mut slot, kind, &scope.id).await {
                Ok(entries) => {
                    let now = self.client.now();
                    let stored = entries.into_iter().map(|entry| StoredEntry { row: 0, from: now, entry }).collect();
                    snapshot.coverage.insert(kind, Coverage::Read);
                    snapshot.entries.insert(kind, stored);
                    (CheckResult::Ok, "readable".to_owned())
                }
                Err(failure) if failure.is_forbidden() && !self.watch.requires(source) => {
                    (CheckResult::Gap, failure.reason)
                }
                Err(failure) => (CheckResult::Failed, failure.reason),
            };

            // A fallback listing is always read here, to compare with. It gets a row only if a poll would need it.
            let is_needed = match kind.fallback_for() {
                Some(preferred) => parent.is_some_and(|org| !org.is_read_or_failing(preferred)),
                None => true,
            };
            if is_needed {
                rows.push(CheckRow::new(result, &scope.name, kind.label(), detail));
            }
        }
        (snapshot, rows)
    }

    /// Feeds and credentials' access lists are only tested for being readable, so they return no entries.
    async fn read_listing(&self, slot: &mut Slot, kind: ListingKind, scope: &ScopeId) -> Result<Vec<Entry>, Failure> {
        if kind.is_feed() {
            let (feed, _) = self.client.feed(slot, kind, scope, self.client.now(), None).await;
            return match feed.failure {
                Some(failure) => Err(failure),
                None => Ok(Vec::new()),
            };
        }

        if let Some(credential_kind) = kind.credential_listing() {
            // The access list of the first credential, if there is one, is enough to test the permission.
            let credentials = self.client.listing(slot, credential_kind, scope, FilterUse::IfAccepted).await?;
            if let Some(first) = credentials.entries.first() {
                self.client.access_list(slot, kind, scope, &first.id).await?;
            }
            return Ok(Vec::new());
        }

        let listing = self.client.listing(slot, kind, scope, FilterUse::IfAccepted).await?;
        Ok(listing.entries)
    }

    /// Compares the people who can reach a project by our calculation with Atlas's own flattened list of them.
    fn check_effective_access(&self, org: &ScopeSnapshot, mut project: ScopeSnapshot) -> CheckRow {
        let now = self.client.now();
        let listed: BTreeSet<String> = access::live(&project, ListingKind::IndirectUsers, now)
            .map(|stored| stored.entry.name.to_lowercase())
            .collect();

        project.coverage.remove(&ListingKind::IndirectUsers);
        project.entries.remove(&ListingKind::LegacyInvitations);
        let derived: BTreeSet<String> = access::grants(org, &project, now)
            .iter()
            .filter(|grant| grant.principal.kind == PrincipalKind::User)
            .map(|grant| grant.principal.name.to_lowercase())
            .collect();

        let mut differences = Vec::new();
        let only_listed = &listed - &derived;
        if !only_listed.is_empty() {
            differences.push(format!("only Atlas lists {}", text::list(only_listed, 5)));
        }
        let only_derived = &derived - &listed;
        if !only_derived.is_empty() {
            differences.push(format!("Atlas does not list {}", text::list(only_derived, 5)));
        }

        let (result, detail) = if differences.is_empty() {
            (CheckResult::Ok, "matches Atlas's own list".to_owned())
        } else {
            (CheckResult::Warning, format!("differs: {}", differences.join("; ")))
        };
        CheckRow::new(result, project.scope.name, "effective access", detail)
    }
}

/// Warns of each name pattern under a config key that matches no project. Project ids are left out.
fn check_patterns(config_key: &str, selector: &Selector, discovery: &Discovery) -> Vec<CheckRow> {
    let mut rows = Vec::new();
    for pattern in &selector.0 {
        let is_id = ScopeId::parse(pattern).is_some();
        let has_match = discovery.found.values().any(|project| Selector::fits(pattern, &project.named));
        if !is_id && !has_match {
            let detail = "matches no project that the credential sees";
            rows.push(CheckRow::new(CheckResult::Warning, pattern, config_key, detail));
        }
    }
    rows
}

/// Merges the rows that differ only in their subject, and then neighbouring rows that differ only in their check.
/// All the projects that could read the same sources thus share one row.
fn merge(rows: Vec<CheckRow>) -> Vec<CheckRow> {
    let mut groups: BTreeMap<(CheckResult, String, String), BTreeSet<String>> = BTreeMap::new();
    for row in rows {
        groups.entry((row.result, row.detail, row.check)).or_default().insert(row.subject);
    }

    let mut merged: Vec<CheckRow> = Vec::new();
    for ((result, detail, check), subjects) in groups {
        let max_named = if result == CheckResult::Failed { 20 } else { 5 };
        let subject = text::list(subjects, max_named);
        match merged.last_mut() {
            Some(last) if last.result == result && last.subject == subject && last.detail == detail => {
                last.check += &format!(", {check}");
            }
            _ => merged.push(CheckRow { result, subject, check, detail }),
        }
    }
    merged
}
