//! Reads the access lists of the credentials that are due, a few at a time.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;

use crate::atlas::{Client, Slot, Slots};
use crate::judge::diff::entries;
use crate::model::{Entry, Failure, FilterUse, Listing, ListingKind, ReadOutcome, ScopeId, Tick, Time};
use crate::plan::{ListingRequest, Occasion};
use crate::sources::credential_access_lists::{gather, name};

const AT_ONCE: usize = 8;

/// Also the last use of each credential, by its id.
pub async fn read(
    client: &Client,
    slot: &mut Slot,
    org: &ScopeId,
    request: &ListingRequest,
    of: ListingKind,
    began: Tick,
) -> Result<(ReadOutcome, Vec<(String, Time)>), Failure> {
    let mut credentials = client.listing(slot, of, org, FilterUse::IfAccepted).await?;
    if credentials.may_lack_rows || credentials.entries.is_empty() && request.due_lists.has_been_read() {
        entries::unite(
            of,
            client.listing(slot, of, org, FilterUse::IfAccepted).await?.entries,
            &mut credentials.entries,
        );
    }
    let named: Vec<(&str, &Entry)> = credentials.entries.iter().map(|it| (name(of, it), it)).collect();
    let all = named.iter().map(|(name, _)| (*name).to_owned()).collect();
    let (due, slots) = (request.due_lists.choose(named), slot.several(AT_ONCE));
    let addresses =
        try_join_all(due.iter().map(|credential| addresses(client, &slots, request, org, *credential))).await?;

    let (mut lists, mut uses) = (BTreeMap::new(), Vec::new());
    for ((name, credential), addresses) in due.into_iter().zip(addresses) {
        let Some(list) = addresses.map(|addresses| gather(name, addresses, began)) else { continue };
        uses.extend(list.last_used.map(|at| (credential.id.clone(), at)));
        lists.insert(name.to_owned(), list);
    }
    Ok((ReadOutcome::AccessLists { lists, all }, uses))
}

/// None if the credential has just been deleted.
async fn addresses(
    client: &Client,
    slots: &Slots,
    request: &ListingRequest,
    org: &ScopeId,
    (name, Entry { id, .. }): (&str, &Entry),
) -> Result<Option<Listing>, Failure> {
    let (mut slot, kind) = (slots.enter().await, request.kind);
    let mut answer = client.access_list(&mut slot, kind, org, id).await;
    let doubts_an_empty_reply = request.occasion == Occasion::Doubt || request.due_lists.is_empty_news(name);
    if answer.as_ref().is_ok_and(|it| it.may_lack_rows || doubts_an_empty_reply && it.entries.is_empty()) {
        answer = client.access_list(&mut slot, kind, org, id).await;
    }
    match answer {
        Err(failure) if failure.status == Some(404) => Ok(None),
        other => other.map(Some),
    }
}
