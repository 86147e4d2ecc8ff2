//! Roles within a database, and the actions that custom roles are made of.

use std::collections::BTreeSet;
use std::fmt;

use crate::model::text;

/// In the text of a role, this stands between the collection and the scopes.
const SCOPE_SEPARATOR: &str = " on ";

/// The actions of the built-in role `read`, as Atlas spells them in a custom role.
const READ_ACTIONS: &[&str] = &[
    "CHANGE_STREAM",
    "COLL_STATS",
    "DB_HASH",
    "DB_STATS",
    "FIND",
    "KILL_CURSORS",
    "LIST_COLLECTIONS",
    "LIST_INDEXES",
    "LIST_SEARCH_INDEXES",
];

/// The actions that `readWrite` has in addition to those of `read`.
const WRITE_ACTIONS: &[&str] = &[
    "CONVERT_TO_CAPPED",
    "CREATE_COLLECTION",
    "CREATE_INDEX",
    "CREATE_SEARCH_INDEXES",
    "DROP_COLLECTION",
    "DROP_INDEX",
    "DROP_SEARCH_INDEX",
    "INSERT",
    "REMOVE",
    "RENAME_COLLECTION_SAME_DB",
    "UPDATE",
    "UPDATE_SEARCH_INDEX",
];

/// The actions of `dbAdmin` that neither `read` nor `readWrite` has.
const ADMIN_ACTIONS: &[&str] =
    &["BYPASS_DOCUMENT_VALIDATION", "COLL_MOD", "COMPACT", "DROP_DATABASE", "ENABLE_PROFILER", "RE_INDEX", "VALIDATE"];

/// A built-in role, a custom role or an action, together with where it applies.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DatabaseRole {
    pub name: String,
    /// None for every database. An action on the whole cluster has none either.
    pub database: Option<String>,
    /// None for every collection.
    pub collection: Option<String>,
    /// Empty for every cluster of the project.
    pub scopes: BTreeSet<RoleScope>,
}

/// A cluster or another resource to which a database user is restricted.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RoleScope {
    /// Atlas's type in lower case, such as `stream`. None for a cluster.
    pub kind: Option<String>,
    pub name: String,
}

impl DatabaseRole {
    /// A role on every cluster. Atlas writes an empty name for "every database" and for "every collection".
    pub fn new(name: &str, database: Option<&str>, collection: Option<&str>) -> Self {
        let unless_empty = |name: Option<&str>| name.filter(|name| !name.is_empty()).map(str::to_owned);
        Self {
            name: name.to_owned(),
            database: unless_empty(database),
            collection: unless_empty(collection),
            scopes: BTreeSet::new(),
        }
    }

    /// Reads `name@database.collection`, taking everything after the dot for the collection.
    pub(super) fn parse_unscoped(text: &str) -> Option<Self> {
        let (name, place) = text.split_once('@')?;
        let (database, collection) = place.split_once('.').unwrap_or((place, ""));
        Some(Self::new(name, Some(database), Some(collection)))
    }

    /// Reads `name@database.collection on scopes`, taking whatever follows the last " on " for the scopes.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let Some((role, scopes)) = split_off_scopes(text) else { return Self::parse_unscoped(text) };
        let scopes = scopes.split(',').map(RoleScope::parse).collect();
        Some(Self { scopes, ..Self::parse_unscoped(role)? })
    }

    /// Whether this is one of a custom role's actions, which Atlas spells in upper case.
    pub fn is_action(&self) -> bool {
        self.name.chars().all(|letter| letter.is_ascii_uppercase() || letter == '_')
    }

    /// Whether the roles in `held` together allow everything that this one does, on each of its clusters.
    pub fn is_covered_by<'a>(&self, held: impl IntoIterator<Item = &'a Self>) -> bool {
        let stronger: Vec<&Self> = held.into_iter().filter(|other| other.includes(self)).collect();
        if stronger.iter().any(|other| other.scopes.is_empty()) {
            return true;
        }
        let is_reached = |scope: &RoleScope| stronger.iter().any(|other| other.scopes.contains(scope));
        !self.scopes.is_empty() && self.scopes.iter().all(is_reached)
    }

    /// Whether this role allows everything that `other` does, on a cluster that both apply to.
    fn includes(&self, other: &Self) -> bool {
        let any_database_name = self.name.strip_suffix("AnyDatabase");
        if any_database_name.is_some() || self.name == "atlasAdmin" {
            // MongoDB leaves its two internal databases out of the roles that apply to any database.
            let is_internal = matches!(other.database.as_deref(), Some("local" | "config"));
            let other_name = other.name.strip_suffix("AnyDatabase").unwrap_or(&other.name);
            return !is_internal && allows_as_much(any_database_name.unwrap_or(&self.name), other_name);
        }

        let spans_database = self.database.is_none() || self.database == other.database;
        let spans_collection = self.collection.is_none() || self.collection == other.collection;
        spans_database && spans_collection && allows_as_much(&self.name, &other.name)
    }

    /// The role as part of a sentence, such as "read on sales.orders (cluster eu)".
    pub fn describe(&self) -> String {
        let mut words = self.name.clone();
        if let Some(place) = self.describe_place() {
            words += &format!(" on {place}");
        }
        if !self.scopes.is_empty() {
            words += &format!(" ({})", self.describe_scopes());
        }
        words
    }

    fn describe_place(&self) -> Option<String> {
        match (self.database.as_deref(), self.collection.as_deref()) {
            (None, None) => is_database_action(&self.name).then(|| "every database".to_owned()),
            (None, Some(collection)) => Some(format!("{collection} in every database")),
            // Atlas files custom roles and the roles for a whole cluster under `admin`.
            (Some("admin"), None) if !is_database_action(&self.name) => None,
            (Some(database), None) => Some(database.to_owned()),
            (Some(database), Some(collection)) => Some(format!("{database}.{collection}")),
        }
    }

    fn describe_scopes(&self) -> String {
        let clusters: Vec<&String> =
            self.scopes.iter().filter(|scope| scope.kind.is_none()).map(|scope| &scope.name).collect();
        let mut parts = Vec::new();
        if !clusters.is_empty() {
            let noun = if clusters.len() == 1 { "cluster" } else { "clusters" };
            parts.push(format!("{noun} {}", text::list(clusters, 4)));
        }
        for scope in &self.scopes {
            if let Some(kind) = &scope.kind {
                parts.push(format!("{} {}", kind.replace('_', " "), scope.name));
            }
        }
        parts.join(", ")
    }
}

/// Whether a built-in role or an action allows everything that another does. What is not listed here counts as more.
fn allows_as_much(strong: &str, weak: &str) -> bool {
    let is_read = weak == "read" || READ_ACTIONS.contains(&weak);
    let is_write = weak == "readWrite" || WRITE_ACTIONS.contains(&weak);
    let is_admin = weak == "dbAdmin" || ADMIN_ACTIONS.contains(&weak);
    match strong {
        "read" => is_read,
        "readWrite" => is_read || is_write,
        "dbAdmin" => is_admin,
        "atlasAdmin" => is_read || is_write || is_admin || weak == "clusterMonitor" || weak == strong,
        _ => weak == strong,
    }
}

/// Whether an action is known to apply to databases. Others apply to a whole cluster, and name no database either.
fn is_database_action(name: &str) -> bool {
    [READ_ACTIONS, WRITE_ACTIONS, ADMIN_ACTIONS].iter().any(|actions| actions.contains(&name))
}

/// Splits the text of a role at its last " on ". What follows is the scopes, or else the end of a collection's name.
pub(super) fn split_off_scopes(text: &str) -> Option<(&str, &str)> {
    text.rsplit_once(SCOPE_SEPARATOR)
}

/// The released text, `readWrite@sales.orders on eu,stream:us`. It is stored and sent, so it never changes.
impl fmt::Display for DatabaseRole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.name, self.database.as_deref().unwrap_or_default())?;
        if let Some(collection) = &self.collection {
            write!(f, ".{collection}")?;
        }
        if self.scopes.is_empty() {
            return Ok(());
        }
        let mut scopes: Vec<String> = self.scopes.iter().map(RoleScope::to_string).collect();
        scopes.sort();
        write!(f, "{SCOPE_SEPARATOR}{}", scopes.join(","))
    }
}

impl RoleScope {
    fn parse(text: &str) -> Self {
        match text.split_once(':') {
            Some((kind, name)) => Self { kind: Some(kind.to_owned()), name: name.to_owned() },
            None => Self { kind: None, name: text.to_owned() },
        }
    }
}

impl fmt::Display for RoleScope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.kind {
            Some(kind) => write!(f, "{kind}:{}", self.name),
            None => f.write_str(&self.name),
        }
    }
}
