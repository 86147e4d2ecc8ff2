//! Checks that, once the queues have drained, PagerDuty and Alertmanager have open exactly the conditions that are open
//! and were routed to them.
//!
//! Random violations go through the real router, outbox and formats. The two receivers are modelled from their
//! documentation, and see only the request bodies.
//!
//! `ATLAS_AUDIT_RECEIVER_HISTORIES` sets how many histories are run, and `ATLAS_AUDIT_SEED` sets the seed of the first.

use std::collections::{BTreeMap, BTreeSet};

use chrono::TimeDelta;
use fastrand::Rng;
use serde_json::Value;

use super::{number_from_env, pick};
use crate::config::{Config, Endpoint, Environment};
use crate::model::{
    self, Alert, Event, EventData, Listings, Location, Named, Principal, PrincipalKind, Resolution, Rule, ScopeId,
    Severity, Subject, Time, Violation,
};
use crate::notify::{self, BatchKind};
use crate::routing::{Route, Router};
use crate::store::{AttemptRecord, Check, EventFilter, QueueFilter, Store};

const DEFAULT_HISTORIES: u64 = 12;
const STEPS_PER_HISTORY: usize = 60;
const PEOPLE: usize = 9;

/// The webhooks whose names start with "late" are added to the config halfway through a history.
const CONFIG: &str = r#"
[organizations.acme]
client_id = "mdb_sa_id_0"
client_secret = "secret"

[webhooks.pager]
url = "http://127.0.0.1:1"
routing_key = "key"

[webhooks.late-pager]
url = "http://127.0.0.1:1"
routing_key = "key"
min_severity = "warning"

[webhooks.manager]
url = "http://127.0.0.1:1/api/v2/alerts"

[webhooks.late-manager]
url = "http://127.0.0.1:1/api/v2/alerts"
projects = ["prod"]
"#;

/// What a receiver has open.
#[derive(Default)]
struct ReceiverModel {
    /// For PagerDuty, the ids of the events that were triggered under each open `dedup_key`.
    pages: BTreeMap<String, BTreeSet<String>>,
    /// For Alertmanager, the label `condition` of each set of labels that is firing.
    alerts: BTreeMap<String, String>,
}

impl ReceiverModel {
    fn receive(&mut self, body: &str) {
        match serde_json::from_str(body).unwrap() {
            Value::Array(alerts) => {
                for alert in &alerts {
                    self.receive_alert(alert);
                }
            }
            page => self.receive_page(&page),
        }
    }

    fn receive_alert(&mut self, alert: &Value) {
        let labels = alert["labels"].to_string();
        if text(&alert["endsAt"]).parse::<Time>().unwrap() > model::now() {
            self.alerts.insert(labels, text(&alert["labels"]["condition"]));
        } else {
            self.alerts.remove(&labels);
        }
    }

    fn receive_page(&mut self, page: &Value) {
        let key = text(&page["dedup_key"]);
        if page["event_action"] == "resolve" {
            self.pages.remove(&key);
            return;
        }
        let details = &page["payload"]["custom_details"];
        let event_ids = self.pages.entry(key).or_default();
        event_ids.insert(text(&details["id"]));
        for gathered in details["gathered"].as_array().unwrap_or(&Vec::new()) {
            event_ids.insert(text(&gathered["id"]));
        }
    }
}

fn text(value: &Value) -> String {
    value.as_str().unwrap().to_owned()
}

/// A violation that has not ended.
struct OpenViolation {
    latest_start: Event,
    start_ids: BTreeSet<String>,
    /// The webhooks for which one of its starts was queued.
    webhooks: BTreeSet<String>,
}

struct History {
    rng: Rng,
    store: Store,
    endpoints: Vec<Endpoint>,
    has_late_webhooks: bool,
    open: BTreeMap<String, OpenViolation>,
    receivers: BTreeMap<String, ReceiverModel>,
}

impl History {
    fn configured_endpoints(&self) -> Vec<Endpoint> {
        let is_configured = |endpoint: &&Endpoint| self.has_late_webhooks || !endpoint.name.starts_with("late");
        self.endpoints.iter().filter(is_configured).cloned().collect()
    }

    async fn step(&mut self) {
        let endpoints = self.configured_endpoints();
        let endpoint = &endpoints[self.rng.usize(..endpoints.len())];
        match self.rng.u8(..12) {
            0..=2 => self.commit_changes(1).await,
            3..=5 => self.commit_changes(PEOPLE * 2).await,
            6..=8 => {
                let batch_size = self.rng.u32(1..12);
                let max_messages = self.rng.usize(1..8);
                self.deliver(endpoint, batch_size, max_messages).await;
            }
            9 => self.replay(endpoint).await,
            10 => self.store.prune(model::now() + TimeDelta::days(31)).await.unwrap(),
            _ => self.drain_and_check().await,
        }
    }

    /// Starts, raises again or ends the violations of up to `count` people in one commit.
    async fn commit_changes(&mut self, count: usize) {
        let routes: Vec<Route> = self.configured_endpoints().into_iter().map(|endpoint| endpoint.route).collect();
        let listings = Listings::default();
        let router = Router { routes: &routes, expected: &[], watches: &[], listings: &listings, muting: None };
        let end_chance = pick(&mut self.rng, &[0.0, 0.5, 1.0]);

        let conditions: BTreeSet<String> = (0..count).map(|_| format!("policy:{}", self.rng.usize(..PEOPLE))).collect();
        let mut alerts: Vec<Alert> = Vec::new();
        for condition in conditions {
            if self.rng.f64() < end_chance
                && let Some(violation) = self.open.remove(&condition)
            {
                alerts.push(router.ending(end_of(&violation.latest_start), &violation.webhooks));
                continue;
            }

            let alert = router.alert(random_start(&mut self.rng, &condition));
            let violation = self.open.entry(condition).or_insert_with(|| OpenViolation {
                latest_start: alert.event.clone(),
                start_ids: BTreeSet::new(),
                webhooks: BTreeSet::new(),
            });
            violation.latest_start = alert.event.clone();
            violation.start_ids.insert(alert.event.id.0.clone());
            violation.webhooks.extend(alert.webhooks.iter().cloned());
            alerts.push(alert);
        }

        let mut commit = self.store.begin(model::now).await.unwrap();
        commit.save_alerts(&mut alerts).await.unwrap();
        commit.finish(None).await.unwrap();
    }

    /// Queues a random range of the log again, as `deliveries retry --since` does.
    async fn replay(&mut self, endpoint: &Endpoint) {
        let mut conn = self.store.read().await.unwrap();
        let log = conn.events(&EventFilter::default(), None, false, u32::MAX).await.unwrap();
        let first = self.rng.usize(..=log.len());
        let last = self.rng.usize(first..=log.len());

        let mut seqs = Vec::new();
        for logged in log[first..last].iter().filter(|logged| endpoint.route.wants(&logged.event, &Listings::default()))
        {
            seqs.push(logged.seq);
            for violation in self.open.values_mut().filter(|open| open.start_ids.contains(&logged.event.id.0)) {
                violation.webhooks.insert(endpoint.name.clone());
            }
        }
        self.store.replay(&endpoint.name, &seqs, model::now()).await.unwrap();
    }

    /// Sends the first messages of a batch, as a worker does until its receiver fails. Returns whether there were any.
    async fn deliver(&mut self, endpoint: &Endpoint, batch_size: u32, max_messages: usize) -> bool {
        let mut conn = self.store.read().await.unwrap();
        let alerts = conn.queued_alerts(&endpoint.name, QueueFilter::All, batch_size).await.unwrap();
        let messages = notify::compose(&mut conn, endpoint, &alerts, BatchKind::Immediate).await.unwrap();

        let receiver = self.receivers.entry(endpoint.name.clone()).or_default();
        let mut delivered = Vec::new();
        for message in messages.iter().take(max_messages) {
            let events: Vec<&Event> = message.event_indexes.iter().map(|index| &alerts[*index].event).collect();
            for body in message.bodies(endpoint, &events).unwrap() {
                receiver.receive(&body);
            }
            delivered.extend(message.event_indexes.iter().map(|index| alerts[*index].seq));
        }

        // After a crash, what was sent but not yet recorded is sent again.
        let has_crashed = self.rng.u8(..8) == 0;
        if !has_crashed {
            let mut commit = self.store.begin(model::now).await.unwrap();
            commit.record_attempt(&delivered, AttemptRecord::DELIVERED).await.unwrap();
            commit.finish(None).await.unwrap();
        }
        !alerts.is_empty()
    }

    async fn drain_and_check(&mut self) {
        for endpoint in self.configured_endpoints() {
            while self.deliver(&endpoint, 500, usize::MAX).await {}
            if endpoint.route.is_pager {
                self.check_pages(&endpoint.name);
            } else {
                self.check_alerts(&endpoint.name);
                self.renew(&endpoint).await;
                self.check_alerts(&endpoint.name);
            }
        }
    }

    /// Restarts Alertmanager, which then has only what is sent again.
    async fn renew(&mut self, endpoint: &Endpoint) {
        let mut conn = self.store.read().await.unwrap();
        let conditions = conn.conditions("", false).await.unwrap();
        let receiver = self.receivers.entry(endpoint.name.clone()).or_default();

        let alerts_before = std::mem::take(&mut receiver.alerts);
        for start in notify::starts_to_renew(&mut conn, &endpoint.name, &conditions).await.unwrap() {
            receiver.receive(&notify::body(endpoint, &[&start]).unwrap());
        }
        assert_eq!(receiver.alerts, alerts_before, "{} is renewed under other labels", endpoint.name);
    }

    fn routed_to<'a>(&'a self, webhook: &'a str) -> impl Iterator<Item = (&'a String, &'a OpenViolation)> {
        self.open.iter().filter(move |(_, violation)| violation.webhooks.contains(webhook))
    }

    fn check_alerts(&self, webhook: &str) {
        let mut firing: Vec<&String> = self.receivers[webhook].alerts.values().collect();
        firing.sort();
        let open: Vec<&String> = self.routed_to(webhook).map(|(condition, _)| condition).collect();
        assert_eq!(firing, open, "in {webhook}");
    }

    fn check_pages(&self, webhook: &str) {
        let pages = &self.receivers[webhook].pages;
        for (condition, violation) in self.routed_to(webhook) {
            let is_paged = pages.values().any(|event_ids| !event_ids.is_disjoint(&violation.start_ids));
            assert!(is_paged, "{webhook} has no page for {condition}");
        }
        for (key, event_ids) in pages {
            let is_needed = self.routed_to(webhook).any(|(_, open)| !event_ids.is_disjoint(&open.start_ids));
            assert!(is_needed, "in {webhook}, the page {key} is open for no open violation");
        }
    }
}

/// Each call may give another severity, other projects and other names, as when a violation worsens or spreads, or
/// something is renamed.
fn random_start(rng: &mut Rng, condition: &str) -> Event {
    let named = |name: &str| Named { id: ScopeId(name.to_owned()), name: name.to_owned() };
    let projects = pick(rng, &[&["dev"][..], &["prod"], &["dev", "prod"]]).iter().map(|name| named(name)).collect();
    let location = Location::in_organization(&named(pick(rng, &["Acme", "Acme", "Acme Inc"])), projects);
    let person = Principal::new(PrincipalKind::User, condition, pick(rng, &["old@example.net", "new@example.net"]));

    let subject = Subject::person(person);
    let violation = Violation { rule: Rule::AllowedDomains, condition: condition.to_owned(), location, subject };
    let severity = pick(rng, &[Severity::Warning, Severity::Critical]);
    Event::new(EventData::PolicyViolated(Box::new(violation)), severity, condition, model::now())
}

fn end_of(start: &Event) -> Event {
    let violation = Box::new(start.data.as_violation().unwrap().clone());
    let data = EventData::PolicyResolved { violation, resolution: Some(Resolution::Fixed) };
    Event::new(data, Severity::Info, "ended", model::now())
}

async fn run_history(seed: u64) {
    let folder = tempfile::tempdir().unwrap();
    let config_file = folder.path().join("atlas-audit.toml");
    std::fs::write(&config_file, CONFIG).unwrap();
    let config = Config::load(Some(&config_file), &Environment::default()).unwrap();

    let mut history = History {
        rng: Rng::with_seed(seed),
        store: Store::open_to_audit(&folder.path().join("history.db"), Check::IfQuick).await.unwrap(),
        endpoints: config.webhooks.iter().map(|webhook| webhook.read_secrets().unwrap()).collect(),
        has_late_webhooks: false,
        open: BTreeMap::new(),
        receivers: BTreeMap::new(),
    };
    for step in 0..STEPS_PER_HISTORY {
        history.has_late_webhooks = step >= STEPS_PER_HISTORY / 2;
        history.step().await;
    }
    history.drain_and_check().await;
    history.store.close().await;
}

#[tokio::test]
async fn receivers_have_open_exactly_the_conditions_that_were_routed_to_them() {
    let first_seed = number_from_env("ATLAS_AUDIT_SEED", 0);
    for seed in first_seed..first_seed + number_from_env("ATLAS_AUDIT_RECEIVER_HISTORIES", DEFAULT_HISTORIES) {
        println!("ATLAS_AUDIT_SEED={seed}");
        run_history(seed).await;
    }
}
