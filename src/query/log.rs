//! Filters and streams the event log and the delivery records.

use std::time::Duration;

use chrono_tz::Tz;
use futures_util::{StreamExt, stream};
use strum::IntoEnumIterator;

use super::when::{self, Edge};
use super::{Batches, QueryError, Result, find_projects};
use crate::model::{Event, EventType, Severity};
use crate::store::{Delivery, EventFilter, LoggedEvent, Store};

const BATCH_SIZE: u32 = 500;
/// How long a stream that follows the log waits before it looks for new events.
const FOLLOW_INTERVAL: Duration = Duration::from_millis(250);

/// The filters of `events`, as typed on the command line or in a URL.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Filters {
    /// Only events from this time on: RFC 3339, a date, or an age such as 7d
    #[arg(long, value_name = "T")]
    pub since: Option<String>,
    /// Only events up to this time; a date includes its whole day
    #[arg(long, value_name = "T")]
    pub until: Option<String>,
    /// Only events in or affecting this project (id, name or former name)
    #[arg(long, value_name = "P")]
    pub project: Option<String>,
    /// Only events about this address, public key or name, or about their teams and projects
    #[arg(long, value_name = "U")]
    pub user: Option<String>,
    /// Only these event types, such as 'invitation.*'
    #[arg(long = "type", value_name = "GLOB")]
    pub kind: Option<String>,
    /// Only events at least this severe: info, warning or critical
    #[arg(long, value_name = "LEVEL")]
    pub min_severity: Option<String>,
    /// Only events that an [[expected]] rule fitted, or with "no" only the others
    #[arg(long, value_name = "yes|no", num_args = 0..=1, default_missing_value = "yes")]
    pub expected: Option<String>,
}

impl Filters {
    /// Parses the filters, and looks up the project and the user's other names in the history.
    pub async fn resolve(&self, store: &Store, timezone: Tz) -> Result<EventFilter> {
        let mut conn = store.read().await?;
        let mut filter = EventFilter {
            since: when::optional(self.since.as_deref(), Edge::Start, timezone)?,
            until: when::optional(self.until.as_deref(), Edge::End, timezone)?,
            types: self.kind.as_deref().map(matching_types).transpose()?,
            severities: self.min_severity.as_deref().map(severities_from).transpose()?,
            is_expected: self.expected.as_deref().map(parse_expected).transpose()?,
            ..EventFilter::default()
        };

        if let Some(project) = &self.project {
            filter.projects = Some(find_projects(&mut conn, project, &[]).await?);
        }
        if let Some(user) = self.user.as_deref().map(str::trim) {
            let mut names = Vec::new();
            for (_, old_name, new_name) in conn.renames(user).await? {
                names.push(old_name);
                names.push(new_name);
            }
            names.push(user.to_owned());
            filter.related_events = conn.related_events(&names).await?;
            filter.principals = Some(names);
        }
        Ok(filter)
    }
}

fn matching_types(glob: &str) -> Result<Vec<EventType>> {
    EventType::matching(glob).map_err(|problem| QueryError::Usage(format!("\"{glob}\" {problem}")))
}

/// Returns the severity named `level` and all higher ones.
fn severities_from(level: &str) -> Result<Vec<Severity>> {
    let Ok(minimum) = level.trim().to_lowercase().parse::<Severity>() else {
        return Err(QueryError::Usage("the severity must be info, warning or critical".to_owned()));
    };
    Ok(Severity::iter().filter(|severity| *severity >= minimum).collect())
}

fn parse_expected(word: &str) -> Result<bool> {
    match word.trim().to_lowercase().as_str() {
        "yes" | "true" | "1" | "only" => Ok(true),
        "no" | "false" | "0" => Ok(false),
        _ => Err(QueryError::Usage("expected must be yes or no".to_owned())),
    }
}

/// Streams the matching events, oldest first.
pub fn events(store: &Store, filter: EventFilter) -> Batches<Event> {
    logged(store, filter).map(|batch| Ok(batch?.into_iter().map(|logged| logged.event).collect())).boxed()
}

/// Streams the matching events with their sequence numbers, oldest first.
pub fn logged(store: &Store, filter: EventFilter) -> Batches<LoggedEvent> {
    logged_after(store, filter, 0, false)
}

/// Streams the matching events whose sequence number is above `after`. With `follows`, the stream waits for more at
/// the end of the log instead of ending.
pub fn logged_after(store: &Store, filter: EventFilter, after: i64, follows: bool) -> Batches<LoggedEvent> {
    let cursor = EventCursor { store: store.clone(), filter, after, follows, is_at_end: false };
    stream::try_unfold(cursor, EventCursor::advance).boxed()
}

/// A position in the event log. Events are numbered inside the one write transaction, so none can appear later with a
/// number that the cursor has already passed.
struct EventCursor {
    store: Store,
    filter: EventFilter,
    after: i64,
    follows: bool,
    is_at_end: bool,
}

impl EventCursor {
    /// Returns the next batch and the cursor behind it, or None when the stream ends.
    async fn advance(mut self) -> Result<Option<(Vec<LoggedEvent>, Self)>> {
        if self.is_at_end {
            if !self.follows {
                return Ok(None);
            }
            tokio::time::sleep(FOLLOW_INTERVAL).await;
        }

        let mut conn = self.store.read().await?;
        let latest = conn.event_seq(None).await?.unwrap_or(0);
        let mut batch = Vec::new();
        if latest > self.after {
            if self.follows
                && let Some(names) = &self.filter.principals
            {
                self.filter.related_events = conn.related_events(names).await?;
            }
            batch = conn.events(&self.filter, Some(self.after), false, BATCH_SIZE).await?;
            // An event that was committed in the meantime may follow a related one that the filter does not have yet.
            batch.retain(|logged| logged.seq <= latest);
        }

        if let Some(last) = batch.last() {
            self.after = last.seq;
        }
        self.is_at_end = batch.len() < BATCH_SIZE as usize;
        if self.is_at_end {
            // The rest of the log did not match the filter, so it need not be searched again.
            self.after = self.after.max(latest);
        }
        Ok(Some((batch, self)))
    }
}

/// Streams the delivery records of one webhook or of all, oldest first. `undelivered` leaves out the successful ones.
pub fn deliveries(store: &Store, webhook: Option<String>, undelivered: bool) -> Batches<Delivery> {
    let cursor = DeliveryCursor { store: store.clone(), webhook, only_undelivered: undelivered, after: None };
    stream::try_unfold(cursor, DeliveryCursor::advance).boxed()
}

struct DeliveryCursor {
    store: Store,
    webhook: Option<String>,
    only_undelivered: bool,
    after: Option<i64>,
}

impl DeliveryCursor {
    /// Returns the next batch and the cursor behind it, or None when the stream ends.
    async fn advance(mut self) -> Result<Option<(Vec<Delivery>, Self)>> {
        let mut conn = self.store.read().await?;
        let batch =
            conn.deliveries(self.webhook.as_deref(), self.only_undelivered, self.after, false, BATCH_SIZE).await?;
        let Some(last) = batch.last() else { return Ok(None) };
        self.after = Some(last.id);
        Ok(Some((batch, self)))
    }
}
