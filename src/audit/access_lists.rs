//! Reads the IP access lists of the API keys or service accounts that are due, a few at a time.

use crate::model::{AccessListRead, Entry, Failure, FilterUse, Listing, ListingKind, ReadOutcome, ScopeId, Tick, Time};
use std::collections::BTreeMap;

use futures_util::future::try_join_all;

use crate::atlas::{Client, Slot, Slots};
use crate::judge::diff::entries;
use crate::plan::{ListingRequest, ReadReason};
use crate::sources::credential_access_lists;

const MAX_CONCURRENT_READS: usize = 8;

pub struct AccessLists {
    pub outcome: ReadOutcome,
    /// The last use of each credential whose list was read, with the credential's id.
    pub last_uses: Vec<(String, Time)>,
}

/// Carries out a request for access lists. `credential_kind` is the listing of the credentials that they belong to,
/// and `earlier_reads` has the last read of each list.
pub async fn read(
    client: &Client,
    slot: &mut Slot,
    org: &ScopeId,
    request: &ListingRequest,
    credential_kind: ListingKind,
    earlier_reads: &BTreeMap<String, AccessListRead>,
    began: Tick,
) -> Result<AccessLists, Failure> {
    let credentials = read_credentials(client, slot, org, request, credential_kind).await?;
    let named: Vec<(&str, &Entry)> =
        credentials.iter().map(|entry| (credential_access_lists::name(credential_kind, entry), entry)).collect();
    let all_names = named.iter().map(|(name, _)| (*name).to_owned()).collect();
    let due = request.due_lists.choose(named);

    let slots = slot.sub_pool(MAX_CONCURRENT_READS);
    let reads = due.iter().map(|(name, credential)| read_addresses(client, &slots, org, request, name, &credential.id));
    let replies = try_join_all(reads).await?;

    let mut lists = BTreeMap::new();
    let mut last_uses = Vec::new();
    for ((name, credential), reply) in due.into_iter().zip(replies) {
        let Some(addresses) = reply else {
            continue;
        };
        let mut list = credential_access_lists::gather(name, addresses, began);
        // Atlas records a use on the address that it came from, and forgets it when that address is taken off the list.
        list.last_used = list.last_used.max(earlier_reads.get(name).and_then(|read| read.last_used));
        if let Some(last_used) = list.last_used {
            last_uses.push((credential.id.clone(), last_used));
        }
        lists.insert(name.to_owned(), list);
    }
    Ok(AccessLists { outcome: ReadOutcome::AccessLists { lists, all: all_names }, last_uses })
}

/// Lists the credentials. A reply that may lack rows, or is unexpectedly empty, is combined with a second one.
async fn read_credentials(
    client: &Client,
    slot: &mut Slot,
    org: &ScopeId,
    request: &ListingRequest,
    kind: ListingKind,
) -> Result<Vec<Entry>, Failure> {
    let mut listing = client.listing(slot, kind, org, FilterUse::IfAccepted).await?;

    let is_unexpectedly_empty = listing.entries.is_empty() && request.due_lists.has_been_read();
    if listing.may_lack_rows || is_unexpectedly_empty {
        let second = client.listing(slot, kind, org, FilterUse::IfAccepted).await?;
        entries::unite(kind, second.entries, &mut listing.entries);
    }
    Ok(listing.entries)
}

/// Reads the access list of one credential. Returns `None` if the credential has just been deleted.
async fn read_addresses(
    client: &Client,
    slots: &Slots,
    org: &ScopeId,
    request: &ListingRequest,
    credential_name: &str,
    credential_id: &str,
) -> Result<Option<Listing>, Failure> {
    let mut slot = slots.enter().await;
    let mut reply = client.access_list(&mut slot, request.kind, org, credential_id).await;

    let doubts_empty_reply =
        request.reason == ReadReason::SuspectedChange || request.due_lists.would_empty_be_a_change(credential_name);
    if let Ok(listing) = &reply
        && (listing.may_lack_rows || (doubts_empty_reply && listing.entries.is_empty()))
    {
        reply = client.access_list(&mut slot, request.kind, org, credential_id).await;
    }

    match reply {
        Ok(listing) => Ok(Some(listing)),
        Err(failure) if failure.status == Some(404) => Ok(None),
        Err(failure) => Err(failure),
    }
}
