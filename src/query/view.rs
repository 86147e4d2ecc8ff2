//! Who could reach what at one moment, read a project at a time.

use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::caveats::{self, Caveat};
use super::owners::Owners;
use super::{Batches, QueryError, Result, find_projects};
use crate::model::{
    self, CommitSeq, Grant, ListingKey, ListingKind, Named, OrgSnapshot, Principal, ScopeId, ScopeSnapshot, Source,
    StoredEntry, Time, access, role, text,
};
use crate::rules::Policy;
use crate::store::{Conn, Moment, Store};

#[derive(Clone, Copy, Default)]
pub struct Question<'a> {
    pub at: Option<Time>,
    /// Pins the state that an earlier page was read from.
    pub commit: Option<CommitSeq>,
    pub project: Option<&'a str>,
    pub user: Option<&'a str>,
    /// With it, rows name their owner, and `user` also finds what that person answers for.
    pub policy: Option<&'a Policy>,
}

#[derive(Clone)]
pub struct View {
    store: Store,
    pub moment: Moment,
    pub at: Time,
    /// No time was asked for.
    pub is_of_now: bool,
    /// Each organization with its own entries, and its selected projects without theirs.
    pub worlds: Vec<OrgSnapshot>,
    pub caveats: Vec<Caveat>,
    pub owners: Arc<Owners>,
    /// The names and ids of whoever was asked about.
    asked: Vec<String>,
    /// The same, and the ids of what they answer for.
    who: Option<Vec<String>>,
}

impl View {
    pub async fn open(store: &Store, question: Question<'_>) -> Result<Self> {
        let mut conn = store.read().await?;
        let at = question.at.map_or_else(model::now, |at| at.min(model::now()));
        let Some(mut moment) = conn.moment(question.at).await? else {
            let start = conn.first_moment().await?.ok_or(QueryError::Empty)?.at;
            return Err(QueryError::BeforeHistory { asked: at, start });
        };
        moment.seq = question.commit.map_or(moment.seq, |pinned| pinned.min(moment.seq));
        let mut view = Self {
            store: store.clone(),
            worlds: conn.worlds(moment.seq, None).await?,
            moment,
            at,
            is_of_now: question.at.is_none(),
            caveats: Vec::new(),
            owners: Arc::default(),
            asked: Vec::new(),
            who: None,
        };
        if let Some(policy) = question.policy {
            let person = question.user.map(str::trim);
            view.owners = Arc::new(Owners::read(&mut conn, &view.worlds, view.moment.seq, policy, person).await?);
        }

        let mut selected = None;
        if let Some(wanted) = question.project {
            let current: Vec<&Named> = view.projects().map(|(_, project)| &project.scope).collect();
            let ids = selected.insert(find_projects(&mut conn, wanted, &current).await?);
            view.worlds.iter_mut().for_each(|world| world.projects.retain(|project| ids.contains(&project.scope.id)));
            view.worlds.retain(|world| !world.projects.is_empty());
            if view.worlds.is_empty() {
                let at = text::time(at);
                view.caveats.push(Caveat::doubt(&format!(
                    "{wanted} did not exist or was not watched at {at}; ask for another moment"
                )));
            }
        }
        if let Some(user) = question.user.map(str::trim) {
            // The id follows a person through a change of address.
            let ids = conn.renames(user).await?.into_iter().map(|(id, ..)| id);
            view.asked = [user.to_owned(), user.to_lowercase()].into_iter().chain(ids).collect();
            view.who = Some([&view.asked[..], &view.owners.owned].concat());
        }
        for world in &mut view.worlds {
            world.org = conn.filled(&world.org.scope.id, &world.org, view.moment.seq, view.who.as_deref()).await?;
        }
        view.add_caveats(&mut conn, selected.as_deref()).await?;
        Ok(view)
    }

    async fn add_caveats(&mut self, conn: &mut Conn, projects: Option<&[ScopeId]>) -> Result<()> {
        let bears = |key: &ListingKey| {
            let in_view = |ids: &[ScopeId]| {
                ids.contains(&key.scope) || self.worlds.iter().any(|world| world.org.scope.id == key.scope)
            };
            key.kind.affects_access() && projects.is_none_or(in_view)
        };
        let mut found = caveats::at(conn, self.moment.seq, self.at, bears).await?;
        if let (Some(who), None) = (&self.who, projects) {
            // Whoever is not in the organization is in none of its projects.
            let has_left = |key: &ListingKey| {
                let mut orgs = self.worlds.iter().map(|world| &world.org).filter(|org| org.scope.id == key.org);
                who[0].contains('@')
                    && orgs.any(|org| org.is_tracked(ListingKind::OrgUsers) && org.of(ListingKind::OrgUsers).is_empty())
            };
            found.extend(caveats::unwatched(conn, self.moment.seq, who, has_left).await?);
        }
        self.caveats.extend(found);
        let reads = |world: &OrgSnapshot, source| {
            world.org.coverage.iter().any(|(kind, c)| kind.source() == Some(source) && c.is_watched())
        };
        if self.who.is_some()
            && self.worlds.iter().any(|world| !reads(world, Source::OrgUsers) || !reads(world, Source::Teams))
        {
            self.caveats.push(Caveat::note(
                "org_users or teams is not among `sources`, so access through teams and organization roles is unknown",
            ));
        }
        Ok(())
    }

    pub fn is_in_doubt(&self) -> bool {
        caveats::is_in_doubt(&self.caveats)
    }

    /// Each project with its organization.
    pub fn projects(&self) -> impl Iterator<Item = (&ScopeSnapshot, &ScopeSnapshot)> {
        self.worlds.iter().flat_map(|world| world.projects.iter().map(|project| (&world.org, project)))
    }

    pub async fn filled(&self, org: &ScopeSnapshot, project: &ScopeSnapshot) -> Result<ScopeSnapshot> {
        Ok(self.store.read().await?.filled(&org.scope.id, project, self.moment.seq, self.who.as_deref()).await?)
    }

    pub async fn filled_with(
        &self,
        org: &ScopeSnapshot,
        project: &ScopeSnapshot,
        is_needed: impl Fn(ListingKind) -> bool,
    ) -> Result<ScopeSnapshot> {
        let kinds = Vec::from_iter(project.coverage.keys().copied().filter(|kind| is_needed(*kind)));
        Ok(self.store.read().await?.filled_with(&org.scope.id, project, self.moment.seq, &kinds).await?)
    }

    pub async fn grants(&self, org: &ScopeSnapshot, project: &ScopeSnapshot) -> Result<Vec<Grant>> {
        let mut grants = access::grants(org, &self.filled(org, project).await?, self.at);
        grants.iter_mut().for_each(|grant| grant.owner = self.owners.of(&grant.principal, Some(&grant.project)));
        // A database user of the same name in another project may be someone else's.
        let is_asked_for = |it: &Grant| {
            [&it.principal.name.to_lowercase(), &it.principal.id]
                .into_iter()
                .chain(&it.owner)
                .any(|it| self.asked.contains(it))
        };
        grants.retain(|grant| self.who.is_none() || is_asked_for(grant));
        Ok(grants)
    }

    /// One batch for each project.
    pub fn into_grants(self) -> Batches<Grant> {
        let step = |(view, index): (Self, usize)| async move {
            let project = view.projects().nth(index);
            let Some((org, project)) = project else { return Ok(None) };
            let grants = view.grants(org, project).await?;
            Ok(Some((grants, (view, index + 1))))
        };
        stream::try_unfold((self, 0), step).boxed()
    }

    /// Everyone who holds a role in an organization itself.
    pub fn org_members(&self) -> Vec<(&Named, Principal, &StoredEntry)> {
        let mut members = Vec::new();
        for (world, listing) in self.worlds.iter().flat_map(|world| access::ORG_MEMBERS.map(|listing| (world, listing)))
        {
            let Some(kind) = listing.principal() else { continue };
            members.extend(
                access::live(&world.org, listing, self.at)
                    .map(|held| (&world.org.scope, held.entry.principal(kind), held)),
            );
        }
        members
    }

    /// For a question about one principal: what they hold that no row of project access shows.
    pub fn memberships(&self) -> Vec<String> {
        let line = |(org, principal, held): (&Named, Principal, &StoredEntry)| {
            let verb = if held.entry.status == model::Status::Pending { "is invited to" } else { "is in" };

            let reach = if held.entry.roles.iter().all(model::Role::is_known_org_role) {
                ""
            } else {
                ", whose reach into projects is unknown"
            };
            let owner =
                self.owners.of(&principal, None).map(|owner| format!("; {owner} answers for it")).unwrap_or_default();
            format!(
                "{} {verb} organization {} as {}{reach}{owner}",
                principal.label(),
                org.name,
                role::console_names(&held.entry.roles)
            )
        };
        self.org_members().into_iter().map(line).collect()
    }

    /// The sources that were being read.
    pub fn sources(&self) -> std::collections::BTreeSet<Source> {
        let kinds = self
            .worlds
            .iter()
            .flat_map(OrgSnapshot::scopes)
            .flat_map(|scope| scope.coverage.iter().filter(|(_, c)| c.is_tracked()));
        kinds.filter(|(kind, _)| **kind != ListingKind::IndirectUsers).filter_map(|(kind, _)| kind.source()).collect()
    }
}
