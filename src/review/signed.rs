//! Stores and reads signed reviews. Each is one commit, which holds the event `review.signed` and a listing with an
//! entry for each decision.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};

use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::CheckedReview;
use super::returned::{Answer, Decision};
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
    /// Lists the name and the hash of each reviewed file.
    pub fn files(&self) -> String {
        let files: Vec<String> =
            self.review.files.iter().map(|file| format!("{} {}", file.name, file.sha256)).collect();
        files.join("; ")
    }
}

/// One decision of a signed review. It is stored as JSON, so its fields must keep their names and their order.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SignedDecision {
    /// The id of the assignment.
    pub id: String,
    /// The holder of the assignment.
    pub who: String,
    /// What was held, and where.
    pub what: String,
    pub decision: Decision,
    pub reviewer: String,
    /// The review date, as it was written.
    pub date: String,
    pub note: Option<String>,
}

impl SignedDecision {
    pub fn in_words(&self) -> String {
        format!("{}, by {} on {}", self.decision, self.reviewer, self.date)
    }
}

/// Returns the listing that holds a review's decisions.
fn listing_of(review_id: &str) -> ListingId {
    Unplaced::Review(ReviewId(review_id.to_owned())).listing()
}

/// Returns every signed review, the latest first.
pub async fn all(store: &Store) -> Result<Vec<Signed>> {
    let filter = EventFilter { types: Some(vec![EventType::ReviewSigned]), ..EventFilter::default() };
    let events = log::events(store, filter).try_concat().await?;

    let mut reviews = Vec::new();
    for event in events.into_iter().rev() {
        if let EventData::ReviewSigned(review) = event.data {
            reviews.push(Signed { signed_at: event.timestamp, review, chain_head: event.chain_head });
        }
    }
    Ok(reviews)
}

pub async fn decisions(store: &Store, review_id: &str) -> Result<Vec<SignedDecision>> {
    let listings = store.read().await?.entries(&Unplaced::ORG, &[listing_of(review_id)], None).await?;

    let mut decisions = Vec::new();
    for stored in listings.into_values().flatten() {
        decisions.push(serde_json::from_value(stored.entry.value()).map_err(StoreError::from)?);
    }
    Ok(decisions)
}

/// Returns for each assignment the decision of the latest review that included it.
pub async fn last_decisions(store: &Store) -> Result<HashMap<AssignmentId, SignedDecision>> {
    let mut latest = HashMap::new();
    for Signed { review, .. } in all(store).await? {
        for decided in decisions(store, &review.id).await? {
            latest.entry(AssignmentId(decided.id.clone())).or_insert(decided);
        }
    }
    Ok(latest)
}

/// Returns a review's id, which depends on the contents of its files and not on their names or their order.
pub fn id_of(review: &CheckedReview) -> String {
    let sorted_hashes: BTreeSet<&str> = review.files.iter().map(|file| file.sha256.as_str()).collect();
    let concatenated: String = sorted_hashes.into_iter().collect();
    let digest = Sha256::digest(concatenated);
    format!("rev_{}", hex::encode(&digest[..12]))
}

/// Records a review as signed, queues the event for the webhooks that want it, and returns the event's summary. The
/// caller must have checked that the review has no obstacles.
pub async fn sign(store: &Store, review: &CheckedReview, signer: &str, routes: &[Route]) -> Result<String> {
    let decisions = complete_decisions(review);
    let entries = decisions.iter().map(to_entry).collect::<Result<Vec<Entry>>>()?;
    let revoked = decisions.iter().filter(|decided| decided.decision == Decision::Revoke).count();
    let kept = decisions.len() - revoked;

    let id = id_of(review);
    let now = model::now();
    let listing = listing_of(&id);
    let mut transaction = Transaction::default();
    transaction.edit(&listing.0, ListingKind::Review);
    transaction.updates.entry(listing).or_default().opened = entries.into_iter().map(Cow::Owned).collect();
    transaction.notes.insert(NoteKey::LastReview, now.to_rfc3339());

    let as_of = review.as_of;
    let summary =
        format!("{signer} signed the review of access as of {}: {kept} kept, {revoked} revoked", text::time(as_of));
    let signed = SignedReview { id, signer: signer.to_owned(), as_of, kept, revoked, files: review.files.clone() };
    let event = Event::new(EventData::ReviewSigned(signed), Severity::Info, &summary, now);
    let matching_routes = routes.iter().filter(|route| route.wants(&event, &Listings::default()));
    let webhooks = matching_routes.map(|route| route.webhook.clone()).collect();
    transaction.alerts.push(Alert { event, webhooks });

    store.commit(&mut transaction, model::now).await?;
    Ok(summary)
}

/// Returns the answers that have a decision, a reviewer and a date.
fn complete_decisions(review: &CheckedReview) -> Vec<SignedDecision> {
    let mut decisions = Vec::new();
    for assignment in &review.reviewed {
        let Some(answer) = review.merged.answers.get(&assignment.id) else { continue };
        let Answer { decision: Some(decision), reviewer: Some(reviewer), date: Some(date), note, .. } = answer.clone()
        else {
            continue;
        };
        decisions.push(SignedDecision {
            id: assignment.id.0.clone(),
            who: assignment.principal.label(),
            what: assignment.phrase(),
            decision,
            reviewer,
            date,
            note,
        });
    }
    decisions
}

fn to_entry(decided: &SignedDecision) -> Result<Entry> {
    let json = serde_json::to_string(decided).map_err(StoreError::from)?;
    Ok(Entry::new(&decided.id, &decided.id).with(Detail { value: Some(json), ..Detail::default() }))
}
