//! Warnings that the audit's own secret is about to expire.

use chrono::TimeDelta;

use crate::judge::context::Context;
use crate::judge::diff::Diff;
use crate::model::{Data, Entry, Event, EventType, Named, NoteKey, PrincipalKind, Severity, text};

/// So many days ahead, or one part in so many of a shorter life.
const WARNINGS: [(i64, i32); 3] = [(14, 2), (7, 4), (1, 8)];

/// Each with the key of the note that it has been told.
pub fn warnings(diff: &Diff, context: Context) -> Vec<(NoteKey, Event)> {
    let listings =
        diff.listings.iter().filter(|((_, kind), _)| kind.principal() == Some(PrincipalKind::ServiceAccount));
    let accounts = listings.flat_map(|(_, listing)| &listing.entries);
    let ours = accounts.filter(|account| context.settings.watches.iter().any(|watch| watch.user == account.id));
    ours.filter_map(|account| warning(account, &diff.transaction.listings.named(context.org), context)).collect()
}

fn warning(account: &Entry, org: &Named, Context { last_used, now, .. }: Context) -> Option<(NoteKey, Event)> {
    // Atlas does not say which secret is ours. We have just used it, so it is the one used last.
    let secret = account.secrets().iter().max_by_key(|it| (last_used.get(&it.key(&account.id)), it.expires_at))?;
    let expires = secret.expires_at.filter(|expires| *expires > now)?;
    let (left, life) = (expires - now, secret.created_at.map_or(TimeDelta::MAX, |created| expires - created));
    let (days, _) = WARNINGS.into_iter().rfind(|(days, parts)| left <= TimeDelta::days(*days).min(life / *parts))?;

    let summary = format!(
        "The audit's own secret (service account {}) expires in {}; create a new one in Atlas and replace it",
        account.name,
        text::span(left)
    );
    let principal = Some(account.principal(PrincipalKind::ServiceAccount));
    let data = Data { principal, expires_at: Some(expires), ..Data::about(org, None) };
    let key = NoteKey::SecretExpiring { account: account.id.clone(), expiry: expires.timestamp(), days };
    Some((key, Event::new(EventType::CredentialExpiring, Severity::Warning, &summary, data, now)))
}
