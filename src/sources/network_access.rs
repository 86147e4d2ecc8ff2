//! A project's IP access list: from where its databases can be reached.

use ipnet::IpNet;
use serde::Deserialize;

use super::Spec;
use super::wire::{self, MaybeTime, Row};
use crate::model::{Detail, Effect, Entry, Listing, Network, ScopeId};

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

/// Atlas gives a CIDR block, a single address or both.
pub fn block(cidr_block: Option<String>, address: Option<String>) -> Option<String> {
    let single = |address: String| format!("{address}/{}", if address.contains(':') { 128 } else { 32 });
    wire::present(cidr_block).or(wire::present(address).map(single))
}

/// Whether it is a public range of /8 or wider.
pub fn is_open(block: &str) -> bool {
    let Ok(range) = block.parse::<IpNet>() else { return false };
    let private = ["10.0.0.0/8", "127.0.0.0/8", "fc00::/7"].into_iter().filter_map(|range| range.parse::<IpNet>().ok());
    range.prefix_len() <= 8 && !private.into_iter().any(|private| private.contains(&range))
}

pub fn network(entry: &Entry) -> Network {
    Network { entry: entry.name.clone(), comment: entry.detail().description.clone(), until: entry.detail().until }
}
