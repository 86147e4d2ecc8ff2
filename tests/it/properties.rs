//! Seeded random histories, through the binary. The simulator's own record is the oracle.

use std::collections::{BTreeMap, BTreeSet};

use crate::harness::*;

/// The roles and status of each principal that a project lists directly, by project, kind and name.
pub type Direct = BTreeMap<[String; 3], (BTreeSet<String>, String)>;

pub fn direct(org: &Org) -> Direct {
    let mut state = Direct::new();
    for ((kind, name), member) in &org.members {
        let (kind, suffix) = match kind {
            User => ("user", ""),
            Key => ("api_key", ""),
            Account => ("service_account", ""),
            DatabaseUser => ("database_user", "@admin"),
            Team => ("team", ""),
        };
        let status = format!("{:?}", org.status(member)).to_lowercase();
        for (project, roles) in member.roles.iter().filter(|_| ["active", "pending"].contains(&status.as_str())) {
            let roles = roles.iter().map(|role| format!("{role}{suffix}")).collect();
            state.insert([project.clone(), kind.to_owned(), name.clone()], (roles, status.clone()));
        }
    }
    state
}

fn strings(list: &Value) -> BTreeSet<String> {
    list.as_array().into_iter().flatten().filter_map(|item| Some(item.as_str()?.to_owned())).collect()
}

/// What a consumer would do with an event.
pub fn replay(state: &mut Direct, event: &Value) {
    let project = text(event, "/data/project/id");
    let key = |who: &Value| [project, text(who, "/principal/kind"), text(who, "/principal/name")].map(str::to_owned);
    let (data, status) = (&event["data"], text(event, "/data/status/after"));
    match text(event, "/type") {
        "project.removed" => state.retain(|[id, ..], _| id != project),
        "project.added" => {
            let members = data["members"].as_array().unwrap().iter();
            state.extend(
                members.map(|member| (key(member), (strings(&member["roles"]), text(member, "/status").to_owned()))),
            );
        }
        _ if project.is_empty() || data["status"].is_null() => {}
        _ if ["active", "pending"].contains(&status) => {
            drop(state.insert(key(data), (strings(&data["roles"]["after"]), status.to_owned())))
        }
        _ => drop(state.remove(&key(data))),
    }
}

/// Each member's organization roles and teams.
fn standing(org: &Org) -> BTreeSet<(String, String)> {
    let live =
        org.members.iter().filter(|(_, member)| !member.legacy && format!("{:?}", org.status(member)) == "Active");
    let held = live.flat_map(|((kind, name), m)| {
        m.org_roles.iter().chain(&m.teams).map(move |held| (format!("{kind:?} {name}"), held.clone()))
    });
    held.filter(|(_, held)| held != "ORG_MEMBER").collect()
}

fn random_history(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let bed = TestBed::watching(Org::sized(0, 3, 3), "");
    let (mut state, mut past) = (bed.atlas.edit(|org| direct(org)), Vec::new());
    for step in 0..15 {
        let before = bed.atlas.edit(|org| standing(org));
        let events = bed.poll_after(|org| (0..rng.u8(1..6)).for_each(|_| org.change_at_random(&mut rng)));
        events.iter().for_each(|event| replay(&mut state, event));
        assert_eq!(state, bed.atlas.edit(|org| direct(org)), "seed {seed}, step {step}: {events:#?}");
        for (who, held) in bed.atlas.edit(|org| standing(org)).difference(&before) {
            let is_about = |event: &&Value| {
                who.ends_with(text(event, "/data/principal/name")) && event["data"]["principal"].is_object()
            };
            let tells =
                |event: &Value| event["data"].to_string().contains(held) || event["type"] == "invitation.accepted";
            assert!(
                events.iter().filter(is_about).any(tells),
                "seed {seed}, step {step}: {who} silently gained {held}"
            );
        }
        past.push((mark_time(), bed.atlas.edit(|org| org.access())));
        if step % 5 == 4 {
            // A visit to a team is told only once a later snapshot has ruled out a move between teams.
            assert!(types(&bed.poll()).iter().all(|kind| *kind == "access.transient"), "seed {seed}, step {step}");
        }
    }
    for (at, truth) in past {
        assert_eq!(as_access(&bed.rows(&format!("access --at {at}"))), truth, "seed {seed} at {at}");
    }
    bed.run("verify").exits(0);
}

/// ATLAS_AUDIT_SEEDS asks for more than the usual few.
#[test]
fn events_replay_to_the_last_snapshot_and_the_past_is_what_atlas_held() {
    (0..std::env::var("ATLAS_AUDIT_SEEDS").map_or(8, |count| count.parse().unwrap())).for_each(random_history);
}
