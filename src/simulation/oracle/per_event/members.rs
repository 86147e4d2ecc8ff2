//! Checks the events about a principal: its memberships, invitations, teams, credentials and remaining access.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::count_entries;
use crate::fake_atlas::{Member, Org};
use crate::simulation::changes::CUSTOM_ROLE;
use crate::simulation::config::Watching;
use crate::simulation::oracle::truth::{self, direct_roles, find_member, status_at};
use crate::simulation::oracle::{CheckResult, Event, Oracle, Time, feed, require};
use crate::simulation::world::Snapshot;

/// Each of these roles includes the other built-in roles of its kind.
const TOP_ROLES: [&str; 3] = ["GROUP_OWNER", "ORG_OWNER", "atlasAdmin@admin"];

impl Oracle {
    /// Checks that someone joined or left a team.
    pub(super) fn check_team_change(&mut self, event: &Event, snapshots: &[Snapshot]) -> CheckResult {
        let item = item_name(event);
        let team = event.text("/data/team/id");

        // Someone who leaves and is invited again is another member with the same address. An event about a team can
        // therefore repeat the previous one, and is not compared with it.
        self.last_reports.retain(|key, _| !key.ends_with(&item));

        let is_in_team = |org: &Org, _| {
            let member = find_member(org, event.principal());
            vec![json!(member.is_some_and(|member| member.teams.contains(team) && !member.legacy))]
        };
        self.check_state_change(event, snapshots, &item, json!(event.is("team.member_added")), is_in_team)
    }

    /// Checks the new status and roles of a member or an invitation.
    pub(super) fn check_membership_change(&mut self, event: &Event, snapshots: &[Snapshot]) -> CheckResult {
        let status = &event.data()["status"]["after"];
        let roles = event.strings("/data/roles/after");
        let reported_state = if status.is_null() { Value::Null } else { json!([status, roles]) };
        let true_states = |org: &Org, time| membership_states(event, org, time);
        self.check_state_change(event, snapshots, &item_name(event), reported_state, true_states)?;

        if roles.is_empty() || is_downgrade(event) {
            require!(event.severity() == "info", "rule 1: less access is reported as a gain");
        }
        Ok(())
    }

    /// Checks that the feed has an entry that can stand for a new secret or password.
    pub(super) fn check_credential_change(&self, event: &Event, snapshots: &[Snapshot]) -> CheckResult {
        let has_happened = if event.principal_kind() == "service_account" {
            // One secret can be reported in several projects, so these events are not counted.
            count_entries(snapshots, "SERVICE_ACCOUNT_SECRET_ADDED") > 0
        } else {
            let updates = count_entries(snapshots, "MONGODB_USER_UPDATED");
            let deletions = count_entries(snapshots, "MONGODB_USER_DELETED");
            self.count_earlier_reports(event) < updates + deletions
        };
        require!(has_happened, "invented: no secret or password was set");
        Ok(())
    }

    pub(super) fn check_extension(&self, event: &Event, snapshots: &[Snapshot]) -> CheckResult {
        let extensions = count_extensions(event.principal(), snapshots);
        require!(self.count_earlier_reports(event) < extensions, "invented: it was not extended");
        Ok(())
    }

    /// Checks that an event's `still_has_access`, if it has one, was true at some time in the current step.
    pub(super) fn check_still_has_access(&self, event: &Event, step_snapshots: &[Snapshot]) -> CheckResult {
        let Some(reported) = event.data()["still_has_access"].as_bool() else {
            return Ok(());
        };
        let is_plausible = step_snapshots.iter().any(|snapshot| {
            self.is_access_undecidable(event, &snapshot.org) || has_access(event, &snapshot.org) == reported
        });
        require!(is_plausible, "rule 2: still_has_access is not {reported}");
        Ok(())
    }

    /// Whether either value of `still_has_access` is acceptable for this state of the organization.
    fn is_access_undecidable(&self, event: &Event, org: &Org) -> bool {
        // The audit reads the list of projects before their members, so it can count a project that is gone.
        if event.project_ids().iter().any(|id| !org.projects.contains_key(id)) {
            return true;
        }

        let principal = event.principal();
        let Some(member) = find_member(org, principal) else {
            return false;
        };
        let reads_legacy_invitations = self.config().can_read_legacy_invitations() && !self.was_demoted();
        let is_hidden_invitation = member.legacy && !reads_legacy_invitations;
        let is_namesake = principal["kind"] != "user" && principal["id"] != member.id;
        is_hidden_invitation || is_namesake
    }

    /// Counts the earlier events that have the same type and principal.
    fn count_earlier_reports(&self, event: &Event) -> usize {
        let same_type = self.events.iter().filter(|earlier| earlier.is(event.event_type()));
        same_type.filter(|earlier| earlier.principal() == event.principal()).count()
    }
}

/// Checks that the feed has an entry for an invitation that the audit cannot list.
pub fn check_unlisted_invitation(event: &Event, snapshots: &[Snapshot]) -> CheckResult {
    let was_invited = feed::entries(snapshots).any(|entry| {
        entry.type_name().starts_with("INVITED")
            && entry.json["targetUsername"] == event.principal_name()
            && entry.project_id() == event.project_id()
    });
    require!(was_invited, "invented: nobody invited them");
    Ok(())
}

/// Names the item whose state an event reports. A principal's direct membership, each of its teams and its row in the
/// flattened list are separate items.
fn item_name(event: &Event) -> String {
    let data = event.data();
    let principal = event.principal();
    let identifier = if principal["kind"] == "team" { &principal["id"] } else { &principal["name"] };
    format!("{} {identifier}{}{}", principal["kind"], data["team"]["id"], data["via"])
}

/// Returns the values that correctly describe the membership that an event is about: `[status, roles]` while it is
/// listed, and null if it can be reported as gone. Both can apply at once.
fn membership_states(event: &Event, org: &Org, time: Time) -> Vec<Value> {
    let principal = event.principal();
    let Some(member) = find_member(org, principal) else {
        return vec![Value::Null];
    };
    let status = status_at(member, time);
    let roles = listed_roles(event, org, member);

    // A legacy invitation is listed only while it is pending, and only among a project's own invitations.
    let is_unlisted_invitation =
        member.legacy && (status != "pending" || event.project_id().is_none() || event.is_from_flattened_list());

    // The member that the event is about is gone if the name belongs to a new id, or to a new invitation.
    let has_new_id = principal["id"] != member.id && principal["kind"] != "database_user";
    let is_invited_again = status != "active" && event.data()["status"]["before"] == "active";

    let mut states = Vec::new();
    if roles.is_none() || is_unlisted_invitation || has_new_id || is_invited_again {
        states.push(Value::Null);
    }
    if let Some(roles) = roles {
        states.push(json!([status, roles]));
    }
    // No event reports the id as a state. It is here so that a new id counts as a change when the actor is checked.
    states.push(json!(member.id));
    states
}

/// Returns a member's roles in the listing that an event is about, or `None` if they are not in that listing.
fn listed_roles(event: &Event, org: &Org, member: &Member) -> Option<BTreeSet<String>> {
    if !event.is_from_flattened_list() {
        return direct_roles(member, event.principal(), event.project_id());
    }
    let paths = org.paths(member, event.project_id().unwrap());
    let roles: BTreeSet<String> = paths.into_iter().map(|(role, _)| role).collect();
    if roles.is_empty() { None } else { Some(roles) }
}

/// Whether a change of roles removes a top role, and adds none that could give more than that role did.
fn is_downgrade(event: &Event) -> bool {
    let loses_top_role = event.strings("/data/roles/removed").iter().any(|role| TOP_ROLES.contains(role));
    let added = event.strings("/data/roles/added");
    let may_gain = added.iter().any(|role| role.starts_with(CUSTOM_ROLE) || role.starts_with("read@"));
    event.is("member.roles_changed") && loses_top_role && !may_gain
}

/// Whether the event's principal has a role in any of the event's projects, by any path.
fn has_access(event: &Event, org: &Org) -> bool {
    let grants = truth::grants(&Watching::everything(""), org, &event.project_ids(), event.at);
    grants.iter().any(|grant| grant.name == event.principal_name() && grant.kind == event.principal_kind())
}

/// Counts how often a database user's expiry moved later. A user that is deleted and created again under its name
/// counts as the same user.
fn count_extensions(principal: &Value, snapshots: &[Snapshot]) -> usize {
    let expiries: Vec<Time> = snapshots
        .iter()
        .filter_map(|snapshot| find_member(&snapshot.org, principal))
        .filter(|user| !user.roles.is_empty())
        .map(|user| user.expires.unwrap_or(Time::MAX_UTC))
        .collect();
    expiries.array_windows().filter(|[before, after]| before < after).count()
}
