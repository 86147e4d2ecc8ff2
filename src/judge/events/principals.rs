//! The event for a change to a principal: what it gives or takes, where, and how serious that is.

use crate::model::role::DefinedRoles;
use crate::model::{
    AccessChange, Coverage, Entry, EventType, Gain, ListingKind, Location, Named, OrgSnapshot, Principal,
    PrincipalKind, ReadOutcome, Role, RoleChange, Roles, ScopeSnapshot, Severity, StatusChange, StoredEntry, Team,
    TeamId, Transition, Via, access, role,
};
use crate::sources::database_users;
use std::collections::{BTreeMap, BTreeSet, HashSet};

use crate::judge::batch::Batch;
use crate::judge::change::Change;
use crate::judge::context::Context;
use crate::judge::stored::{NotLoaded, Stored};

/// The projects that something leads into, and the roles that it gives there.
#[derive(Clone, Default)]
struct Reach {
    /// Indexes into the snapshot's projects.
    projects: BTreeSet<usize>,
    roles: Roles,
}

impl Reach {
    fn add(&mut self, project: usize, roles: &Roles) {
        self.projects.insert(project);
        self.roles.extend(roles.iter().cloned());
    }
}

/// What a change does at its location. It becomes an `AccessChange` once the type of event is added.
struct Impact {
    location: Location,
    principal: Principal,
    roles: RoleChange,
    gain: Option<Gain>,
}

/// Turns the changes of one batch into `AccessChange`s.
pub struct PrincipalEvents<'a> {
    /// The organization after the batch.
    snapshot: &'a OrgSnapshot,
    changes: &'a [Change],
    batch: &'a Batch,
    stored: &'a Stored,
    context: Context<'a>,
    /// What each team reaches, by its id.
    teams: BTreeMap<&'a str, Reach>,
    /// The same before the batch, for whoever left a team.
    former_teams: BTreeMap<&'a str, Reach>,
    former_org_teams: &'a [StoredEntry],
    /// The identities of those who are in a watched project's own listings, or were until this batch.
    project_members: HashSet<(PrincipalKind, String)>,
}

impl<'a> PrincipalEvents<'a> {
    pub fn new(
        snapshot: &'a OrgSnapshot,
        changes: &'a [Change],
        batch: &'a Batch,
        stored: &'a Stored,
        context: Context<'a>,
    ) -> Result<Self, NotLoaded> {
        let mut teams: BTreeMap<&str, Reach> = BTreeMap::new();
        let mut former_teams: BTreeMap<&str, Reach> = BTreeMap::new();
        for (index, project) in snapshot.projects.iter().enumerate() {
            for team in project.entries_of(ListingKind::ProjectTeams) {
                teams.entry(&team.id).or_default().add(index, &team.roles);
            }
            for StoredEntry { entry: team, .. } in stored.entries_before(project, ListingKind::ProjectTeams)? {
                former_teams.entry(&team.id).or_default().add(index, &team.roles);
            }
        }

        let former_org_teams = stored.entries_before(&snapshot.org, ListingKind::OrgTeams)?;
        let project_members = project_members(snapshot, changes);
        Ok(Self { snapshot, changes, batch, stored, context, teams, former_teams, former_org_teams, project_members })
    }

    /// None if another event reports the same change. `remaining_paths` is asked which ways in are left.
    pub fn access_change(
        &self,
        kind: EventType,
        change: &Change,
        remaining_paths: impl FnOnce(&Principal, &Location, &RoleChange) -> Option<Vec<Via>>,
    ) -> Option<AccessChange> {
        let Impact { location, principal, roles, gain } = self.impact(kind, change)?;
        let remaining_paths = remaining_paths(&principal, &location, &roles);
        let status_of = |entry: &Option<Entry>| entry.as_ref().map(|entry| entry.status.to_string());
        Some(AccessChange {
            transition: self.transition(kind, change, gain, remaining_paths)?,
            location,
            principal,
            roles,
            status: StatusChange { before: status_of(&change.before), after: status_of(&change.after) },
            invitation: change.after.iter().chain(&change.before).find_map(|entry| entry.invitation.clone()),
            expires_at: change.after.as_ref().and_then(|entry| entry.detail().until),
            is_indirect: change.listing.1.is_fallback(),
        })
    }

    pub fn severity(&self, change: &AccessChange) -> Severity {
        let needs_attention =
            matches!(change.transition, Transition::InvitationExpiring | Transition::StatusChanged { .. });
        match change.transition.gain() {
            Some(gain) if self.context.settings.policy.any_privileged(&gain.roles) => Severity::Critical,
            Some(_) => Severity::Warning,
            None if needs_attention => Severity::Warning,
            None => Severity::Info,
        }
    }

    /// What to call the principal of a change. One name can be two database users, which differ in their authentication
    /// database, so that is added where a namesake exists.
    pub fn label(&self, change: &AccessChange) -> String {
        let principal = &change.principal;
        if principal.kind == PrincipalKind::DatabaseUser
            && let Some(project) = change.location.project().and_then(|project| self.snapshot.project(&project.id))
        {
            let listing = (project.scope.id.clone(), ListingKind::DatabaseUsers);
            let changed = self.changes.iter().filter(|other| other.listing == listing).filter_map(Change::entry);
            let mut users = project.entries_of(ListingKind::DatabaseUsers).chain(changed);
            if users.any(|user| user.name == principal.name && user.id != principal.id) {
                return format!("{} ({})", principal.label(), database_users::auth_database(&principal.id));
            }
        }
        principal.label()
    }

    /// A team under its present name, or under its last one if this batch deleted it.
    pub fn team(&self, id: &TeamId) -> Team {
        if let Some(team) = access::find_team(&self.snapshot.org, id) {
            return team;
        }
        let former = self.former_org_teams.iter().find(|stored| stored.entry.id == id.as_str());
        let name = former.map_or(id.as_str(), |stored| &stored.entry.name);
        Team { id: id.clone(), name: name.to_owned() }
    }

    /// The organization, with the projects that a team reaches or reached until this batch.
    pub fn location_of_team(&self, id: &TeamId) -> Location {
        let mut reach = self.teams.get(id.as_str()).cloned().unwrap_or_default();
        if let Some(former_reach) = self.former_teams.get(id.as_str()) {
            reach.projects.extend(&former_reach.projects);
        }
        self.location_of(&reach)
    }

    fn transition(
        &self,
        kind: EventType,
        change: &Change,
        gain: Option<Gain>,
        remaining_paths: Option<Vec<Via>>,
    ) -> Option<Transition> {
        use EventType::*;
        Some(match kind {
            MemberAdded => Transition::Added { gain },
            MemberRemoved => Transition::Removed { remaining_paths },
            RolesChanged => Transition::RolesChanged { gain, remaining_paths },
            MemberRenamed => Transition::Renamed { previous_name: change.before.as_ref()?.name.clone() },
            StatusChanged => Transition::StatusChanged { gain },
            CredentialChanged => Transition::CredentialChanged { gain },
            MemberExtended => Transition::Extended { gain },
            InvitationCreated => Transition::Invited { gain },
            InvitationExpiring => Transition::InvitationExpiring,
            InvitationAccepted => Transition::InvitationAccepted { gain },
            InvitationExpired => Transition::InvitationExpired,
            InvitationRejected => Transition::InvitationRejected,
            InvitationRevoked => Transition::InvitationRevoked { remaining_paths },
            InvitationRenewed => Transition::InvitationRenewed { gain },
            TeamMemberAdded => Transition::JoinedTeam { team: self.team(change.team.as_ref()?), gain },
            TeamMemberRemoved => Transition::LeftTeam { team: self.team(change.team.as_ref()?), remaining_paths },
            // These are not about an entry in a listing of principals.
            ProjectAdded | ProjectRemoved | ProjectRenamed | RoleChanged | NetworkAdded | NetworkRemoved
            | SettingChanged | AccessTransient | PolicyViolated | PolicyResolved | AuditBaseline | AuditNarrowed
            | AuditFailing | AuditRecovered | CredentialExpiring | ReviewSigned | WebhookFailing | WebhookRecovered
            | WebhookDiscarded | WebhookTest => return None,
        })
    }

    fn impact(&self, kind: EventType, change: &Change) -> Option<Impact> {
        let (scope, listing) = &change.listing;
        let principal = change.entry()?.principal(listing.principal()?);
        if let Some(team) = &change.team {
            return self.impact_of_team(change, principal, team);
        }

        let roles = change.roles();
        let gained = if kind == EventType::RolesChanged {
            Some(self.gained_roles(change, &roles)).filter(|gained| !gained.is_empty())
        } else {
            gives_access(kind, change).then(|| roles.after.clone())
        };
        if listing.is_org_level() {
            let impact = self.impact_in_org(change, principal, roles, gained);
            return (!self.is_reported_by_a_project(change, &impact)).then_some(impact);
        }

        let project = self.snapshot.project(scope)?;
        let location = Location::in_project(&self.snapshot.org.scope, &project.scope);
        self.impact_in_project(change, project, Impact { location, principal, roles, gain: gained.map(Gain::of) })
    }

    fn gained_roles(&self, change: &Change, roles: &RoleChange) -> Roles {
        let mut gained = role::gained(&roles.before, &roles.after);
        let (scope, listing) = &change.listing;
        // The definitions are trusted only while they can be read. If one is then widened, that is an event of its own.
        if *listing == ListingKind::DatabaseUsers
            && let Some(project) = self.snapshot.project(scope)
            && project.coverage.get(&ListingKind::CustomRoles) == Some(&Coverage::Read)
            && let Ok(former_definitions) = self.stored.entries_before(project, ListingKind::CustomRoles)
        {
            let before = DefinedRoles { roles: &roles.before, custom_roles: former_definitions };
            let after = DefinedRoles { roles: &roles.after, custom_roles: project.of(ListingKind::CustomRoles) };
            let adds_privileges = role::gained_privileges(before, after);
            // A privileged role stays a gain even if an old custom role gave as much, since it would outlast that one.
            let is_privileged = |role: &Role| {
                self.context.settings.policy.any_privileged(access::inherited(project, [role]).iter().chain([role]))
            };
            gained.retain(|role| adds_privileges.contains(role) || is_privileged(role));
        }
        gained
    }

    fn location_of(&self, reach: &Reach) -> Location {
        let projects = reach.projects.iter().filter_map(|index| self.snapshot.projects.get(*index));
        let names: Vec<Named> = projects.map(|project| project.scope.clone()).collect();
        Location::in_organization(&self.snapshot.org.scope, names)
    }

    /// Joining or leaving a team gives or takes all of the team's roles.
    fn impact_of_team(&self, change: &Change, principal: Principal, team: &TeamId) -> Option<Impact> {
        let teams = if change.removes_access() { &self.former_teams } else { &self.teams };
        let reach = teams.get(team.as_str()).cloned().unwrap_or_default();
        // With the source `teams` off, nothing is known about a team, so joining one means nothing.
        if !self.snapshot.org.is_read_or_failing(ListingKind::OrgTeams) && reach.projects.is_empty() {
            return None;
        }

        let location = self.location_of(&reach);
        if change.removes_access() {
            return Some(Impact { location, principal, roles: RoleChange::new(reach.roles, Roles::new()), gain: None });
        }
        let roles = RoleChange::new(Roles::new(), reach.roles.clone());
        Some(Impact { location, principal, roles, gain: Some(Gain::of(reach.roles)) })
    }

    fn impact_in_org(&self, change: &Change, principal: Principal, roles: RoleChange, gained: Option<Roles>) -> Impact {
        let mut reach = Reach::default();
        let mut paths = Vec::new();
        let is_role_change = change.is(EventType::RolesChanged);

        // Joining and leaving a team are events of their own. But when a membership itself starts or ends, as when an
        // invitation is accepted, so does the access through the teams that it had all along.
        if !is_role_change && let Some(member) = change.entry() {
            for id in &member.teams {
                let Some(team) = self.teams.get(id.as_str()) else { continue };
                reach.projects.extend(&team.projects);
                let was_in_team = change.before.as_ref().is_some_and(|before| before.teams.contains(id));
                if gained.is_some() && was_in_team {
                    reach.roles.extend(team.roles.iter().cloned());
                    paths.push(access::via_team(&self.snapshot.org, id));
                }
            }
        }

        // A new secret opens whatever the account holds in any project.
        if change.is(EventType::CredentialChanged) {
            for (index, project) in self.snapshot.projects.iter().enumerate() {
                for account in project.entries_of(ListingKind::ProjectServiceAccounts) {
                    if account.id == principal.id {
                        reach.add(index, &account.roles);
                    }
                }
            }
        }

        let concerned_roles = if is_role_change { &roles.added | &roles.removed } else { &roles.before | &roles.after };
        if !concerned_roles.iter().all(Role::stays_out_of_projects) {
            reach.projects.extend(0..self.snapshot.projects.len());
        }
        let gain = gained.map(|gained| Gain { roles: &gained | &reach.roles, paths });
        Impact { location: self.location_of(&reach), principal, roles, gain }
    }

    /// Whether the change is only about the organization membership that comes with being in a watched project. The
    /// project's own event reports that.
    fn is_reported_by_a_project(&self, change: &Change, impact: &Impact) -> bool {
        let is_plain_membership = role::is_plain_membership(&impact.roles.before)
            && role::is_plain_membership(&impact.roles.after)
            && impact.gain.as_ref().is_none_or(|gain| role::is_plain_membership(&gain.roles));
        if !is_plain_membership || change.is(EventType::CredentialChanged) {
            return false;
        }
        // No project's own listing shows what an invitation gives through a team. The event about joining the team
        // reported that, so what becomes of the invitation must be reported for the team's projects too.
        if follows_up_an_invitation(change) && !impact.location.affected_projects().is_empty() {
            return false;
        }
        if self.project_members.contains(&impact.principal.identity()) {
            return true;
        }

        // The organization's listing shows each member's projects too, so this holds even if the project is slow to read.
        let (scope, kind) = &change.listing;
        let read = self.batch.results.get(scope).and_then(|result| result.reads.get(kind));
        let outcome = read.map(|read| &read.outcome);
        matches!(outcome, Some(ReadOutcome::Listed { assigned, .. }) if assigned.contains(&impact.principal.id))
    }

    fn impact_in_project(&self, change: &Change, project: &ScopeSnapshot, mut impact: Impact) -> Option<Impact> {
        match impact.principal.kind {
            PrincipalKind::Team => impact.principal.name = self.team(&TeamId::new(&impact.principal.id)).name,
            PrincipalKind::DatabaseUser => {
                if let Some(gain) = &mut impact.gain {
                    let inherited = access::inherited(project, &gain.roles);
                    gain.roles.extend(inherited);
                }
            }
            PrincipalKind::ServiceAccount if change.is(EventType::CredentialChanged) => {
                // The organization's listing reports a new secret once, for all projects.
                let mut accounts = self.snapshot.org.entries_of(ListingKind::OrgServiceAccounts);
                if accounts.any(|account| account.id == impact.principal.id) {
                    return None;
                }
            }
            PrincipalKind::User if change.listing.1.is_fallback() => {
                return self.impact_in_flattened_list(change, project, impact);
            }
            PrincipalKind::User | PrincipalKind::ApiKey | PrincipalKind::ServiceAccount => {}
        }
        Some(impact)
    }

    /// The flattened list repeats the project's own list of users, so it reports only the roles that that one lacks.
    fn impact_in_flattened_list(&self, change: &Change, project: &ScopeSnapshot, mut impact: Impact) -> Option<Impact> {
        let name = &impact.principal.name;
        let direct_listing = (project.scope.id.clone(), ListingKind::ProjectUsers);
        let direct_changes = self.changes.iter().filter(|other| other.listing == direct_listing);
        let direct_before =
            direct_changes.filter_map(|other| other.before.as_ref()).find(|user| user.has_id_or_name(name));

        let is_role_change = change.is(EventType::RolesChanged);
        let was_direct = |role: &Role| direct_before.is_some_and(|user| user.roles.contains(role));
        let lost_an_indirect_role = is_role_change && !impact.roles.removed.iter().all(was_direct);
        let lost_only_direct_roles = is_role_change && !lost_an_indirect_role && impact.gain.is_none();
        let has_left = change.after.is_none() && !change.is(EventType::InvitationExpired);
        if direct_before.is_some() && (lost_only_direct_roles || has_left) {
            return None;
        }

        let Some(direct_now) = project.entries_of(ListingKind::ProjectUsers).find(|user| user.has_id_or_name(name))
        else {
            return Some(impact);
        };
        let indirect_gain = impact.gain.map(|gain| &gain.roles - &direct_now.roles);
        impact.gain = indirect_gain.filter(|roles| !roles.is_empty()).map(Gain::of);
        (impact.gain.is_some() || lost_an_indirect_role).then_some(impact)
    }
}

fn project_members(snapshot: &OrgSnapshot, changes: &[Change]) -> HashSet<(PrincipalKind, String)> {
    let mut members = HashSet::new();
    for listing in access::DIRECT {
        let Some(kind) = listing.principal() else { continue };
        let changed = changes.iter().filter(|change| change.listing.1 == listing).filter_map(Change::entry);
        let listed = snapshot.projects.iter().flat_map(|project| project.entries_of(listing));
        members.extend(changed.chain(listed).map(|entry| entry.principal(kind).identity()));
    }
    members
}

fn follows_up_an_invitation(change: &Change) -> bool {
    use EventType::*;
    [InvitationExpiring, InvitationExpired, InvitationRejected, InvitationRevoked, InvitationRenewed]
        .into_iter()
        .any(|kind| change.is(kind))
}

/// Whether a change other than one of roles lets the principal in where they could not get in, for longer, or with a
/// new secret.
fn gives_access(kind: EventType, change: &Change) -> bool {
    use EventType::*;
    let status_before = change.before.as_ref().map(|before| &before.status);
    matches!(kind, MemberAdded | InvitationCreated | InvitationAccepted | CredentialChanged | MemberExtended)
        || kind == InvitationRenewed && status_before.is_some_and(|status| !status.is_live())
        || kind == StatusChanged && status_before.is_some_and(|status| status.is_invitation())
}
