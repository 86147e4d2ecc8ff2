//! Predicts the events about people, teams, API keys, service accounts and database users.

use std::collections::BTreeSet;

use super::actions::{Actions, target_field};
use super::transitions::{self, Transition, TransitionKind, Version};
use super::{EventOutline, ExpiryNotice, Interval, Prediction};
use crate::fake_atlas::{Kind, Org};
use crate::simulation::config::EXPIRY_WARNING;
use crate::simulation::oracle::truth::{self, Membership, MembershipKey, Memberships, is_privileged};
use crate::simulation::oracle::{ProjectIds, Time};
use crate::simulation::world::FeedEntry;

/// The organization roles that give access to every project.
const ORG_WIDE_ROLES: [&str; 3] = ["ORG_OWNER", "ORG_READ_ONLY", "ORG_STREAM_PROCESSING_ADMIN"];

static NO_ROLES: BTreeSet<String> = BTreeSet::new();

/// What happened to one membership between the two polls.
pub struct MembershipChange<'a> {
    pub key: &'a MembershipKey,
    pub before: Version<'a>,
    pub after: Version<'a>,
    /// What the listings show.
    pub transitions: Vec<Transition<'a>>,
    /// What the feed shows.
    pub actions: Actions,
}

/// The access that a transition concerns.
struct Impact {
    projects: ProjectIds,
    /// The roles that decide the severity, or `None` if the transition is no gain.
    gained_roles: Option<Vec<String>>,
}

/// What a team gives its members in the watched projects.
#[derive(Default)]
struct TeamAccess {
    projects: ProjectIds,
    roles: Vec<String>,
}

impl Interval<'_> {
    pub(super) fn predict_members(&self, prediction: &mut Prediction) {
        let watched_throughout = self.before.watched & self.after.watched;
        let before = truth::memberships(self.config, self.before.org, &watched_throughout, self.before.at);
        let after = truth::memberships(self.config, self.after.org, self.after.watched, self.after.at);

        let mut keys: BTreeSet<MembershipKey> = before.keys().chain(after.keys()).cloned().collect();
        keys.extend(self.entries.iter().filter_map(|entry| self.membership_named_by(entry)));

        for key in &keys {
            let change = self.membership_change(key, before.get(key), after.get(key));
            let warning = self.expiry_warning(&change);

            // A first read reports no changes, but it does warn of an expiry.
            let transitions = if self.is_first_read(key.project()) { &[] } else { change.transitions.as_slice() };
            for transition in transitions.iter().chain(&warning) {
                if !self.is_reported_elsewhere(key, transition, &before, &after)
                    && let Some(outline) = self.outline(key, transition)
                {
                    prediction.required.push(outline.by(&change.actor_of(transition)));
                }
            }

            if self.follows_feed_of(key.project()) {
                self.predict_feed_only_changes(&change, prediction);
            }
        }
    }

    /// Returns the membership that a feed entry is about, if it is in the organization or in a watched project.
    pub(super) fn membership_named_by(&self, entry: &FeedEntry) -> Option<MembershipKey> {
        let kinds = [Kind::User, Kind::Key, Kind::Account, Kind::DatabaseUser, Kind::Team];
        let kind = kinds.into_iter().find(|kind| entry.json[target_field(*kind)].is_string())?;
        let name = entry.json[target_field(kind)].as_str()?.to_owned();

        let is_watched = match entry.project_id() {
            Some(project) => self.after.watched.contains(project),
            None => kind != Kind::Team,
        };
        if !is_watched {
            return None;
        }
        Some(MembershipKey { project: entry.project_id().map(str::to_owned), kind, name })
    }

    /// Returns the event for a transition without its actor, or `None` if the transition raises no event.
    pub(super) fn outline(&self, key: &MembershipKey, transition: &Transition) -> Option<EventOutline> {
        let event_type = transition.kind.event_type()?;
        let Impact { projects, gained_roles } = self.impact(key, transition);

        let severity = match gained_roles {
            Some(roles) if roles.iter().any(|role| is_privileged(role, self.after.org, key.project())) => "critical",
            Some(_) => "warning",
            None if transition.kind == TransitionKind::InvitationExpiring => "warning",
            None => "info",
        };
        let subject = format!("{}{}", key.principal_key(), transition.team.unwrap_or_default());
        let mut outline = EventOutline::new(event_type, severity, &subject).in_scope(key.project());

        let lost_roles = roles_of(transition.before) - roles_of(transition.after);
        let loses_org_wide_role = transition.kind == TransitionKind::RolesChanged && has_org_wide_role(&lost_roles);
        if transition.kind.is_removal() || loses_org_wide_role {
            outline.still_has_access = self.still_has_access(key, transition.membership(), &projects);
        }
        Some(outline.affecting(projects))
    }

    fn membership_change<'a>(
        &self,
        key: &'a MembershipKey,
        before: Version<'a>,
        after: Version<'a>,
    ) -> MembershipChange<'a> {
        let mut transitions = transitions::between(key.kind, before, after, self.after.at);
        if key.project.is_some() {
            // A change of teams is reported once, for the organization.
            transitions.retain(|transition| transition.team.is_none());
        }
        MembershipChange { key, before, after, transitions, actions: Actions::on_membership(&self.entries, key) }
    }

    /// Returns a warning for an invitation that expires soon, unless the first poll already had to warn of it.
    fn expiry_warning<'a>(&self, change: &MembershipChange<'a>) -> Option<Transition<'a>> {
        let invitation = change.after?;
        if !expires_soon(invitation, self.after.at) {
            return None;
        }

        if !self.is_first_read(change.key.project())
            && let Some(old) = change.before
            && expires_soon(old, self.before.at)
            && old.member.expires == invitation.member.expires
        {
            return None;
        }
        Some(Transition::in_place(TransitionKind::InvitationExpiring, invitation))
    }

    /// Whether a transition raises no event because another event covers it.
    fn is_reported_elsewhere(
        &self,
        key: &MembershipKey,
        transition: &Transition,
        before: &Memberships,
        after: &Memberships,
    ) -> bool {
        if self.is_repeated_notice(key, transition) {
            return true;
        }

        // A service account's new secret is reported once for the organization, if that can be read.
        if transition.kind == TransitionKind::CredentialChanged {
            return key.kind == Kind::Account && key.project.is_some() && self.config.can_read_organization();
        }

        // The plain membership of the organization that comes with a project is reported only for the project.
        let is_org_membership = key.project.is_none() && transition.team.is_none();
        is_org_membership
            && self.is_plain(key, transition)
            && !self.follows_up_invitation_to_a_team(key, transition)
            && is_in_a_project(key, transition.membership(), before, after)
    }

    /// Whether a transition says what became of an invitation that leads into a project through a team.
    fn follows_up_invitation_to_a_team(&self, key: &MembershipKey, transition: &Transition) -> bool {
        let is_follow_up = matches!(
            transition.kind,
            TransitionKind::InvitationExpiring
                | TransitionKind::InvitationExpired
                | TransitionKind::InvitationRejected
                | TransitionKind::InvitationRevoked
                | TransitionKind::InvitationRenewed
        );
        is_follow_up && !self.impact(key, transition).projects.is_empty()
    }

    fn is_repeated_notice(&self, key: &MembershipKey, transition: &Transition) -> bool {
        let notice = ExpiryNotice {
            event_type: transition.kind.event_type().unwrap_or_default().to_owned(),
            scope: key.project.clone().unwrap_or_default(),
            principal_key: key.principal_key(),
            expires_at: transition.membership().member.expires.unwrap_or_default(),
        };
        self.earlier_notices.contains(&notice)
    }

    /// Whether a transition involves no role beyond `ORG_MEMBER`.
    fn is_plain(&self, key: &MembershipKey, transition: &Transition) -> bool {
        let gained_roles = self.impact(key, transition).gained_roles.unwrap_or_default();
        transition.before.is_none_or(Membership::is_plain)
            && transition.after.is_none_or(Membership::is_plain)
            && gained_roles.iter().all(|role| role == "ORG_MEMBER")
    }

    fn impact(&self, key: &MembershipKey, transition: &Transition) -> Impact {
        if let Some(team) = transition.team {
            return self.impact_of_team(transition, team);
        }
        match key.project() {
            Some(project) if key.kind == Kind::DatabaseUser && transition.kind == TransitionKind::RolesChanged => {
                Impact {
                    projects: [project.to_owned()].into(),
                    gained_roles: self.gained_database_roles(transition, project),
                }
            }
            Some(project) => Impact { projects: [project.to_owned()].into(), gained_roles: gained_roles(transition) },
            None => self.impact_in_organization(transition),
        }
    }

    /// A database role is a gain if it allows something that the old roles did not, with each custom role taken for what
    /// it was made of at the time. A privileged role is a gain unless an old role of the same name covers it.
    fn gained_database_roles(&self, transition: &Transition, project: &str) -> Option<Vec<String>> {
        let old_roles = roles_of(transition.before).iter();
        let old_privileges: Vec<DatabaseRole> =
            old_roles.flat_map(|role| privileges(role, self.before.org, project)).collect();
        let is_covered = |new: &DatabaseRole| old_privileges.iter().any(|old| old.includes(new));

        let mut gained = gained_roles(transition)?;
        gained.retain(|role| {
            is_privileged(role, self.after.org, Some(project))
                || !privileges(role, self.after.org, project).iter().all(is_covered)
        });
        if gained.is_empty() { None } else { Some(gained) }
    }

    fn impact_of_team(&self, transition: &Transition, team: &str) -> Impact {
        if transition.kind.is_removal() {
            let access = self.team_access(self.before.org, team);
            return Impact { projects: access.projects, gained_roles: None };
        }
        let access = self.team_access(self.after.org, team);
        Impact { projects: access.projects, gained_roles: Some(access.roles) }
    }

    fn impact_in_organization(&self, transition: &Transition) -> Impact {
        let member = transition.membership().member;
        let is_role_change = transition.kind == TransitionKind::RolesChanged;
        let mut projects = ProjectIds::new();
        let mut project_roles = Vec::new();

        // A change to the membership itself concerns its teams too. A team that is new has an event of its own, so only
        // the roles of the earlier teams count here.
        if !is_role_change {
            for team in &member.teams {
                let access = self.team_access(self.after.org, team);
                projects.extend(access.projects);
                if transition.before.is_some_and(|old| old.member.teams.contains(team)) {
                    project_roles.extend(access.roles);
                }
            }
        }

        // A new secret gives its holder all of the account's roles.
        if transition.kind == TransitionKind::CredentialChanged {
            for (project, roles) in member.roles.iter().filter(|(project, _)| self.after.watched.contains(*project)) {
                projects.insert(project.clone());
                project_roles.extend(roles.iter().cloned());
            }
        }

        let old_roles = roles_of(transition.before);
        let new_roles = roles_of(transition.after);
        let affected_roles = if is_role_change { old_roles ^ new_roles } else { old_roles | new_roles };
        if has_org_wide_role(&affected_roles) {
            projects = self.after.watched.clone();
        }

        let gained_roles = gained_roles(transition).map(|org_roles| [org_roles, project_roles].concat());
        Impact { projects, gained_roles }
    }

    fn team_access(&self, org: &Org, team_id: &str) -> TeamAccess {
        let mut access = TeamAccess::default();
        let Some((_, team)) = org.all(Kind::Team).find(|(_, team)| team.id == team_id) else {
            return access;
        };
        for (project, roles) in team.roles.iter().filter(|(project, _)| self.after.watched.contains(*project)) {
            access.projects.insert(project.clone());
            access.roles.extend(roles.iter().cloned());
        }
        access
    }

    /// Predicts `still_has_access`. It is `None` if the question does not apply, or if the audit cannot answer it.
    fn still_has_access(&self, key: &MembershipKey, membership: &Membership, projects: &ProjectIds) -> Option<bool> {
        // Teams and database users have no other path than the direct one.
        if matches!(key.kind, Kind::Team | Kind::DatabaseUser) || projects.is_empty() {
            return None;
        }

        // A person is identified by their address, and any other principal by its id.
        let org = self.after.org;
        let same_principal = org.all(key.kind).find(|(name, member)| {
            if key.kind == Kind::User { *name == key.name } else { member.id == membership.member.id }
        });
        let grants = truth::grants(self.config, org, projects, self.after.at);
        if same_principal.is_some_and(|(name, _)| grants.iter().any(|grant| grant.is_held_by(key.kind, name))) {
            return Some(true);
        }

        let is_in_flattened_list = key.kind == Kind::User && !self.config.has_users_only;
        let can_read_every_path = self.config.can_read_organization() || is_in_flattened_list;
        if can_read_every_path { Some(false) } else { None }
    }
}

fn roles_of(version: Version<'_>) -> &BTreeSet<String> {
    version.map_or(&NO_ROLES, |membership| &membership.roles)
}

fn has_org_wide_role(roles: &BTreeSet<String>) -> bool {
    ORG_WIDE_ROLES.iter().any(|role| roles.contains(*role))
}

fn expires_soon(membership: &Membership, now: Time) -> bool {
    membership.status == "pending" && membership.member.expires <= Some(now + EXPIRY_WARNING)
}

/// Whether the principal of a membership had access to a project at the first poll, or is listed in one at the second.
fn is_in_a_project(key: &MembershipKey, membership: &Membership, before: &Memberships, after: &Memberships) -> bool {
    let live_before = before.iter().filter(|(_, old)| old.is_live());
    live_before.chain(after).any(|(other_key, other)| {
        other_key.is_project_membership_of(key) && (key.kind == Kind::User || other.member.id == membership.member.id)
    })
}

/// Returns the membership's own roles that a transition gives, or `None` if it is no gain.
fn gained_roles(transition: &Transition) -> Option<Vec<String>> {
    let old_roles = roles_of(transition.before);
    let new_roles = roles_of(transition.after);

    match transition.kind {
        TransitionKind::RolesChanged => {
            let added = new_roles.difference(old_roles);
            let gained: Vec<String> = added.filter(|role| is_gain(role, old_roles, new_roles)).cloned().collect();
            if gained.is_empty() { None } else { Some(gained) }
        }
        TransitionKind::InvitationRenewed if transition.before.is_some_and(Membership::is_live) => None,
        TransitionKind::Added
        | TransitionKind::Extended
        | TransitionKind::CredentialChanged
        | TransitionKind::Invited
        | TransitionKind::InvitationAccepted
        | TransitionKind::InvitationRenewed => Some(new_roles.iter().cloned().collect()),
        TransitionKind::Removed
        | TransitionKind::InvitationRejected
        | TransitionKind::InvitationExpiring
        | TransitionKind::InvitationExpired
        | TransitionKind::InvitationRevoked
        | TransitionKind::JoinedTeam
        | TransitionKind::LeftTeam
        | TransitionKind::SilentEdit => None,
    }
}

/// Whether an added role gives more than each of the old roles did. It knows only the roles that the histories use.
fn is_gain(added: &str, old_roles: &BTreeSet<String>, new_roles: &BTreeSet<String>) -> bool {
    for old in old_roles {
        let is_covered = match (DatabaseRole::parse(old), DatabaseRole::parse(added)) {
            (Some(old_role), Some(added_role)) => old_role.includes(&added_role),
            // A weaker Atlas role is no gain only if it replaces the stronger one.
            _ => is_weaker_atlas_role(added, old) && !new_roles.contains(old),
        };
        if is_covered {
            return false;
        }
    }
    true
}

fn is_weaker_atlas_role(role: &str, other: &str) -> bool {
    matches!(role, "GROUP_READ_ONLY" | "ORG_MEMBER")
        || other == "ORG_OWNER"
        || (role == "ORG_READ_ONLY" && other == "ORG_STREAM_PROCESSING_ADMIN")
}

/// Returns the parts of a custom role, or else the role itself. The histories have no custom role within another.
fn privileges<'a>(role: &'a str, org: &'a Org, project: &str) -> Vec<DatabaseRole<'a>> {
    let role = DatabaseRole::parse(role).unwrap();
    match org.custom_roles.get(&(project.to_owned(), role.name.to_owned())) {
        Some(parts) => parts.iter().map(|part| DatabaseRole { name: part, clusters: role.clusters }).collect(),
        None => vec![role],
    }
}

/// A role of the form `{name}@{database}`, which may be followed by ` on {clusters}`.
struct DatabaseRole<'a> {
    name: &'a str,
    clusters: Option<&'a str>,
}

impl<'a> DatabaseRole<'a> {
    fn parse(role: &'a str) -> Option<Self> {
        let (name, _) = role.split_once('@')?;
        let clusters = role.split_once(" on ").map(|(_, clusters)| clusters);
        Some(Self { name, clusters })
    }

    fn includes(&self, other: &Self) -> bool {
        let includes_actions =
            self.name == other.name || (self.name == "atlasAdmin" && matches!(other.name, "read" | "FIND@sales"));
        let includes_clusters = self.clusters.is_none() || self.clusters == other.clusters;
        includes_actions && includes_clusters
    }
}
