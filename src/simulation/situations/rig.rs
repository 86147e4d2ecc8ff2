//! The setup of every situation: one organization, and the audit that watches it.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use chrono::TimeDelta;
use fastrand::Rng;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::faults::{ALWAYS, Fault, FaultyWire, Traffic};
use super::inspect::types_and_severities;
use crate::atlas::Client;
use crate::audit::{Auditor, InputFiles, Services, Setup, Stats};
use crate::fake_atlas::{Kind, Member, Org, Permit};
use crate::model::{Roster, Selector, Source, Time, Watch};
use crate::rules;
use crate::settings::Settings;
use crate::simulation::storage::Recorder;
use crate::simulation::world::{Wire, World, epoch};
use crate::vitals::lock;

pub const ADA: &str = "ada@example.com";
pub const BOB: &str = "bob@example.com";
pub const EVE: &str = "eve@example.net";

pub const OWNER: &[&str] = &["GROUP_OWNER"];
pub const READ: &[&str] = &["GROUP_READ_ONLY"];

pub const OFFICE: &str = "203.0.113.0/24";
pub const ANYWHERE: &str = "0.0.0.0/0";

/// Lengths of time for [`wait_seconds`].
pub const HOUR: u64 = 3600;
pub const DAY: u64 = 24 * HOUR;

const FAST_LANE_INTERVAL: Duration = Duration::from_secs(15);

/// A change to the organization, as a table of cases holds it.
pub type Edit = fn(&mut Org);

pub struct Rig {
    /// Changes to the settings, the permits and the storage take effect at the next `restart`.
    pub settings: Settings,
    /// There is one permit for each of the settings' watches.
    pub permits: Vec<Permit>,
    pub storage: Recorder,
    /// The statistics of the last poll or turn of the fast lane.
    pub stats: Arc<Stats>,
    /// What the last turn of the fast lane could not read.
    pub fast_lane_error: Option<String>,
    /// When the last poll or turn of the fast lane started.
    run_started_at: Time,
    roster: Option<Arc<Roster>>,
    world: Arc<Mutex<World>>,
    traffic: Arc<Mutex<Traffic>>,
    auditor: Option<Arc<Auditor<Recorder>>>,
}

impl Rig {
    /// Sets up the organization Acme, in which Ada owns the projects prod and dev, and Bob reads prod.
    ///
    /// `prepare` may add to it. All of this looks a month old to the audit, and has no feed entries.
    pub fn new(prepare: impl FnOnce(&mut Org)) -> Self {
        // The jitter of the client's retries comes from the thread's generator.
        fastrand::seed(0);

        let mut org = Org::new(0, "Acme");
        org.frozen = Some(epoch());
        for project in ["prod", "dev"] {
            org.add_project(project);
            org.grant(project, Kind::User, ADA, OWNER);
        }
        org.grant("prod", Kind::User, BOB, READ);
        prepare(&mut org);
        org.age();

        let watch = Watch { name: "acme".into(), user: "first".into(), watch_budget: 100, ..Watch::default() };
        Self {
            settings: Settings { watches: vec![watch], watch_interval: FAST_LANE_INTERVAL, ..Settings::default() },
            permits: vec![Permit::OrgOwner],
            storage: Recorder::in_memory(),
            stats: Arc::default(),
            fast_lane_error: None,
            run_started_at: Time::default(),
            roster: None,
            world: Arc::new(Mutex::new(World::new(org, BTreeSet::new(), Rng::with_seed(0)))),
            traffic: Arc::default(),
            auditor: None,
        }
    }

    /// Sets up the same as `new`, and takes the baseline with a first poll.
    pub async fn watching(prepare: impl FnOnce(&mut Org)) -> Self {
        let mut rig = Self::new(prepare);
        assert_eq!(types_and_severities(&rig.poll().await), ["audit.baseline info"]);
        rig
    }

    /// Edits the first credential's table in the config, and restarts.
    pub fn configure(&mut self, edit: impl FnOnce(&mut Watch)) {
        edit(&mut self.settings.watches[0]);
        self.restart();
    }

    pub fn select_sources(&mut self, sources: &[Source]) {
        self.configure(|watch| watch.sources = Some(sources.to_vec()));
    }

    pub fn select_projects(&mut self, patterns: &[&str]) {
        self.configure(|watch| watch.projects = Some(selector(patterns)));
    }

    pub fn replace_credential(&mut self, permit: Permit) {
        self.permits[0] = permit;
        self.configure(|watch| watch.user += " replaced");
    }

    /// Adds a credential named "second" that watches the same as the first, and restarts.
    pub fn add_credential(&mut self, permit: Permit) {
        let watch = Watch { name: "second".into(), user: "second".into(), ..self.settings.watches[0].clone() };
        self.settings.watches.push(watch);
        self.permits.push(permit);
        self.restart();
    }

    /// Sets the roster, switches its rule on or off to match, and restarts.
    pub fn set_roster(&mut self, roster: Option<Roster>) {
        self.settings.policy.rules.roster = if roster.is_some() { Some(rules::roster::Roster) } else { None };
        self.roster = roster.map(Arc::new);
        self.restart();
    }

    /// Returns a permit to read these projects and nothing of the organization.
    pub fn permit_for_projects(&self, names: &[&str]) -> Permit {
        Permit::Projects(names.iter().map(|name| self.project_id(name)).collect())
    }

    /// Drops the auditor, so that only what it has stored survives.
    pub fn restart(&mut self) {
        self.auditor = None;
    }

    pub fn client(&self, permit: &Permit) -> Client {
        let wire = Wire { world: self.world.clone(), permit: permit.clone() };
        Client::over(Arc::new(FaultyWire { wire, traffic: self.traffic.clone() }))
    }

    /// Returns the running auditor, and starts one if there is none.
    pub fn auditor(&mut self) -> Arc<Auditor<Recorder>> {
        if let Some(auditor) = &self.auditor {
            return auditor.clone();
        }

        let setup = Setup {
            settings: self.settings.clone(),
            clients: self.permits.iter().map(|permit| Arc::new(self.client(permit))).collect(),
            concurrency: (32, 8),
            fresh_until: Box::new(|_, ended| ended),
            roster: self.roster.clone().map(roster_as_input),
            states: None,
        };
        let world = self.world.clone();
        let services = Services { clock: Arc::new(move || lock(&world).now()), ..Services::new(self.storage.clone()) };

        let auditor = Auditor::new(services, setup);
        self.auditor = Some(auditor.clone());
        auditor
    }

    pub fn org_id(&self) -> String {
        lock(&self.world).org.id.clone()
    }

    pub fn project_id(&self, name: &str) -> String {
        lock(&self.world).org.project_id(name)
    }

    pub fn member(&self, kind: Kind, name: &str) -> Member {
        lock(&self.world).org.members[&(kind, name.to_owned())].clone()
    }

    pub fn now(&self) -> Time {
        lock(&self.world).now()
    }

    /// Changes the organization. The feed entries of the change appear at once.
    pub async fn edit(&self, change: impl FnOnce(&mut Org)) {
        self.edit_with_feed_delay(Some(TimeDelta::zero()), change).await;
    }

    pub async fn edit_without_feed_entries(&self, change: impl FnOnce(&mut Org)) {
        self.edit_with_feed_delay(None, change).await;
    }

    /// Changes the organization. The feed entries of the change appear after `delay`, or never if that is `None`.
    pub async fn edit_with_feed_delay(&self, delay: Option<TimeDelta>, change: impl FnOnce(&mut Org)) {
        // Atlas's timestamps are in whole seconds, so this keeps any two steps from having the same one.
        wait_seconds(2).await;
        lock(&self.world).change(delay, change);
    }

    /// Waits just over a minute, polls, and returns the events that were raised.
    pub async fn poll(&mut self) -> Vec<Value> {
        wait_seconds(61).await;
        self.poll_now().await
    }

    pub async fn poll_now(&mut self) -> Vec<Value> {
        self.start_run();
        self.auditor().poll(&self.stats).await.unwrap();
        self.take_events()
    }

    /// Returns the events of several polls together.
    pub async fn poll_times(&mut self, count: usize) -> Vec<Value> {
        let mut events = Vec::new();
        for _ in 0..count {
            events.extend(self.poll().await);
        }
        events
    }

    pub async fn poll_after(&mut self, change: impl FnOnce(&mut Org)) -> Vec<Value> {
        self.edit(change).await;
        self.poll().await
    }

    /// Waits for the fast lane's interval, runs one turn of it, and returns the events that were raised.
    pub async fn fast_lane_turn(&mut self) -> Vec<Value> {
        sleep(FAST_LANE_INTERVAL).await;
        self.start_run();
        self.fast_lane_error = self.auditor().watch(&self.stats).await.unwrap();
        self.take_events()
    }

    fn start_run(&mut self) {
        self.stats = Arc::default();
        self.run_started_at = self.now();
        lock(&self.traffic).clear_requests();
    }

    fn take_events(&self) -> Vec<Value> {
        self.storage.take_alerts().iter().map(|alert| json!(alert.event)).collect()
    }

    /// Applies a fault to the next `times` requests whose path matches `glob`.
    pub fn inject(&self, glob: &str, fault: Fault, times: usize) {
        lock(&self.traffic).plan_fault(glob, fault, 0..times);
    }

    /// Lets the next request whose path matches `glob` through, and applies a fault to all later ones.
    pub fn inject_from_second_request(&self, glob: &str, fault: Fault) {
        lock(&self.traffic).plan_fault(glob, fault, 1..ALWAYS);
    }

    /// Makes every request whose path matches `glob` fail, until the faults are cleared.
    pub fn make_unreadable(&self, glob: &str) {
        self.inject(glob, Fault::unreadable(), ALWAYS);
    }

    pub fn clear_faults(&self) {
        lock(&self.traffic).clear_faults();
    }

    /// Counts the requests of the last poll or turn whose path matches `glob`.
    pub fn request_count(&self, glob: &str) -> usize {
        lock(&self.traffic).request_count(glob)
    }

    /// Returns the time from the start of the last poll or turn until an event was raised.
    pub fn seconds_until(&self, event: &Value) -> i64 {
        let raised_at: Time = event["timestamp"].as_str().unwrap().parse().unwrap();
        (raised_at - self.run_started_at).num_seconds()
    }

    /// Returns the time since the start of the last poll or turn.
    pub fn seconds_taken(&self) -> i64 {
        (self.now() - self.run_started_at).num_seconds()
    }
}

fn roster_as_input(roster: Arc<Roster>) -> InputFiles<Roster> {
    InputFiles::new(Box::new(move |_| Box::pin(std::future::ready(Ok(roster.clone())))))
}

pub async fn wait_seconds(seconds: u64) {
    sleep(Duration::from_secs(seconds)).await;
}

pub fn selector(patterns: &[&str]) -> Selector {
    Selector(patterns.iter().map(|pattern| (*pattern).to_owned()).collect())
}
