//! A view of who could reach what at one moment. Projects are read one at a time, so that they need not all fit in
//! memory.

use crate::model::{
    self, CommitSeq, Grant, KnownOrgs, ListingKey, ListingKind, Named, OrgSnapshot, Principal, Role, ScopeId,
    ScopeSnapshot, Source, Status, StoredEntry, Time, access, role, text,
};
use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::caveats::{self, Caveat, Dependencies};
use super::owners::Owners;
use super::{Batches, QueryError, Result, find_projects};
use crate::rules::{Limit, Policy};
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
    /// Whether the question named a project.
    pub is_of_selected_projects: bool,
    /// What limits an answer about who has access. `caveats_about` is for other questions.
    pub caveats: Vec<Caveat>,
    /// The caveats that come from the project or the user in the question, whatever else it asks.
    selection_caveats: Vec<Caveat>,
    pub owners: Arc<Owners>,
    /// The present state of the listings, which has every name that a project has had. It is read only for a policy
    /// that has `[[owners]]`.
    pub known: Arc<KnownOrgs>,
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
            is_of_selected_projects: question.project.is_some(),
            caveats: Vec::new(),
            selection_caveats: Vec::new(),
            owners: Arc::default(),
            known: Arc::default(),
            user_names: Vec::new(),
            entry_filter: None,
        };

        // Owners are read before projects are selected, because a credential's owner can depend on all its projects.
        let user = question.user.map(str::trim);
        if let Some(policy) = question.policy {
            if !policy.owners.is_empty() {
                view.known = Arc::new(conn.known().await?);
            }
            view.owners =
                Arc::new(Owners::read(&mut conn, &view.org_snapshots, commit, policy, view.known.clone(), user).await?);
        }
        if let Some(wanted) = question.project {
            view.select_projects(&mut conn, wanted).await?;
        }
        if let Some(user) = user {
            view.select_user(&mut conn, user).await?;
        }

        for snapshot in &mut view.org_snapshots {
            let org = &snapshot.org;
            snapshot.org = conn.with_entries(&org.scope.id, org, commit, view.entry_filter.as_deref()).await?;
        }
        view.note_unwatched_projects(&mut conn).await?;
        drop(conn);
        view.caveats = view.caveats_about(ListingKind::affects_access, &[]).await?;
        Ok(view)
    }

    /// Narrows the view to the projects whose name or id is `wanted`.
    async fn select_projects(&mut self, conn: &mut Conn, wanted: &str) -> Result<()> {
        let current: Vec<&Named> = self.projects().map(|(_, project)| &project.scope).collect();
        let ids = find_projects(conn, wanted, &current).await?;

        for snapshot in &mut self.org_snapshots {
            snapshot.projects.retain(|project| ids.contains(&project.scope.id));
        }
        self.org_snapshots.retain(|snapshot| !snapshot.projects.is_empty());
        if self.org_snapshots.is_empty() {
            let at = text::time(self.at);
            let doubt = format!("{wanted} did not exist or was not watched at {at}; ask for another moment");
            self.selection_caveats.push(Caveat::doubt(&doubt));
        }
        Ok(())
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

    /// A question about one principal must not pass over a project that the config leaves out.
    async fn note_unwatched_projects(&mut self, conn: &mut Conn) -> Result<()> {
        if let Some(names) = &self.entry_filter
            && !self.is_of_selected_projects
        {
            // Whoever is not in the organization is in none of its projects.
            let has_left = |project: &ListingKey| self.is_user_absent_from(&project.org);
            let unwatched = caveats::unwatched(conn, self.moment.seq, names, has_left).await?;
            self.selection_caveats.extend(unwatched);
        }
        Ok(())
    }

    /// What limits an answer that depends on these kinds of listing in the view's scopes, and on rules with these limits.
    pub async fn caveats_about(
        &self,
        listings: impl Fn(ListingKind) -> bool + Sync,
        rule_limits: &[Limit],
    ) -> Result<Vec<Caveat>> {
        let dependencies = Dependencies {
            commit: self.moment.seq,
            at: self.at,
            scopes: &self.org_snapshots,
            is_of_selected_projects: self.is_of_selected_projects,
            listings: &listings,
            rule_limits,
        };
        let coverage_caveats = caveats::of(&mut self.store.read().await?, &dependencies).await?;
        Ok([self.selection_caveats.clone(), coverage_caveats].concat())
    }

    /// Whether the question is about a person whom the organization's list of users is known to lack.
    fn is_user_absent_from(&self, org_id: &ScopeId) -> bool {
        let is_address = self.user_names.first().is_some_and(|name| name.contains('@'));
        // Only that person's entries were read, so an empty listing means that they are not in it.
        let lacks_user = |org: &ScopeSnapshot| {
            org.is_read_or_failing(ListingKind::OrgUsers) && org.of(ListingKind::OrgUsers).is_empty()
        };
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
            if coverage.is_read_or_failing() && *kind != ListingKind::IndirectUsers {
                sources.extend(kind.source());
            }
        }
        sources
    }
}
