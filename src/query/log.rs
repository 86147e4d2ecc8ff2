//! The change log and the delivery records, filtered and streamed.

use chrono_tz::Tz;
use futures_util::{StreamExt, stream};
use strum::IntoEnumIterator;

use super::when::{self, Edge};
use super::{Batches, QueryError, Result, find_projects};
use crate::model::{Event, EventType, Severity};
use crate::store::{Delivery, EventFilter, Logged, Store};

const BATCH: u32 = 500;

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
    /// Only events about this address, public key or name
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
    pub async fn resolve(&self, store: &Store, timezone: Tz) -> Result<EventFilter> {
        let mut conn = store.read().await?;
        let types =
            |glob: &String| EventType::matching(glob).map_err(|why| QueryError::Usage(format!("\"{glob}\" {why}")));
        let severities = |level: &String| match level.trim().to_lowercase().parse::<Severity>() {
            Ok(least) => Ok(Severity::iter().filter(|severity| *severity >= least).collect()),
            Err(_) => Err(QueryError::Usage("the severity must be info, warning or critical".to_owned())),
        };
        let is_yes = |word: &String| match word.trim().to_lowercase().as_str() {
            "yes" | "true" | "1" | "only" => Ok(true),
            "no" | "false" | "0" => Ok(false),
            _ => Err(QueryError::Usage("expected must be yes or no".to_owned())),
        };
        let mut filter = EventFilter {
            since: when::optional(self.since.as_deref(), Edge::Start, timezone)?,
            until: when::optional(self.until.as_deref(), Edge::End, timezone)?,
            types: self.kind.as_ref().map(types).transpose()?,
            severities: self.min_severity.as_ref().map(severities).transpose()?,
            is_expected: self.expected.as_ref().map(is_yes).transpose()?,
            ..EventFilter::default()
        };
        if let Some(project) = &self.project {
            filter.projects = Some(find_projects(&mut conn, project, &[]).await?);
        }
        if let Some(user) = self.user.as_deref().map(str::trim) {
            let aliases = conn.renames(user).await?.into_iter().flat_map(|(_, old, new)| [old, new]);
            filter.principals = Some(aliases.chain([user.to_owned()]).collect());
        }
        Ok(filter)
    }
}

/// Oldest first.
pub fn logged(store: &Store, filter: EventFilter) -> Batches<Logged> {
    logged_after(store, filter, 0, false)
}

/// From beyond a place in the log. If it `follows`, it waits for more instead of ending. Events are numbered inside
/// the one write transaction, so none can turn up behind a number that has been read.
pub fn logged_after(store: &Store, filter: EventFilter, after: i64, follows: bool) -> Batches<Logged> {
    let step = move |(store, filter, after, is_drained): (Store, EventFilter, i64, bool)| async move {
        match (is_drained, follows) {
            (true, false) => return Ok(None),
            (true, true) => tokio::time::sleep(std::time::Duration::from_millis(250)).await,
            (false, _) => {}
        }
        let mut conn = store.read().await?;
        let latest = conn.event_seq(None).await?.unwrap_or(0);
        let batch = if latest > after { conn.events(&filter, Some(after), false, BATCH).await? } else { Vec::new() };
        let (last, is_drained) = (batch.last().map_or(after, |last| last.seq), batch.len() < BATCH as usize);
        Ok(Some((batch, (store, filter, if is_drained { last.max(latest) } else { last }, is_drained))))
    };
    stream::try_unfold((store.clone(), filter, after, false), step).boxed()
}

pub fn events(store: &Store, filter: EventFilter) -> Batches<Event> {
    logged(store, filter).map(|batch| Ok(batch?.into_iter().map(|logged| logged.event).collect())).boxed()
}

/// Oldest first.
pub fn deliveries(store: &Store, webhook: Option<String>, undelivered: bool) -> Batches<Delivery> {
    let step = move |(store, webhook, after): (Store, Option<String>, Option<i64>)| async move {
        let batch = store.read().await?.deliveries(webhook.as_deref(), undelivered, after, false, BATCH).await?;
        Ok(batch.last().map(|last| last.id).map(|next| (batch, (store, webhook, Some(next)))))
    };
    stream::try_unfold((store.clone(), webhook, None), step).boxed()
}
