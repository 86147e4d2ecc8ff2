//! The state of a simulated organization.
//!
//! The methods that change it as an administrator would are in `projects`, `membership` and `security`. They address
//! projects and members by name.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use serde_json::{Value, json};

pub type Time = DateTime<Utc>;

/// The value of [`Org::actor`] that stands for a MongoDB employee.
pub const STAFF: &str = "staff";

/// The kinds of thing that can hold a role.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    User,
    /// An API key.
    Key,
    /// A service account.
    Account,
    DatabaseUser,
    Team,
}

/// Whether a member is active, or else what became of their invitation.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Status {
    #[default]
    Active,
    Pending,
    Expired,
    Rejected,
}

/// A member of any [`Kind`]. The fields that do not apply to its kind are ignored.
#[derive(Clone, Debug, Default)]
pub struct Member {
    pub id: String,
    /// The stored status. [`Org::status`] also accounts for an invitation that has expired since.
    pub status: Status,
    /// When the user was invited, and by whom. It is cleared when they accept.
    pub invited: Option<(Time, String)>,
    /// When the invitation, a service account's first secret, or a temporary database user expires.
    pub expires: Option<Time>,
    /// Whether the user was invited through the legacy endpoint, and is therefore missing from the user lists.
    pub legacy: bool,
    pub last_auth: Option<Time>,
    pub org_roles: Vec<String>,
    /// The member's direct roles, by project id.
    pub roles: BTreeMap<String, Vec<String>>,
    /// The ids of the user's teams.
    pub teams: BTreeSet<String>,
    /// When each of a service account's secrets was created. If it is empty, the account has one secret with no date.
    pub secrets: Vec<Time>,
    /// Whether this is a service account that Atlas manages, or a database user that stands for a directory group.
    pub is_special: bool,
    /// The clusters that a database user is limited to. A prefix, as in `stream:eu`, marks a scope of another type.
    pub clusters: Vec<String>,
    pub description: Option<String>,
    /// The IP access list of an API key or service account: each CIDR block, and when it was added.
    pub access_list: BTreeMap<String, Time>,
}

/// What the organization's credential may read.
#[derive(Clone, Debug, PartialEq)]
pub enum Permit {
    OrgOwner,
    OrgReadOnly,
    /// The credential has Project Read Only on the projects with these ids, and no access to the organization.
    Projects(Vec<String>),
}

#[derive(Clone, Debug)]
pub struct Org {
    pub id: String,
    pub name: String,
    /// The projects' names, by id.
    pub projects: BTreeMap<String, String>,
    /// The members, by kind and name.
    pub members: BTreeMap<(Kind, String), Member>,
    /// The activity feed, oldest first. The flags say whether an entry appears on the organization's feed, and whether
    /// it appears on its project's feed.
    pub feed: Vec<(Value, bool, bool)>,
    /// When each project was created, by id.
    pub created: BTreeMap<String, Time>,
    /// The ids of the projects that have moved to another organization.
    pub moved: BTreeSet<String>,
    /// The custom database roles, by project id and name. Each lists the roles that it inherits and its actions, which
    /// are written in capitals.
    pub custom_roles: BTreeMap<(String, String), Vec<String>>,
    /// The entries of the projects' IP access lists, each as a project id and a CIDR block.
    pub networks: BTreeSet<(String, String)>,
    pub settings: Value,
    /// When MongoDB's staff lose their access to a project's one cluster, by project id.
    pub staff_grants: BTreeMap<String, Time>,
    /// Whether a change to a service account's project roles goes on the organization's feed instead of the project's.
    /// It is not known which of the two Atlas uses.
    pub tells_of_accounts_on_org_feed: bool,
    pub permit: Permit,
    /// Who makes the next changes: an email address, a public key, or [`STAFF`].
    pub actor: String,
    /// How far Atlas's clock is ahead of the system clock.
    pub clock: TimeDelta,
    /// A fixed time to use in place of the system clock. `clock` is still added to it.
    pub frozen: Option<Time>,
    number: usize,
    ids_issued: u64,
}

impl Org {
    /// Creates an empty organization. `number` is its index among the stand-in's organizations.
    pub fn new(number: usize, name: &str) -> Self {
        Self {
            id: format!("a{number:023x}"),
            name: name.to_owned(),
            projects: BTreeMap::new(),
            members: BTreeMap::new(),
            feed: Vec::new(),
            created: BTreeMap::new(),
            moved: BTreeSet::new(),
            custom_roles: BTreeMap::new(),
            networks: BTreeSet::new(),
            settings: json!({
                "multiFactorAuthRequired": true,
                "apiAccessListRequired": true,
                "restrictEmployeeAccess": false,
            }),
            staff_grants: BTreeMap::new(),
            tells_of_accounts_on_org_feed: true,
            permit: Permit::OrgOwner,
            actor: "admin@example.com".to_owned(),
            clock: TimeDelta::zero(),
            frozen: None,
            number,
            ids_issued: 0,
        }
    }

    /// Returns the time by Atlas's clock.
    pub fn now(&self) -> Time {
        self.frozen.unwrap_or_else(Utc::now) + self.clock
    }

    /// Returns the time in whole seconds, which is how Atlas records it.
    pub(super) fn timestamp(&self) -> Time {
        self.now().trunc_subsecs(0)
    }

    pub fn new_id(&mut self) -> String {
        self.ids_issued += 1;
        format!("5f{:06x}{:016x}", self.number, self.ids_issued)
    }

    /// Returns the id of the project called `name`, or an empty string if there is none.
    pub fn project_id(&self, name: &str) -> String {
        let project = self.projects.iter().find(|(_, project_name)| *project_name == name);
        project.map(|(id, _)| id.clone()).unwrap_or_default()
    }

    /// Returns a member. If there is none, it is created without a feed entry.
    ///
    /// Every call uses up an id, even if the member exists, so an extra call changes all later ids.
    pub fn member(&mut self, kind: Kind, name: &str) -> &mut Member {
        let id = self.new_id();
        let now = self.timestamp();
        self.members.entry((kind, name.to_owned())).or_insert_with(|| Member {
            id: if kind == Kind::Account { format!("mdb_sa_id_{id}") } else { id },
            last_auth: Some(now),
            org_roles: owned_strings(&["ORG_MEMBER"]),
            ..Member::default()
        })
    }

    pub(super) fn find_member(&self, kind: Kind, name: &str) -> Option<&Member> {
        self.members.get(&(kind, name.to_owned()))
    }

    /// Returns the members of one kind, with their names.
    pub fn all(&self, kind: Kind) -> impl Iterator<Item = (&str, &Member)> {
        self.members
            .iter()
            .filter(move |((member_kind, _), _)| *member_kind == kind)
            .map(|((_, name), member)| (name.as_str(), member))
    }

    /// Returns a member's status at the current time, by which a pending invitation may have expired.
    pub fn status(&self, member: &Member) -> Status {
        if member.status == Status::Pending && member.expires.is_some_and(|expiry| expiry <= self.now()) {
            return Status::Expired;
        }
        member.status
    }

    /// Makes everything so far look a month old, by emptying the feed and backdating the projects.
    pub fn age(&mut self) {
        self.feed.clear();
        for created in self.created.values_mut() {
            *created -= TimeDelta::days(30);
        }
    }
}

pub(super) fn owned_strings(texts: &[&str]) -> Vec<String> {
    texts.iter().map(|text| (*text).to_owned()).collect()
}
