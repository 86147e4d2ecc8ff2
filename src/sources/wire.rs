//! What the sources share in reading Atlas's JSON. A field that no source names, such as a phone number, is never read.

use crate::model::{Entry, Listing, Role, Roles, ScopeId, TeamId, Time, text};
use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::marker::PhantomData;

use serde::de::{DeserializeOwned, Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

const MAX_ROWS_IN_A_REPLY: usize = 5000;

/// The error ends the sentence "the reply is unreadable".
pub type Result<T> = std::result::Result<T, String>;

/// What paging needs to know of a reply.
#[derive(Default)]
pub struct Page {
    /// A fingerprint of each row's id.
    pub ids: Vec<u64>,
    pub has_next: bool,
    pub total: Option<f64>,
}

pub trait Row: DeserializeOwned {
    /// The entry. What is kept beside it goes into `listing`.
    fn entry(self, scope: &ScopeId, listing: &mut Listing) -> Entry;
}

/// The rows of one page of a list.
pub fn results<T: DeserializeOwned>(body: &[u8]) -> Result<(Vec<T>, Page)> {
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
    let reply: Reply<T> = parse(body, b'{')?;
    let has_next = items(reply.links).iter().any(|link| link.rel.as_deref() == Some("next"));
    Ok((reply.results.0, Page { ids: Vec::new(), has_next, total: reply.total_count }))
}

pub fn page<T: Row>(body: &[u8], scope: &ScopeId, listing: &mut Listing) -> Result<Page> {
    let (rows, page) = results::<T>(body)?;
    Ok(Page { ids: add(rows, scope, listing)?, ..page })
}

/// For an endpoint that answers with a bare array.
pub fn array<T: Row>(body: &[u8], scope: &ScopeId, listing: &mut Listing) -> Result<Page> {
    Ok(Page { ids: add(parse::<Bounded<T>>(body, b'[')?.0, scope, listing)?, ..Page::default() })
}

fn add<T: Row>(rows: Vec<T>, scope: &ScopeId, listing: &mut Listing) -> Result<Vec<u64>> {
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

/// `opening` is checked first because serde would also fill a struct from an array.
pub fn parse<T: DeserializeOwned>(body: &[u8], opening: u8) -> Result<T> {
    Err(match body.trim_ascii_start().first() {
        None => "it is empty".to_owned(),
        Some(b'<') => "it is HTML, not JSON".to_owned(),
        Some(first) if *first != opening => "it is not the JSON that this endpoint gives".to_owned(),
        Some(_) => match serde_json::from_slice(body) {
            Ok(value) => return Ok(value),
            Err(error) if error.is_eof() => "it is cut off".to_owned(),
            Err(error) => text::clip(&text::one_line(&error.to_string()), 200),
        },
    })
}

/// An array that is refused while it is parsed, before millions of tiny items can fill the memory.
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

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut seq: A) -> std::result::Result<Self, A::Error> {
        for _ in 0..=MAX_ROWS_IN_A_REPLY {
            let Some(item) = seq.next_element()? else { return Ok(self) };
            self.0.extend([item]);
        }
        Err(A::Error::custom(format!("an array has more than {MAX_ROWS_IN_A_REPLY} items")))
    }
}

pub fn items<T, C: Default>(list: Option<Bounded<T, C>>) -> C {
    list.map(|list| list.0).unwrap_or_default()
}

/// A string that is converted while it is parsed, and so is never allocated.
#[derive(Default)]
pub struct Converted<T>(pub T);

impl<'de, T: Default + for<'a> From<&'a str>> Deserialize<'de> for Converted<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_str(Self::default())
    }
}

impl<T: for<'a> From<&'a str>> Visitor<'_> for Converted<T> {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a string")
    }

    fn visit_str<E: Error>(self, text: &str) -> std::result::Result<Self, E> {
        Ok(Self(text.into()))
    }
}

/// A time that Atlas may leave out, set to null or write in a way that we can't read.
#[derive(Clone, Copy, Default)]
pub struct MaybeTime(pub Option<Time>);

impl<'de> Deserialize<'de> for MaybeTime {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        Ok(Option::<Converted<Self>>::deserialize(deserializer)?.unwrap_or_default().0)
    }
}

impl From<&str> for MaybeTime {
    fn from(text: &str) -> Self {
        let time = chrono::DateTime::parse_from_rfc3339(text).ok();
        Self(time.map(|time| time.to_utc()).filter(|time| (0..253_370_764_800).contains(&time.timestamp())))
    }
}

pub fn present(text: Option<String>) -> Option<String> {
    text.filter(|text| !text.is_empty())
}

/// Quick, and good only within one process.
pub fn fingerprint(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// A member's roles in one project. It is shrunk while it is parsed, since an organization can have 125,000.
pub struct Assignment {
    project: [u8; 12],
    roles: u64,
}

impl Assignment {
    pub fn new(project: &str, roles: &[String]) -> Self {
        let roles = roles.iter().map(fingerprint).fold(0, u64::wrapping_add);
        Self { project: hex::FromHex::from_hex(project).unwrap_or_default(), roles }
    }
}

/// Notes in which projects a member of the organization is.
pub fn assign(member: &Entry, assignments: &[Assignment], listing: &mut Listing) {
    let who = fingerprint((&member.id, &member.name, &member.status, &member.invitation));
    listing.projects.push((member.id.clone(), assignments.iter().map(|assignment| assignment.project).collect()));
    for Assignment { project, roles } in assignments {
        // A sum does not depend on the order in which Atlas lists them.
        let sum = listing.assignments.entry(*project).or_default();
        *sum = sum.wrapping_add(fingerprint((who, roles)));
    }
}
