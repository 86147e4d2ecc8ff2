//! What the tests share: a simulated Atlas, a webhook receiver and a folder, and ways to run the binary against them.

mod bed;
mod files;
mod http;
mod process;
mod values;
mod waiting;

pub use atlas_audit::fake_atlas::Kind::{Account, DatabaseUser, Key, Team, User};
pub use atlas_audit::fake_atlas::{Answer, Atlas, Org, Permit, Receiver};
pub use chrono::TimeDelta;
pub use serde_json::{Value, json};

pub use self::bed::TestBed;
pub use self::files::*;
pub use self::http::*;
pub use self::process::*;
pub use self::values::*;
pub use self::waiting::*;

pub const BINARY: &str = env!("CARGO_BIN_EXE_atlas-audit");
/// The signing secret of the webhook "main".
pub const SECRET: &str = "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";

pub const OWNER: &[&str] = &["GROUP_OWNER"];
pub const READ: &[&str] = &["GROUP_READ_ONLY"];

/// The organization setting that switches off every source but the users of projects.
pub const USERS_ONLY: &str = "sources = [\"project_users\"]";
pub const ROSTER: &str = "[roster]\nfile = \"people.csv\"";

/// An empty list with a known item type, for `assert_eq!`.
pub const NONE: [&str; 0] = [];

pub const ADA: &str = "ada@example.com";
pub const BOB: &str = "bob@example.com";
/// Eve has no access in [`acme`], and her address is in another domain.
pub const EVE: &str = "eve@example.net";

/// The path of the first organization's list of users.
pub const ORG_USERS: &str = "/orgs/a00000000000000000000000/users";

/// Returns an organization in which Ada owns the projects prod and dev, and Bob can read prod.
pub fn acme() -> Org {
    let mut org = Org::new(0, "Acme");
    for project in ["prod", "dev"] {
        org.add_project(project);
        org.grant(project, User, ADA, OWNER);
    }
    org.grant("prod", User, BOB, READ);
    org.age();
    org
}

/// Gives a user a new address. The user keeps their id, and the feed gets no entry.
pub fn change_address(org: &mut Org, old: &str, new: &str) {
    let member = org.members.remove(&(User, old.to_owned())).unwrap();
    org.members.insert((User, new.to_owned()), member);
}
