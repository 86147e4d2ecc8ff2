//! Decides which PagerDuty alerts the events of a batch trigger and resolve.
//!
//! A violation pages when the webhook first gets it, and again if it becomes more severe. If one commit has many such
//! violations, they are gathered into one page, which is resolved when the last of them ends.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::format::pagerduty;
use super::grouping::{self, Group};
use crate::model::{CommitSeq, Event, EventType};
use crate::store::{Conn, DeliveryState, Episode, Episodes, QueuedAlert, Result, Start};

/// Up to this many violations of one commit each get a page of their own.
const MAX_SEPARATE_VIOLATION_PAGES: usize = 3;

/// What is sent to PagerDuty for a group of events. The strings are values of `dedup_key`.
pub enum PagerAction {
    Trigger(String),
    Resolve(Vec<String>),
    /// The violation has paged before.
    Nothing,
}

/// The one page for the violations of a commit.
struct GatheredPage {
    key: String,
    has_open_violations: bool,
    /// The sequence number of the last event in the queue that ends one of its violations.
    last_pending_end: Option<i64>,
}

/// What the store says about the conditions of one batch.
struct History {
    episodes: Episodes,
    gathered_pages: BTreeMap<CommitSeq, GatheredPage>,
}

/// Returns the groups of a batch in the order in which they must be sent, each with its most severe event first.
pub async fn plan(conn: &mut Conn, webhook: &str, alerts: &[QueuedAlert]) -> Result<Vec<(Group, PagerAction)>> {
    let history = History::load(conn, webhook, alerts).await?;
    let events: Vec<&Event> = alerts.iter().map(|alert| &alert.event).collect();

    let mut plan: Vec<(Group, PagerAction)> = Vec::new();
    for group in grouping::for_pager(&events) {
        let action = history.action(&alerts[group[0]]);
        if let PagerAction::Trigger(key) = &action
            && events[group[0]].kind() == EventType::PolicyViolated
            && let Some(same_page) = latest_trigger(&mut plan, key)
        {
            same_page.extend(group);
            same_page.sort_by_key(|index| Reverse(events[*index].severity));
        } else {
            plan.push((group, action));
        }
    }
    Ok(plan)
}

/// Returns the group of the latest trigger in the plan, if that has this key and nothing was resolved after it.
fn latest_trigger<'a>(plan: &'a mut [(Group, PagerAction)], key: &str) -> Option<&'a mut Group> {
    let (group, action) = plan.iter_mut().rfind(|(_, action)| !matches!(action, PagerAction::Nothing))?;
    let is_same_page = matches!(action, PagerAction::Trigger(latest_key) if latest_key == key);
    if is_same_page && !pagerduty::is_key_of_a_condition(key) { Some(group) } else { None }
}

impl History {
    async fn load(conn: &mut Conn, webhook: &str, alerts: &[QueuedAlert]) -> Result<Self> {
        let violations = alerts.iter().filter_map(|alert| alert.event.data.as_violation());
        let conditions = violations.map(|violation| violation.condition.as_str()).collect();
        let episodes = conn.episodes(webhook, &conditions).await?;
        let mut history = Self { episodes, gathered_pages: BTreeMap::new() };

        let mut commits: Vec<CommitSeq> = Vec::new();
        for episode in alerts.iter().filter_map(|alert| history.episode_of(alert)) {
            commits.extend(paging_starts(episode).map(|start| start.commit));
        }
        commits.sort_unstable();
        commits.dedup();

        for commit in commits {
            if let Some(page) = GatheredPage::load(conn, webhook, commit).await? {
                history.gathered_pages.insert(commit, page);
            }
        }
        Ok(history)
    }

    /// Returns `None` unless the alert starts or ends a violation.
    fn episode_of(&self, alert: &QueuedAlert) -> Option<&Episode> {
        self.episodes.containing(&alert.event.data.as_violation()?.condition, alert.event_seq)
    }

    fn action(&self, alert: &QueuedAlert) -> PagerAction {
        let own_key = pagerduty::dedup_key(&alert.event);
        if alert.event.kind().closes().is_some() {
            // The condition's own key is always resolved. A replay can gather a violation that has paged alone, and
            // PagerDuty ignores a key that is not open.
            let mut keys = vec![own_key];
            keys.extend(self.pages_ended_by(alert));
            return PagerAction::Resolve(keys);
        }

        let Some(episode) = self.episode_of(alert) else { return PagerAction::Trigger(own_key) };
        let Some(start) = paging_starts(episode).find(|start| start.event_seq == alert.event_seq) else {
            return PagerAction::Nothing;
        };
        match self.gathered_pages.get(&start.commit) {
            Some(page) => PagerAction::Trigger(page.key.clone()),
            None => PagerAction::Trigger(own_key),
        }
    }

    /// Returns the keys of the gathered pages for which this is the last end that the webhook gets.
    fn pages_ended_by(&self, end: &QueuedAlert) -> Vec<String> {
        let Some(episode) = self.episode_of(end) else { return Vec::new() };
        let mut keys = Vec::new();
        for page in paging_starts(episode).filter_map(|start| self.gathered_pages.get(&start.commit)) {
            let has_later_end = page.last_pending_end.is_some_and(|seq| seq > end.event_seq);
            if !page.has_open_violations && !has_later_end {
                keys.push(page.key.clone());
            }
        }
        keys
    }
}

impl GatheredPage {
    /// Returns `None` if the commit's violations are few enough to page separately.
    async fn load(conn: &mut Conn, webhook: &str, commit: CommitSeq) -> Result<Option<Self>> {
        let violations = conn.violations_raised_by(commit).await?;
        let conditions = violations.iter().map(|violation| violation.condition.as_str()).collect();
        let episodes = conn.episodes(webhook, &conditions).await?;

        let mut gathered: Vec<&Episode> = Vec::new();
        for violation in &violations {
            if let Some(episode) = episodes.containing(&violation.condition, violation.event_seq)
                && paging_starts(episode).any(|start| start.event_seq == violation.event_seq)
            {
                gathered.push(episode);
            }
        }
        if gathered.len() <= MAX_SEPARATE_VIOLATION_PAGES {
            return Ok(None);
        }

        // The key depends on the log alone, so that neither a change of filters nor a replay can alter it.
        let Some(most_severe) = violations.iter().min_by_key(|violation| Reverse(violation.severity)) else {
            return Ok(None);
        };
        let ends = gathered.iter().filter_map(|episode| episode.end.as_ref());
        Ok(Some(Self {
            key: most_severe.id.0.clone(),
            has_open_violations: gathered.iter().any(|episode| episode.end.is_none()),
            last_pending_end: ends.filter(|end| end.is_pending).map(|end| end.event_seq).max(),
        }))
    }
}

/// Returns the starts that page: those that are more severe than every start that was queued before them.
fn paging_starts(episode: &Episode) -> impl Iterator<Item = &Start> {
    episode.starts.iter().filter(|start| !episode.starts.iter().any(|other| covers(other, start)))
}

fn covers(earlier: &Start, start: &Start) -> bool {
    earlier.delivery_seq < start.delivery_seq
        && earlier.severity >= start.severity
        && earlier.state != DeliveryState::Discarded
}
