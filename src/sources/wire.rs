//! What the sources share in reading Atlas's JSON. A field that no source names, such as a phone number, is never read.

use std::collections::BTreeSet;
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::marker::PhantomData;
use std::ops::Range;

use chrono::DateTime;
use hex::FromHex;
use serde::de::{DeserializeOwned, Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::model::{Entry, Listing, Role, Roles, ScopeId, TeamId, Time, text};

const MAX_ARRAY_ITEMS: usize = 5000;
/// The Unix times from 1970 to the end of the year 9998. A time outside them is treated as unreadable.
const VALID_TIMESTAMPS: Range<i64> = 0..253_370_764_800;

/// An error gives the reason that follows the words "the reply is unreadable".
pub type Result<T> = std::result::Result<T, String>;

/// What paging needs to know of a reply.
#[derive(Default)]
pub struct Page {
    /// A fingerprint of each row's id.
    pub ids: Vec<u64>,
    pub has_next: bool,
    /// The number of rows on all pages together, if Atlas gives it.
    pub total: Option<f64>,
}

/// One row of a listing, as Atlas sends it.
pub trait Row: DeserializeOwned {
    /// Converts the row to an entry. Facts that are kept outside the entry, such as sign-ins, are added to `listing`.
    fn entry(self, scope: &ScopeId, listing: &mut Listing) -> Entry;
}

/// The object in which Atlas wraps one page of a list.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", bound = "T: DeserializeOwned")]
struct Reply<T> {
    results: Bounded<T>,
    links: Option<Bounded<Link>>,
    total_count: Option<f64>,
}

#[derive(Deserialize)]
struct Link {
    rel: Option<String>,
}

/// Parses one page of a list into its rows. The caller fills in `Page::ids`.
pub fn results<T: DeserializeOwned>(body: &[u8]) -> Result<(Vec<T>, Page)> {
    let reply: Reply<T> = parse(body, b'{')?;
    let has_next = items(reply.links).iter().any(|link| link.rel.as_deref() == Some("next"));
    let page = Page { ids: Vec::new(), has_next, total: reply.total_count };
    Ok((reply.results.0, page))
}

/// Parses one page of a list, and adds its entries to `listing`.
pub fn page<T: Row>(body: &[u8], scope: &ScopeId, listing: &mut Listing) -> Result<Page> {
    let (rows, page) = results::<T>(body)?;
    let ids = add_entries(rows, scope, listing)?;
    Ok(Page { ids, ..page })
}

/// Does the same as `page` for an endpoint that answers with a bare array.
pub fn array<T: Row>(body: &[u8], scope: &ScopeId, listing: &mut Listing) -> Result<Page> {
    let rows: Bounded<T> = parse(body, b'[')?;
    let ids = add_entries(rows.0, scope, listing)?;
    Ok(Page { ids, ..Page::default() })
}

/// Adds an entry for each row to `listing`, and returns the fingerprints of their ids.
fn add_entries<T: Row>(rows: Vec<T>, scope: &ScopeId, listing: &mut Listing) -> Result<Vec<u64>> {
    let mut ids = Vec::with_capacity(rows.len());
    listing.entries.reserve_exact(rows.len());
    for row in rows {
        let entry = row.entry(scope, listing);
        if entry.id.is_empty() || entry.name.is_empty() {
            return Err("an entry has no id or name".to_owned());
        }
        ids.push(fingerprint(&entry.id));
        listing.entries.push(entry);
    }
    Ok(ids)
}

/// Parses a reply that must start with `opening_bracket`. The bracket is checked first, because serde would also fill a
/// struct from an array.
pub fn parse<T: DeserializeOwned>(body: &[u8], opening_bracket: u8) -> Result<T> {
    let Some(&first_byte) = body.trim_ascii_start().first() else { return Err("it is empty".to_owned()) };
    if first_byte == b'<' {
        return Err("it is HTML, not JSON".to_owned());
    }
    if first_byte != opening_bracket {
        return Err("it is not the JSON that this endpoint gives".to_owned());
    }
    serde_json::from_slice(body).map_err(describe_json_error)
}

fn describe_json_error(error: serde_json::Error) -> String {
    if error.is_eof() {
        return "it is cut off".to_owned();
    }
    text::clip(&text::one_line(&error.to_string()), 200)
}

/// An array of `T`, collected into `C`. Parsing fails beyond `MAX_ARRAY_ITEMS`, before millions of tiny items can fill
/// the memory. The type is its own serde visitor.
pub struct Bounded<T, C = Vec<T>>(pub C, PhantomData<T>);

pub type RoleNames = Bounded<Role, Roles>;
pub type TeamIds = Bounded<TeamId, BTreeSet<TeamId>>;

impl<'de, T: Deserialize<'de>, C: Default + Extend<T>> Deserialize<'de> for Bounded<T, C> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_seq(Self(C::default(), PhantomData))
    }
}

impl<'de, T: Deserialize<'de>, C: Extend<T>> Visitor<'de> for Bounded<T, C> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut seq: A) -> std::result::Result<Self, A::Error> {
        for _ in 0..=MAX_ARRAY_ITEMS {
            let Some(item) = seq.next_element()? else { return Ok(self) };
            self.0.extend([item]);
        }
        Err(A::Error::custom(format!("an array has more than {MAX_ARRAY_ITEMS} items")))
    }
}

/// Returns the items of an array. One that is absent or null has none.
pub fn items<T, C: Default>(list: Option<Bounded<T, C>>) -> C {
    list.map(|list| list.0).unwrap_or_default()
}

/// A string that is converted while it is parsed, and so is never allocated. The type is its own serde visitor.
#[derive(Default)]
pub struct Converted<T>(pub T);

impl<'de, T: Default + for<'a> From<&'a str>> Deserialize<'de> for Converted<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_str(Self::default())
    }
}

impl<T: for<'a> From<&'a str>> Visitor<'_> for Converted<T> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a string")
    }

    fn visit_str<E: Error>(self, text: &str) -> std::result::Result<Self, E> {
        Ok(Self(text.into()))
    }
}

/// A time that Atlas may leave out, set to null or write in an unknown format. None of these fails the listing.
#[derive(Clone, Copy, Default)]
pub struct MaybeTime(pub Option<Time>);

impl<'de> Deserialize<'de> for MaybeTime {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        let converted = Option::<Converted<Self>>::deserialize(deserializer)?;
        Ok(converted.unwrap_or_default().0)
    }
}

impl From<&str> for MaybeTime {
    fn from(text: &str) -> Self {
        match DateTime::parse_from_rfc3339(text) {
            Ok(time) if VALID_TIMESTAMPS.contains(&time.timestamp()) => Self(Some(time.to_utc())),
            _ => Self(None),
        }
    }
}

/// Treats an empty string as absent.
pub fn present(text: Option<String>) -> Option<String> {
    text.filter(|text| !text.is_empty())
}

/// Returns a fast hash. It can be compared only within one process, so it must not be stored.
pub fn fingerprint(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// A member's roles in one project. It is reduced to a fixed size while it is parsed, because an organization can have
/// 125,000 of these.
pub struct Assignment {
    /// The bytes of the project's id, or zeros if the id is not valid.
    project: [u8; 12],
    /// The sum of the roles' fingerprints, which does not depend on their order.
    roles: u64,
}

impl Assignment {
    pub fn new(project_id: &str, roles: &[String]) -> Self {
        let project = <[u8; 12]>::from_hex(project_id).unwrap_or_default();
        let roles = roles.iter().map(fingerprint).fold(0, u64::wrapping_add);
        Self { project, roles }
    }
}

/// Records the projects that a member of the organization is in, and adds the member to each project's fingerprint.
pub fn record_assignments(member: &Entry, assignments: &[Assignment], listing: &mut Listing) {
    let projects = assignments.iter().map(|assignment| assignment.project).collect();
    listing.projects.push((member.id.clone(), projects));

    let member_fingerprint = fingerprint((&member.id, &member.name, &member.status, &member.invitation));
    for Assignment { project, roles } in assignments {
        // A sum does not depend on the order in which Atlas lists the members.
        let sum = listing.assignments.entry(*project).or_default();
        *sum = sum.wrapping_add(fingerprint((member_fingerprint, roles)));
    }
}
