//! A view of who could reach what at one moment. Projects are read one at a time, so that they need not all fit in
//! memory.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::caveats::{self, Caveat};
use super::owners::Owners;
use super::{Batches, QueryError, Result, find_projects};
use crate::model::{
    self, CommitSeq, Grant, ListingKey, ListingKind, Named, OrgSnapshot, Principal, Role, ScopeId, ScopeSnapshot,
    Source, Status, StoredEntry, Time, access, role, text,
};
use crate::rules::Policy;
use crate::store::{Conn, Moment, Store};

/// Selects what a view shows. The default is everything, as it is now.
#[derive(Clone, Copy, Default)]
pub struct Question<'a> {
    pub at: Option<Time>,
    /// Pins the view to the commit that an earlier page was read from.
    pub commit: Option<CommitSeq>,
    pub project: Option<&'a str>,
    pub user: Option<&'a str>,
    /// With a policy, rows name their owner, and `user` also finds the credentials that this person owns.
    pub policy: Option<&'a Policy>,
}

#[derive(Clone)]
pub struct View {
    store: Store,
    pub moment: Moment,
    pub at: Time,
    /// Whether the question gave no time.
    pub is_of_now: bool,
    /// Each organization with its own entries, and its selected projects without theirs. `with_entries` reads those.
    pub org_snapshots: Vec<OrgSnapshot>,
    pub caveats: Vec<Caveat>,
    pub owners: Arc<Owners>,
    /// The names and ids of the user in the question. The first is the name as it was typed.
    user_names: Vec<String>,
    /// The names and ids of the entries to read: `user_names`, and the ids of what that user owns. None reads all.
    entry_filter: Option<Vec<String>>,
}

impl View {
    pub async fn open(store: &Store, question: Question<'_>) -> Result<Self> {
        let mut conn = store.read().await?;
        let at = match question.at {
            Some(at) => at.min(model::now()),
            None => model::now(),
        };
        let Some(mut moment) = conn.moment(question.at).await? else {
            let start = conn.first_moment().await?.ok_or(QueryError::Empty)?.at;
            return Err(QueryError::BeforeHistory { asked: at, start });
        };
        if let Some(pinned) = question.commit {
            moment.seq = pinned.min(moment.seq);
        }

        let commit = moment.seq;
        let mut view = Self {
            store: store.clone(),
            org_snapshots: conn.org_snapshots(commit, None).await?,
            moment,
            at,
            is_of_now: question.at.is_none(),
            caveats: Vec::new(),
            owners: Arc::default(),
            user_names: Vec::new(),
            entry_filter: None,
        };

        // Owners are read before projects are selected, because a credential's owner can depend on all its projects.
        let user = question.user.map(str::trim);
        if let Some(policy) = question.policy {
            view.owners = Arc::new(Owners::read(&mut conn, &view.org_snapshots, commit, policy, user).await?);
        }
        let selected_projects = match question.project {
            Some(wanted) => Some(view.select_projects(&mut conn, wanted).await?),
            None => None,
        };
        if let Some(user) = user {
            view.select_user(&mut conn, user).await?;
        }

        for snapshot in &mut view.org_snapshots {
            let org = &snapshot.org;
            snapshot.org = conn.with_entries(&org.scope.id, org, commit, view.entry_filter.as_deref()).await?;
        }
        view.add_caveats(&mut conn, selected_projects.as_deref()).await?;
        Ok(view)
    }

    /// Narrows the view to the projects whose name or id is `wanted`, and returns their ids.
    async fn select_projects(&mut self, conn: &mut Conn, wanted: &str) -> Result<Vec<ScopeId>> {
        let current: Vec<&Named> = self.projects().map(|(_, project)| &project.scope).collect();
        let ids = find_projects(conn, wanted, &current).await?;

        for snapshot in &mut self.org_snapshots {
            snapshot.projects.retain(|project| ids.contains(&project.scope.id));
        }
        self.org_snapshots.retain(|snapshot| !snapshot.projects.is_empty());
        if self.org_snapshots.is_empty() {
            let at = text::time(self.at);
            let doubt = format!("{wanted} did not exist or was not watched at {at}; ask for another moment");
            self.caveats.push(Caveat::doubt(&doubt));
        }
        Ok(ids)
    }

    /// Narrows the view to one principal and the credentials that they own.
    async fn select_user(&mut self, conn: &mut Conn, user: &str) -> Result<()> {
        self.user_names = vec![user.to_owned(), user.to_lowercase()];
        // The id finds a person both before and after a change of address.
        for (id, _, _) in conn.renames(user).await? {
            self.user_names.push(id);
        }
        self.entry_filter = Some([self.user_names.as_slice(), &self.owners.owned].concat());
        Ok(())
    }

    async fn add_caveats(&mut self, conn: &mut Conn, selected_projects: Option<&[ScopeId]>) -> Result<()> {
        let is_relevant =
            |key: &ListingKey| key.kind.affects_access() && self.is_selected(&key.scope, selected_projects);
        let coverage_caveats = caveats::at(conn, self.moment.seq, self.at, is_relevant).await?;
        self.caveats.extend(coverage_caveats);

        // The other caveats apply only to a question about one principal.
        let Some(names) = &self.entry_filter else { return Ok(()) };
        if selected_projects.is_none() {
            // Whoever is not in the organization is in none of its projects.
            let has_left = |project: &ListingKey| self.is_user_absent_from(&project.org);
            let unwatched = caveats::unwatched(conn, self.moment.seq, names, has_left).await?;
            self.caveats.extend(unwatched);
        }

        let sees_inherited_access = |org| watches(org, Source::OrgUsers) && watches(org, Source::Teams);
        if !self.orgs().all(sees_inherited_access) {
            self.caveats.push(Caveat::note(
                "org_users or teams is not among `sources`, so access through teams and organization roles is unknown",
            ));
        }
        Ok(())
    }

    /// Whether a scope is a selected project or an organization in the view. Without a selection, every scope counts.
    fn is_selected(&self, scope: &ScopeId, selected_projects: Option<&[ScopeId]>) -> bool {
        let Some(project_ids) = selected_projects else { return true };
        project_ids.contains(scope) || self.orgs().any(|org| org.scope.id == *scope)
    }

    /// Whether the question is about a person whom the organization's list of users is known to lack.
    fn is_user_absent_from(&self, org_id: &ScopeId) -> bool {
        let is_address = self.user_names.first().is_some_and(|name| name.contains('@'));
        // Only that person's entries were read, so an empty listing means that they are not in it.
        let lacks_user =
            |org: &ScopeSnapshot| org.is_tracked(ListingKind::OrgUsers) && org.of(ListingKind::OrgUsers).is_empty();
        is_address && self.orgs().any(|org| org.scope.id == *org_id && lacks_user(org))
    }

    pub fn is_in_doubt(&self) -> bool {
        caveats::is_in_doubt(&self.caveats)
    }

    fn orgs(&self) -> impl Iterator<Item = &ScopeSnapshot> {
        self.org_snapshots.iter().map(|snapshot| &snapshot.org)
    }

    /// Returns every organization and every selected project.
    pub fn scopes(&self) -> impl Iterator<Item = &ScopeSnapshot> {
        self.org_snapshots.iter().flat_map(OrgSnapshot::scopes)
    }

    pub(super) fn has_scope(&self, id: &ScopeId) -> bool {
        self.scopes().any(|snapshot| snapshot.scope.id == *id)
    }

    /// Returns each selected project as a pair of its organization and itself.
    pub fn projects(&self) -> impl Iterator<Item = (&ScopeSnapshot, &ScopeSnapshot)> {
        self.org_snapshots.iter().flat_map(|snapshot| snapshot.projects.iter().map(|project| (&snapshot.org, project)))
    }

    /// Returns a copy of `project` with its entries. If the question names a user, only theirs are read.
    pub async fn with_entries(&self, org: &ScopeSnapshot, project: &ScopeSnapshot) -> Result<ScopeSnapshot> {
        let mut conn = self.store.read().await?;
        Ok(conn.with_entries(&org.scope.id, project, self.moment.seq, self.entry_filter.as_deref()).await?)
    }

    /// Returns a copy of `project` with all entries of the listings that are needed.
    pub async fn with_entries_of_kinds(
        &self,
        org: &ScopeSnapshot,
        project: &ScopeSnapshot,
        is_needed: impl Fn(ListingKind) -> bool,
    ) -> Result<ScopeSnapshot> {
        let kinds: Vec<ListingKind> = project.coverage.keys().copied().filter(|kind| is_needed(*kind)).collect();
        let mut conn = self.store.read().await?;
        Ok(conn.with_entries_of_kinds(&org.scope.id, project, self.moment.seq, &kinds).await?)
    }

    /// Reads a project, and returns the grants in it that the question asks for.
    pub async fn grants(&self, org: &ScopeSnapshot, project: &ScopeSnapshot) -> Result<Vec<Grant>> {
        let project = self.with_entries(org, project).await?;
        let mut grants = access::grants(org, &project, self.at);
        for grant in &mut grants {
            grant.owner = self.owners.of(&grant.principal, Some(&grant.project));
        }

        // The filter on entries is not enough: a database user of the same name in another project may be someone
        // else's.
        if self.entry_filter.is_some() {
            grants.retain(|grant| self.is_held_or_owned_by_user(grant));
        }
        Ok(grants)
    }

    fn is_held_or_owned_by_user(&self, grant: &Grant) -> bool {
        self.user_names.contains(&grant.principal.name.to_lowercase())
            || self.user_names.contains(&grant.principal.id)
            || grant.owner.as_ref().is_some_and(|owner| self.user_names.contains(owner))
    }

    /// Streams the grants, with one batch for each project.
    pub fn into_grants(self) -> Batches<Grant> {
        let read_project = |(view, index): (Self, usize)| async move {
            let next = view.projects().nth(index);
            let Some((org, project)) = next else { return Ok(None) };
            let grants = view.grants(org, project).await?;
            Ok(Some((grants, (view, index + 1))))
        };
        stream::try_unfold((self, 0), read_project).boxed()
    }

    /// Returns everyone who holds a role in an organization itself, each with that organization and their entry.
    pub fn org_members(&self) -> Vec<(&Named, Principal, &StoredEntry)> {
        let mut members = Vec::new();
        for org in self.orgs() {
            for listing in access::ORG_MEMBERS {
                let Some(kind) = listing.principal() else { continue };
                for stored in access::live(org, listing, self.at) {
                    members.push((&org.scope, stored.entry.principal(kind), stored));
                }
            }
        }
        members
    }

    /// Returns a sentence for each membership of an organization. In a question about one principal, these say what no
    /// row of project access shows.
    pub fn memberships(&self) -> Vec<String> {
        let members = self.org_members();
        members.iter().map(|(org, principal, stored)| self.describe_membership(org, principal, stored)).collect()
    }

    fn describe_membership(&self, org: &Named, principal: &Principal, stored: &StoredEntry) -> String {
        let entry = &stored.entry;
        let verb = if entry.status == Status::Pending { "is invited to" } else { "is in" };
        let roles = role::console_names(&entry.roles);

        let mut sentence = format!("{} {verb} organization {} as {roles}", principal.label(), org.name);
        if !entry.roles.iter().all(Role::is_known_org_role) {
            sentence.push_str(", whose reach into projects is unknown");
        }
        if let Some(owner) = self.owners.of(principal, None) {
            sentence.push_str(&format!("; {owner} answers for it"));
        }
        sentence
    }

    /// Returns the sources that were being read. The flattened list of users is only a fallback, and does not count.
    pub fn sources(&self) -> BTreeSet<Source> {
        let mut sources = BTreeSet::new();
        for (kind, coverage) in self.scopes().flat_map(|scope| &scope.coverage) {
            if coverage.is_tracked() && *kind != ListingKind::IndirectUsers {
                sources.extend(kind.source());
            }
        }
        sources
    }
}

fn watches(scope: &ScopeSnapshot, source: Source) -> bool {
    scope.coverage.iter().any(|(kind, coverage)| kind.source() == Some(source) && coverage.is_watched())
}
