//! Who works here, as far as a verdict needs to know.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::{Time, digest};

/// What the roster says of one address. Where two rows share one, as after a rehiring, the later in this order counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, serde::Serialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Employment {
    Absent,
    Disabled,
    /// They are in the file, and it was not understood to say that they are active, nor that they have left.
    Unknown,
    Active,
}

/// What one row comes to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Standing {
    /// With the end of their employment, where the file gives one.
    Left(Option<Time>),
    /// With what was not understood, and what would settle it.
    Unknown(Arc<str>),
    Active,
}

impl Standing {
    fn rank(&self) -> (Employment, Option<Time>) {
        match self {
            Self::Left(end) => (Employment::Disabled, *end),
            Self::Unknown(_) => (Employment::Unknown, None),
            Self::Active => (Employment::Active, None),
        }
    }
}

/// Addresses are kept only as digests.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roster {
    people: HashMap<i64, Standing>,
    /// `name_digest` of those who have left, and of the others.
    names: [HashSet<i64>; 2],
    /// The rows of people who are known to be active.
    pub headcount: usize,
    /// How the file was read, in a few sentences.
    pub reading: Vec<String>,
}

/// Of what stands before an address's @, without its punctuation.
fn name_digest(address_or_name: &str) -> i64 {
    let name = address_or_name.split('@').next().unwrap_or_default().to_lowercase();
    digest(&name.replace(|c: char| !c.is_alphanumeric(), ""))
}

impl Roster {
    /// One person.
    pub fn add(&mut self, addresses: &[String], standing: &Standing) {
        let mut is_new = false;
        for address in addresses {
            let known = self.people.entry(digest(&address.to_lowercase())).or_insert(Standing::Left(None));
            is_new |= *known != Standing::Active;
            if standing.rank() > known.rank() {
                *known = standing.clone();
            }
            self.names[usize::from(!matches!(standing, Standing::Left(_)))].insert(name_digest(address));
        }
        self.headcount += usize::from(is_new && *standing == Standing::Active);
    }

    /// Something else in the file speaks against someone who was read as active.
    pub fn cast_doubt(&mut self, address: &str, doubt: Arc<str>) {
        if let Some(known @ Standing::Active) = self.people.get_mut(&digest(&address.to_lowercase())) {
            *known = Standing::Unknown(doubt);
        }
    }

    pub fn look_up(&self, address: &str) -> (Employment, Option<Time>) {
        self.people.get(&digest(&address.to_lowercase())).map_or((Employment::Absent, None), Standing::rank)
    }

    pub fn has_unknowns(&self) -> bool {
        self.people.values().any(|standing| matches!(standing, Standing::Unknown(_)))
    }

    pub fn why_unknown(&self, address: &str) -> Option<&str> {
        match self.people.get(&digest(&address.to_lowercase()))? {
            Standing::Unknown(doubt) => Some(doubt),
            _ => None,
        }
    }

    /// Whether a name such as a database user's is that of someone who has left, and of nobody else.
    pub fn resembles_a_leaver(&self, name: &str) -> bool {
        self.names.each_ref().map(|names| names.contains(&name_digest(name))) == [true, false]
    }

    /// Why it must not be believed, given the last headcount and the one that the operator has vouched for.
    pub fn doubt(&self, last: Option<usize>, accepted: Option<usize>) -> Option<String> {
        let is_cut = |before: usize| self.headcount.saturating_mul(3) < before.saturating_mul(2);
        // An accepted figure stands for one cut, so it excuses only a headcount close to itself.
        let is_accepted = accepted.is_some_and(|accepted| self.headcount.abs_diff(accepted) <= accepted / 20);
        let (now, before) = (self.headcount, last.filter(|last| is_cut(*last) && !is_accepted)?);
        Some(format!(
            "it has {now} active people where it had {before}. If the export is incomplete, replace it; if the cut is \
             real, set `accept_headcount = {now}` in [roster]"
        ))
    }
}
