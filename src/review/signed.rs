//! Signed reviews. Each is one commit: the event `review.signed`, and a listing with an entry for each decision.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};

use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::CheckedReview;
use super::returned::Decision;
use crate::model::{
    self, Alert, Detail, Entry, Event, EventData, EventType, ListingId, ListingKind, Listings, NoteKey, ReviewId,
    Severity, SignedReview, Time, Transaction, Unplaced, text,
};
use crate::query::assignments::AssignmentId;
use crate::query::{Result, log};
use crate::routing::Route;
use crate::store::{EventFilter, Store, StoreError};

/// A row of `reviews`.
#[derive(Clone, Debug, Serialize)]
pub struct Signed {
    pub signed_at: Time,
    #[serde(flatten)]
    pub review: SignedReview,
    pub chain_head: Option<String>,
}

impl Signed {
    pub fn files(&self) -> String {
        Vec::from_iter(self.review.files.iter().map(|file| format!("{} {}", file.name, file.sha256))).join("; ")
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Decided {
    pub id: String,
    pub who: String,
    pub what: String,
    pub decision: Decision,
    pub reviewer: String,
    /// As it was written.
    pub date: String,
    pub note: Option<String>,
}

impl Decided {
    pub fn in_words(&self) -> String {
        format!("{}, by {} on {}", self.decision, self.reviewer, self.date)
    }
}

fn listing(review: &str) -> ListingId {
    Unplaced::Review(ReviewId(review.to_owned())).listing()
}

/// The latest first.
pub async fn all(store: &Store) -> Result<Vec<Signed>> {
    let events =
        log::events(store, EventFilter { types: Some(vec![EventType::ReviewSigned]), ..EventFilter::default() });
    let row = |event: Event| {
        let EventData::ReviewSigned(review) = event.data else { return None };
        Some(Signed { signed_at: event.timestamp, review, chain_head: event.chain_head })
    };
    Ok(events.try_concat().await?.into_iter().rev().filter_map(row).collect())
}

pub async fn decisions(store: &Store, review: &str) -> Result<Vec<Decided>> {
    let stored = store.read().await?.entries(&Unplaced::ORG, &[listing(review)], None).await?;
    let decided = stored.into_values().flatten().map(|it| serde_json::from_value(it.entry.value()));
    Ok(decided.collect::<std::result::Result<_, _>>().map_err(StoreError::from)?)
}

/// By the latest review that had the assignment.
pub async fn last_decisions(store: &Store) -> Result<HashMap<AssignmentId, Decided>> {
    let mut last = HashMap::new();
    for Signed { review, .. } in all(store).await? {
        for decided in decisions(store, &review.id).await? {
            last.entry(AssignmentId(decided.id.clone())).or_insert(decided);
        }
    }
    Ok(last)
}

/// The same for the same files, under whatever names and in whatever order.
pub fn id_of(outcome: &CheckedReview) -> String {
    let hashes: BTreeSet<&str> = outcome.files.iter().map(|file| file.sha256.as_str()).collect();
    format!("rev_{}", hex::encode(&Sha256::digest(Vec::from_iter(hashes).concat())[..12]))
}

/// For a review with no obstacles. Gives the event's summary.
pub async fn sign(store: &Store, outcome: &CheckedReview, signer: &str, routes: &[Route]) -> Result<String> {
    let (mut entries, mut revoked) = (Vec::new(), 0);
    for (assignment, answer) in
        outcome.reviewed.iter().filter_map(|it| Some((it, outcome.merged.answers.get(&it.id)?.clone())))
    {
        let (Some(decision), Some(reviewer), Some(date)) = (answer.decision, answer.reviewer, answer.date) else {
            continue;
        };
        let (id, who) = (assignment.id.0.clone(), assignment.principal.label());
        let decided = Decided { id, who, what: assignment.phrase(), decision, reviewer, date, note: answer.note };
        let value = Some(serde_json::to_string(&decided).map_err(StoreError::from)?);
        entries.push(Cow::Owned(Entry::new(&decided.id, &decided.id).with(Detail { value, ..Detail::default() })));
        revoked += usize::from(decision == Decision::Revoke);
    }

    let (id, kept, now) = (id_of(outcome), entries.len() - revoked, model::now());
    let summary = format!(
        "{signer} signed the review of access as of {}: {kept} kept, {revoked} revoked",
        text::time(outcome.as_of)
    );
    let mut transaction = Transaction::default();
    transaction.edit(&listing(&id).0, ListingKind::Review);
    transaction.updates.entry(listing(&id)).or_default().opened = entries;
    transaction.notes.insert(NoteKey::LastReview, now.to_rfc3339());
    let review = SignedReview {
        id,
        signer: signer.to_owned(),
        as_of: outcome.as_of,
        kept,
        revoked,
        files: outcome.files.clone(),
    };
    let event = Event::new(EventData::ReviewSigned(review), Severity::Info, &summary, now);
    let webhooks = routes
        .iter()
        .filter(|route| route.wants(&event, &Listings::default()))
        .map(|route| route.webhook.clone())
        .collect();
    transaction.alerts.push(Alert { event, webhooks });
    store.commit(&mut transaction, model::now).await?;
    Ok(summary)
}
