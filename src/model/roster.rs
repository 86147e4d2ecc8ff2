//! The roster: who works for the organization and who has left, according to a directory's export.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::{Time, digest};

/// What the roster says about one address. If two rows have the same address, as after a rehiring, the later variant
/// in this order wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, serde::Serialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Employment {
    /// The address is not in the file.
    Absent,
    /// The file says that the person has left.
    Disabled,
    /// The person is in the file, but their row was understood neither as active nor as left.
    Unknown,
    Active,
}

/// What one row of the file says about a person.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum EmploymentStatus {
    /// The person has left. The time is the end of their employment, if the file gives one.
    Left(Option<Time>),
    /// The text says what was not understood, and how to resolve it.
    Unknown(Arc<str>),
    Active,
}

impl EmploymentStatus {
    /// Returns the employment and its end. Of two rows with the same address, the one with the greater pair wins.
    fn employment_and_end(&self) -> (Employment, Option<Time>) {
        match self {
            Self::Left(end) => (Employment::Disabled, *end),
            Self::Unknown(_) => (Employment::Unknown, None),
            Self::Active => (Employment::Active, None),
        }
    }
}

/// The people in the file. Their addresses are kept only as digests.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roster {
    /// The key is the `address_digest`.
    people: HashMap<i64, EmploymentStatus>,
    /// The `name_digest` of each address in a row of someone who has left.
    leaver_names: HashSet<i64>,
    /// The `name_digest` of each address in any other row.
    other_names: HashSet<i64>,
    /// The number of people who are known to be active.
    pub headcount: usize,
    /// A few sentences that describe how the file was read.
    pub parse_summary: Vec<String>,
}

fn address_digest(address: &str) -> i64 {
    digest(&address.to_lowercase())
}

/// Digests the part before any @ without its punctuation, so that `ada.king@example.com` matches `ada_king`.
fn name_digest(address_or_name: &str) -> i64 {
    let name = address_or_name.split('@').next().unwrap_or_default().to_lowercase();
    digest(&name.replace(|c: char| !c.is_alphanumeric(), ""))
}

impl Roster {
    /// Adds one person, with all of their addresses.
    pub fn add(&mut self, addresses: &[String], standing: &EmploymentStatus) {
        // A row whose addresses are all active already is a duplicate, and must not raise the headcount.
        let mut is_duplicate = true;

        for address in addresses {
            // A new address starts with the lowest standing, which any other replaces.
            let recorded = self.people.entry(address_digest(address)).or_insert(EmploymentStatus::Left(None));
            if *recorded != EmploymentStatus::Active {
                is_duplicate = false;
            }
            if standing.employment_and_end() > recorded.employment_and_end() {
                *recorded = standing.clone();
            }

            let names = match standing {
                EmploymentStatus::Left(_) => &mut self.leaver_names,
                EmploymentStatus::Unknown(_) | EmploymentStatus::Active => &mut self.other_names,
            };
            names.insert(name_digest(address));
        }

        if *standing == EmploymentStatus::Active && !is_duplicate {
            self.headcount += 1;
        }
    }

    /// Records that another part of the file contradicts the row of someone who was read as active.
    pub fn mark_unknown_if_active(&mut self, address: &str, reason: Arc<str>) {
        if let Some(standing) = self.people.get_mut(&address_digest(address))
            && *standing == EmploymentStatus::Active
        {
            *standing = EmploymentStatus::Unknown(reason);
        }
    }

    /// Returns a person's employment, and when it ended if they have left and the file gives the day.
    pub fn look_up(&self, address: &str) -> (Employment, Option<Time>) {
        match self.people.get(&address_digest(address)) {
            Some(standing) => standing.employment_and_end(),
            None => (Employment::Absent, None),
        }
    }

    pub fn has_unknowns(&self) -> bool {
        self.people.values().any(|standing| matches!(standing, EmploymentStatus::Unknown(_)))
    }

    pub fn why_unknown(&self, address: &str) -> Option<&str> {
        match self.people.get(&address_digest(address))? {
            EmploymentStatus::Unknown(reason) => Some(reason),
            EmploymentStatus::Left(_) | EmploymentStatus::Active => None,
        }
    }

    /// Whether a name, such as a database user's, matches someone who has left and nobody else.
    pub fn resembles_a_leaver(&self, name: &str) -> bool {
        let digest = name_digest(name);
        self.leaver_names.contains(&digest) && !self.other_names.contains(&digest)
    }

    /// Returns why the roster must not be trusted, if its headcount is more than a third below the `last` one. Such an
    /// export is probably incomplete, unless the operator has `accepted` the new figure.
    pub fn headcount_problem(&self, last: Option<usize>, accepted: Option<usize>) -> Option<String> {
        let last = last?;
        let current = self.headcount;

        let has_dropped = current.saturating_mul(3) < last.saturating_mul(2);
        // An accepted figure stands for one cut, so it excuses only a headcount within 5% of itself.
        let is_accepted = accepted.is_some_and(|accepted| current.abs_diff(accepted) <= accepted / 20);
        if !has_dropped || is_accepted {
            return None;
        }

        Some(format!(
            "it has {current} active people where it had {last}. If the export is incomplete, replace it; if the cut \
             is real, set `accept_headcount = {current}` in [roster]"
        ))
    }
}
