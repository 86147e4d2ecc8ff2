//! A project's IP access list: from where its databases can be reached.

use ipnet::IpNet;
use serde::Deserialize;

use super::Spec;
use super::wire::{self, MaybeTime, Row};
use crate::model::{Detail, Effect, Entry, Listing, Network, ScopeId};

/// The private and loopback ranges that are wide enough to be mistaken for open ones.
const WIDE_PRIVATE_RANGES: [&str; 3] = ["10.0.0.0/8", "127.0.0.0/8", "fc00::/7"];

pub const SPEC: Spec = Spec {
    resource: "accessList",
    parse: wire::page::<ListEntry>,
    on_project_feed: &[&[
        ("NETWORK_PERMISSION_ENTRY_ADDED", Effect::Granted),
        ("NETWORK_PERMISSION_ENTRY_UPDATED", Effect::Changed),
        ("NETWORK_PERMISSION_ENTRY_REMOVED", Effect::Removed),
    ]],
    ..Spec::PROJECT
};

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct ListEntry {
    cidr_block: Option<String>,
    ip_address: Option<String>,
    aws_security_group: Option<String>,
    comment: Option<String>,
    delete_after_date: MaybeTime,
}

impl Row for ListEntry {
    fn entry(self, _: &ScopeId, _: &mut Listing) -> Entry {
        let name = block(self.cidr_block, self.ip_address).or(self.aws_security_group).unwrap_or_default();
        let detail =
            Detail { description: wire::present(self.comment), until: self.delete_after_date.0, ..Detail::default() };
        Entry::new(&name, &name).with(detail)
    }
}

/// Returns the CIDR block of an entry, for which Atlas gives a block, a single address or both.
pub fn block(cidr_block: Option<String>, address: Option<String>) -> Option<String> {
    if let Some(block) = wire::present(cidr_block) {
        return Some(block);
    }
    let address = wire::present(address)?;
    let prefix_length = if address.contains(':') { 128 } else { 32 };
    Some(format!("{address}/{prefix_length}"))
}

/// Whether a CIDR block is a public range of /8 or wider.
pub fn is_open(block: &str) -> bool {
    let Ok(range) = block.parse::<IpNet>() else { return false };
    range.prefix_len() <= 8 && !is_in_wide_private_range(&range)
}

fn is_in_wide_private_range(range: &IpNet) -> bool {
    WIDE_PRIVATE_RANGES.iter().any(|private| private.parse::<IpNet>().is_ok_and(|private| private.contains(range)))
}

/// Converts an entry of the listing to the form that events have.
pub fn network(entry: &Entry) -> Network {
    let detail = entry.detail();
    Network { entry: entry.name.clone(), comment: detail.description.clone(), until: detail.until }
}
