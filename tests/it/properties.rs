//! Runs seeded random histories through the binary, and compares its events and answers with the simulator's state.

use std::collections::{BTreeMap, BTreeSet};

use atlas_audit::fake_atlas::Status;

use crate::harness::*;

const DEFAULT_SEED_COUNT: u64 = 8;

/// The roles and status of each principal that a project lists directly. The key is the project's id, the principal's
/// kind and the principal's name.
pub type Direct = BTreeMap<[String; 3], (BTreeSet<String>, String)>;

/// Returns the active and pending direct members of every project in the simulator.
pub fn direct(org: &Org) -> Direct {
    let mut members = Direct::new();
    for ((kind, name), member) in &org.members {
        let status = match org.status(member) {
            Status::Active => "active",
            Status::Pending => "pending",
            Status::Expired | Status::Rejected => continue,
        };
        let (kind, role_suffix) = match kind {
            User => ("user", ""),
            Key => ("api_key", ""),
            Account => ("service_account", ""),
            DatabaseUser => ("database_user", "@admin"),
            Team => ("team", ""),
        };

        for (project, roles) in &member.roles {
            let roles = roles.iter().map(|role| format!("{role}{role_suffix}")).collect();
            members.insert([project.clone(), kind.to_owned(), name.clone()], (roles, status.to_owned()));
        }
    }
    members
}

/// Returns the strings of a JSON array, or nothing if the value is no array.
fn string_set(list: &Value) -> BTreeSet<String> {
    let Some(items) = list.as_array() else {
        return BTreeSet::new();
    };
    items.iter().filter_map(Value::as_str).map(str::to_owned).collect()
}

/// Returns the key in [`Direct`] for a JSON object that has a `principal`.
fn member_key(project: &str, member: &Value) -> [String; 3] {
    [project, text(member, "/principal/kind"), text(member, "/principal/name")].map(str::to_owned)
}

/// Applies an event to `members`, as a consumer would that keeps its own copy of the projects' members.
pub fn replay(members: &mut Direct, event: &Value) {
    let data = &event["data"];
    let project = text(data, "/project/id");

    match text(event, "/type") {
        "project.removed" => members.retain(|[project_id, ..], _| project_id != project),
        "project.added" => {
            for member in data["members"].as_array().unwrap() {
                let roles = string_set(&member["roles"]);
                let status = text(member, "/status").to_owned();
                members.insert(member_key(project, member), (roles, status));
            }
        }
        _ => replay_member_change(members, project, data),
    }
}

fn replay_member_change(members: &mut Direct, project: &str, data: &Value) {
    if project.is_empty() || data["status"].is_null() {
        return;
    }

    let key = member_key(project, data);
    let status = text(data, "/status/after");
    if ["active", "pending"].contains(&status) {
        members.insert(key, (string_set(&data["roles"]["after"]), status.to_owned()));
    } else {
        members.remove(&key);
    }
}

/// An organization role or a team that an active member has.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct OrgGrant {
    /// The member's kind and name, such as "User ada@example.com".
    principal: String,
    role_or_team: String,
}

/// Returns the teams and organization roles of all active members, except the plain membership that everyone has.
fn org_grants(org: &Org) -> BTreeSet<OrgGrant> {
    let mut grants = BTreeSet::new();
    for ((kind, name), member) in &org.members {
        if member.legacy || org.status(member) != Status::Active {
            continue;
        }
        for role_or_team in member.org_roles.iter().chain(&member.teams) {
            if role_or_team != "ORG_MEMBER" {
                grants.insert(OrgGrant { principal: format!("{kind:?} {name}"), role_or_team: role_or_team.clone() });
            }
        }
    }
    grants
}

/// Returns whether the event is about the grant's principal, and either names the grant or reports that the principal
/// accepted an invitation.
fn reports_grant(event: &Value, grant: &OrgGrant) -> bool {
    let principal = &event["data"]["principal"];
    if !principal.is_object() || !grant.principal.ends_with(text(principal, "/name")) {
        return false;
    }
    event["data"].to_string().contains(&grant.role_or_team) || event["type"] == "invitation.accepted"
}

fn check_random_history(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let bed = TestBed::watching(Org::sized(0, 3, 3), "");
    let mut replayed = bed.atlas.edit(|org| direct(org));
    let mut past_access = Vec::new();

    for step in 0..15 {
        let context = format!("seed {seed}, step {step}");
        let grants_before = bed.atlas.edit(|org| org_grants(org));
        let events = bed.poll_after(|org| {
            for _ in 0..rng.u8(1..6) {
                org.change_at_random(&mut rng);
            }
        });

        for event in &events {
            replay(&mut replayed, event);
        }
        assert_eq!(replayed, bed.atlas.edit(|org| direct(org)), "{context}: {events:#?}");

        let grants_after = bed.atlas.edit(|org| org_grants(org));
        for grant in grants_after.difference(&grants_before) {
            let is_reported = events.iter().any(|event| reports_grant(event, grant));
            assert!(is_reported, "{context}: {} silently gained {}", grant.principal, grant.role_or_team);
        }

        past_access.push((mark_time(), bed.atlas.edit(|org| org.access())));

        if step % 5 == 4 {
            // A poll without a change may still report a transient team membership, because that is reported only once
            // a later snapshot has ruled out a move between teams.
            let events = bed.poll();
            assert!(types(&events).iter().all(|kind| *kind == "access.transient"), "{context}");
        }
    }

    for (time, expected) in past_access {
        let rows = bed.rows(&format!("access --at {time}"));
        assert_eq!(as_access(&rows), expected, "seed {seed} at {time}");
    }
    bed.run("verify").exits(0);
}

/// ATLAS_AUDIT_SEEDS sets the number of histories.
#[test]
fn events_replay_to_the_current_state_and_past_access_matches_atlas() {
    let seed_count = match std::env::var("ATLAS_AUDIT_SEEDS") {
        Ok(count) => count.parse().unwrap(),
        Err(_) => DEFAULT_SEED_COUNT,
    };
    for seed in 0..seed_count {
        check_random_history(seed);
    }
}
