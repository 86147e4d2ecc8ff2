//! What a benchmark can have happen in the simulated Atlas.

use atlas_audit::fake_atlas::Kind::{Account, DatabaseUser, Key, Team, User};
use atlas_audit::fake_atlas::Org;

const OWNER: &[&str] = &["GROUP_OWNER"];
const READ: &[&str] = &["GROUP_READ_ONLY"];
const PROJECT: &str = "project-3";

/// Each with the type of event that tells of it.
pub type Change = (&'static str, &'static str, fn(&mut Org));

/// What the organization's own listings and feed show. Each needs "furnish" first, and none needs another.
pub const EVERYWHERE: [Change; 14] = [
    ("a new owner", "member.added", |org| org.grant("project-7", User, "user400@example.com", OWNER)),
    ("a promotion", "member.roles_changed", |org| org.grant("project-1", User, "user009@example.com", OWNER)),
    ("a removal", "member.removed", |org| org.grant("project-1", User, "user010@example.com", &[])),
    ("an invitation", "invitation.created", |org| org.invite("project-2", "guest@example.net", READ)),
    ("an organization role", "member.roles_changed", |org| org.grant_org(User, "user020@example.com", &["ORG_OWNER"])),
    ("joining a team", "team.member_added", |org| org.set_team("sre", "user030@example.com", true)),
    ("a team's role", "member.added", |org| org.grant("project-9", Team, "sre", OWNER)),
    ("a new API key", "member.added", |org| org.grant_org(Key, "newkeyab", &["ORG_OWNER"])),
    ("a key made Project Owner", "member.added", |org| org.grant("project-9", Key, "oldkeyab", OWNER)),
    ("a new service account", "member.added", |org| org.grant_org(Account, "new", &["ORG_OWNER"])),
    ("a second secret", "member.credential_changed", |org| org.add_secret("terraform")),
    ("MFA switched off", "setting.changed", |org| org.set_setting("multiFactorAuthRequired", false)),
    ("a role mapping", "setting.changed", |org| org.log("ROLE_MAPPING_CREATED", None, None)),
    ("a new project", "project.added", |org| drop(org.add_project("new"))),
];

/// What only the feed of the project "project-3" shows.
pub const IN_A_PROJECT: [Change; 8] = [
    ("an account made Project Owner", "member.added", |org| org.grant(PROJECT, Account, "reports", OWNER)),
    ("a peering", "setting.changed", |org| org.log("PEER_CREATED", Some(&org.project_id(PROJECT)), None)),
    ("an account's role", "member.roles_changed", |org| org.grant(PROJECT, Account, "backups", OWNER)),
    ("a database user", "member.added", |org| org.grant(PROJECT, DatabaseUser, "new", &["atlasAdmin"])),
    ("a new password", "member.credential_changed", |org| org.update_database_user(PROJECT, "app", |_| {})),
    ("a widened custom role", "role.changed", |org| org.set_custom_role(PROJECT, "reporting", &["atlasAdmin"])),
    ("an open network", "network.added", |org| org.set_network(PROJECT, "0.0.0.0/0", true)),
    ("a rename", "project.renamed", |org| org.rename_project(PROJECT, "renamed")),
];

fn person(number: usize) -> String {
    format!("user{number:03}@example.com")
}

/// False if there is no such change.
pub fn make(org: &mut Org, name: &str) -> bool {
    match name {
        "furnish" => {
            // The slower of the two possibilities.
            org.tells_of_accounts_on_org_feed = false;
            org.grant("project-0", Team, "sre", OWNER);
            org.grant("project-0", Key, "oldkeyab", READ);
            ["terraform", "backups"].iter().for_each(|name| org.grant(PROJECT, Account, name, READ));
            org.grant_org(Account, "reports", &["ORG_MEMBER"]);
            org.set_custom_role(PROJECT, "reporting", &["FIND@sales"]);
            org.grant(PROJECT, DatabaseUser, "app", &["reporting"]);
            org.age();
        }
        "a hundred keys" => {
            (0..100).for_each(|n| org.grant(&format!("project-{n}"), Key, &format!("key{n:05}"), READ));
            org.age();
        }
        "change all" => {
            let seats = org.members.values_mut().flat_map(|member| member.roles.values_mut());
            seats.for_each(|roles| roles.push("GROUP_BACKUP_MANAGER".into()));
        }
        "replace ten projects" => {
            let old = Vec::from_iter(org.projects.values().filter(|name| name.starts_with("preview")).cloned());
            old.iter().for_each(|name| org.delete_project(name));
            for _ in 0..10 {
                let name = format!("preview-{}", org.new_id());
                org.add_project(&name);
                org.grant(&name, User, &person(0), OWNER);
            }
            org.feed.drain(..org.feed.len().saturating_sub(60));
        }
        // Each has half of the projects.
        "two teams" => {
            (0..250).for_each(|n| org.grant(&format!("project-{n}"), Team, ["red", "blue"][n % 2], READ));
            (0..500).for_each(|n| org.set_team("red", &person(n), true));
            org.age();
        }
        "swap teams" => {
            let red = org.member(Team, "red").id.clone();
            let is_red = org.member(User, &person(0)).teams.contains(&red);
            for (n, team, is_in) in (0..500).flat_map(|n| [(n, "red", !is_red), (n, "blue", is_red)]) {
                org.set_team(team, &person(n), is_in);
            }
        }
        "owners and teams" => {
            (0..10).for_each(|n| org.grant_org(User, &person(n), &["ORG_OWNER"]));
            (0..365).for_each(|n| {
                org.grant(
                    &format!("project-{}", n % 250),
                    Team,
                    &format!("team-{}", (n + n / 250) % 10),
                    [OWNER, READ, READ][n % 3],
                )
            });
            (0..500).for_each(|n| org.set_team(&format!("team-{}", n % 10), &person(n), true));
            org.age();
        }
        _ => return EVERYWHERE.iter().chain(&IN_A_PROJECT).find(|it| it.0 == name).map(|it| it.2(org)).is_some(),
    }
    true
}
