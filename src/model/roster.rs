//! Who works here, as far as a verdict needs to know.

use std::collections::HashMap;

use super::{Time, digest};

/// What the roster says of one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, serde::Serialize)]
#[strum(serialize_all = "snake_case")]
#[serde(rename_all = "snake_case")]
pub enum Employment {
    Absent,
    Disabled,
    Active,
}

/// Addresses are kept only as digests, and no other column at all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roster {
    /// With the end of a leaver's employment, where the file gives one.
    people: HashMap<i64, (Employment, Option<Time>)>,
    /// The rows of people who have not left.
    pub headcount: usize,
}

impl Roster {
    /// One person. Where two rows share an address, as after a rehiring, the active one counts.
    pub fn add(&mut self, addresses: &[String], has_left: bool, end: Option<Time>) {
        let row = if has_left { (Employment::Disabled, end) } else { (Employment::Active, None) };
        let mut is_new = false;
        for address in addresses {
            let known = self.people.entry(digest(&address.to_lowercase())).or_insert((Employment::Absent, None));
            is_new |= known.0 != Employment::Active;
            *known = row.max(*known);
        }
        self.headcount += usize::from(is_new && !has_left);
    }

    pub fn look_up(&self, address: &str) -> (Employment, Option<Time>) {
        self.people.get(&digest(&address.to_lowercase())).copied().unwrap_or((Employment::Absent, None))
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
