//! Warnings that the audit's own secret is about to expire.

use chrono::TimeDelta;

use crate::judge::context::Context;
use crate::judge::diff::Diff;
use crate::model::{Entry, Event, EventData, NoteKey, PrincipalKind, Severity, text};

/// A warning is due `days` before the expiry. For a short-lived secret it is due later: when only one part in
/// `life_divisor` of its life is left.
struct Warning {
    days: i64,
    life_divisor: i32,
}

const WARNINGS: [Warning; 3] =
    [Warning { days: 14, life_divisor: 2 }, Warning { days: 7, life_divisor: 4 }, Warning { days: 1, life_divisor: 8 }];

/// The warnings that are due, each with the key of the note which records that it has been reported.
pub fn warnings(diff: &Diff, context: Context) -> Vec<(NoteKey, Event)> {
    let mut warnings = Vec::new();
    for ((_, kind), listing) in &diff.listings {
        if kind.principal() != Some(PrincipalKind::ServiceAccount) {
            continue;
        }
        for account in &listing.entries {
            if context.settings.watches.iter().any(|watch| watch.user == account.id) {
                warnings.extend(warning(account, diff, context));
            }
        }
    }
    warnings
}

fn warning(account: &Entry, diff: &Diff, context: Context) -> Option<(NoteKey, Event)> {
    // Atlas does not say which secret is ours. We have just used it, so it is the one that was used last.
    let secret = account
        .secrets()
        .iter()
        .max_by_key(|secret| (context.last_used.get(&secret.key(&account.id)), secret.expires_at))?;
    let expires_at = secret.expires_at.filter(|expires_at| *expires_at > context.now)?;
    let time_left = expires_at - context.now;
    let life = secret.created_at.map_or(TimeDelta::MAX, |created_at| expires_at - created_at);
    let due =
        WARNINGS.iter().rfind(|warning| time_left <= TimeDelta::days(warning.days).min(life / warning.life_divisor))?;

    let summary = format!(
        "The audit's own secret (service account {}) expires in {}; create a new one in Atlas and replace it",
        account.name,
        text::span(time_left)
    );
    let data = EventData::OwnSecretExpiring {
        organization: diff.transaction.listings.named(context.org),
        account: account.principal(PrincipalKind::ServiceAccount),
        expires_at,
    };
    let key = NoteKey::SecretExpiring { account: account.id.clone(), expiry: expires_at.timestamp(), days: due.days };
    Some((key, Event::new(data, Severity::Warning, &summary, context.now)))
}
