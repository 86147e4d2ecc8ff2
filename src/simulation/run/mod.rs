//! Performs the steps of a history, and calls the oracles to check what the audit made of them.
//!
//! `Run::step` is the place to start reading. `daemon` starts and drives the audit, and `faults` injects the faults.

mod daemon;
mod faults;

use crate::query::rule_files::FileContents;
use crate::settings::Settings;
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use chrono::TimeDelta;
use fastrand::Rng;
use futures_util::future::join;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::changes::{self, PEOPLE};
use super::config::{self, Alerting, Watching};
use super::oracle::{CheckResult, Event, Oracle, QueryAnswers};
use super::pick;
use super::step::{Step, StepSeed};
use super::storage::Recorder;
use super::world::{FeedDelay, World};
use crate::audit::Auditor;
use crate::vitals::lock;

/// How far Atlas's clock may be ahead of the audit's, in milliseconds.
const CLOCK_SKEWS: [i64; 5] = [0, 0, 0, 40_500, -7_200_300];

const NO_DELAY: FeedDelay = Some(TimeDelta::zero());

/// The ways in which a feed can fail: its entries are lost, slightly late or very late.
const FAULTY_DELAYS: [FeedDelay; 3] = [None, Some(TimeDelta::seconds(3)), Some(TimeDelta::seconds(200))];

/// The statistics of a history that passed.
pub struct Summary {
    /// The type of each event that was raised.
    pub event_types: Vec<String>,
    /// How many of the events the oracles predicted in full.
    pub predicted_events: usize,
}

/// One organization in Atlas, with the config that watches it and the oracle that checks its events.
struct Organization {
    world: Arc<Mutex<World>>,
    watching: Watching,
    oracle: Oracle,
}

impl Organization {
    fn random(number: usize, alerting: &Alerting, skew: TimeDelta, rng: &mut Rng) -> Self {
        let org = changes::random_organization(number, rng);
        let staff: BTreeSet<String> = PEOPLE[..2].iter().map(|name| (*name).to_owned()).collect();
        let mut world = World::new(org, staff, rng.fork());
        world.skew = skew;
        if rng.u8(..4) == 0 {
            world.page_size = Some(2);
        }

        let mut watching = Watching::everything(&format!("key-{number}"));
        for _ in 0..rng.u8(..3) {
            watching.edit(&world.project_ids(), rng);
        }

        let oracle = Oracle::new(&watching, alerting);
        Self { world: Arc::new(Mutex::new(world)), watching, oracle }
    }

    fn world(&self) -> MutexGuard<'_, World> {
        lock(&self.world)
    }
}

/// The state of a history while it runs.
pub struct Run {
    /// There are one or two. Edits of the config and demotions affect only the first.
    organizations: Vec<Organization>,
    alerting: Alerting,
    is_roster_broken: Arc<AtomicBool>,
    storage: Recorder,
    auditor: Option<Arc<Auditor<Recorder>>>,
    event_types: Vec<String>,
    /// The steps, changes and events so far. They are printed when a check fails.
    log: Vec<String>,
}

impl Run {
    pub fn new(seed: u64) -> Self {
        // The seed is inverted, so that these draws differ from those that chose the steps.
        let mut rng = Rng::with_seed(!seed);
        let alerting = Alerting::new(&mut rng);
        let skew = TimeDelta::milliseconds(pick(&mut rng, &CLOCK_SKEWS));
        let count = if rng.u8(..6) == 0 { 2 } else { 1 };
        let organizations = (0..count).map(|number| Organization::random(number, &alerting, skew, &mut rng)).collect();

        // SQLite is slow, so only some histories use it. Only in those are the answers of the commands checked.
        let uses_sqlite = seed % 50 == 7 || std::env::var_os("ATLAS_AUDIT_SQLITE").is_some();
        let storage = if uses_sqlite { Recorder::in_sqlite() } else { Recorder::in_memory() };

        let mut run = Self {
            organizations,
            alerting,
            is_roster_broken: Arc::default(),
            storage,
            auditor: None,
            event_types: Vec::new(),
            log: Vec::new(),
        };
        let page_size = run.organizations[0].world().page_size;
        run.log.push(format!("{:?} {:?} skew {skew} pages {page_size:?}", run.watch_configs(), run.alerting));
        run.restart();
        run
    }

    /// Performs one step, and checks the events that it raised.
    pub async fn step(&mut self, step: Step) -> CheckResult {
        self.collect_oracle_logs();
        self.log.push(format!("{step:?}"));

        if step.starts_with_checkpoint() {
            self.checkpoint().await?;
        }

        self.begin_step();
        if step.is_fault() {
            for organization in &mut self.organizations {
                organization.oracle.note_fault();
            }
        }
        self.perform(step).await?;
        self.check_new_events()?;

        // Feed entries are dated to the second. Two changes may share a second only after a fault.
        let is_fault_free = self.organizations.iter().all(|organization| organization.oracle.is_fault_free());
        sleep(Duration::from_millis(if is_fault_free { 1100 } else { 700 })).await;
        Ok(())
    }

    pub fn log(&mut self) -> String {
        self.collect_oracle_logs();
        self.log.join("\n")
    }

    pub fn summary(self) -> Summary {
        let predicted_events = self.organizations.iter().map(|organization| organization.oracle.predicted_events).sum();
        Summary { event_types: self.event_types, predicted_events }
    }

    async fn perform(&mut self, step: Step) -> CheckResult {
        match step {
            // `step` has already run the checkpoint.
            Step::Checkpoint => {}
            Step::Change(seed) => self.make_change(NO_DELAY, &mut step_rng(seed)),
            Step::EditAlerting(seed) => {
                self.alerting.edit(&mut step_rng(seed));
                self.apply_config();
            }
            Step::Wait { minutes } => sleep(Duration::from_secs(u64::from(minutes) * 60)).await,
            Step::Restart => self.restart(),
            Step::FastLane(seed) => self.change_under_fast_lane(seed).await?,
            Step::EditWatching(seed) => self.edit_watching(seed),
            Step::ChangeWithDelayedFeed(seed) => {
                let delay = FAULTY_DELAYS[seed as usize % FAULTY_DELAYS.len()];
                self.make_change(delay, &mut step_rng(seed));
            }
            Step::FaultyPoll(seed) => self.with_faults(seed, self.poll()).await,
            Step::FaultyFastLane(seed) => self.with_faults(seed, self.run_fast_lane(1)).await,
            Step::FaultyPollAndFastLane(seed) => self.with_faults(seed, join(self.poll(), self.run_fast_lane(3))).await,
            Step::Crash(seed) => {
                let time_to_crash = Duration::from_millis(u64::from(seed) % 1500);
                self.with_faults(seed, timeout(time_to_crash, self.poll())).await;
                self.restart();
            }
            Step::Outage(seed) => self.poll_during_outage(seed).await?,
            Step::Demotion(seed) => self.poll_after_demotion(seed).await?,
        }
        Ok(())
    }

    /// Ends every fault and polls once. Each oracle then checks that the audit has caught up with the truth.
    async fn checkpoint(&mut self) -> CheckResult {
        self.end_outages_and_demotion();

        // After this wait every late feed entry has arrived, and a rate-limited listing is due again.
        sleep(Duration::from_secs(400)).await;
        self.begin_step();
        self.poll().await;
        self.check_new_events()?;

        let settings = config::settings(&self.watch_configs(), &self.alerting);
        let roster = self.alerting.has_roster.then(|| daemon::roster_of(&self.organizations[0].world()));
        let files = FileContents { roster, ..FileContents::default() };
        for organization in &mut self.organizations {
            let answers = run_queries(&self.storage, organization, &settings, &files).await;
            let mut world = lock(&organization.world);
            organization.oracle.check_checkpoint(&world, &answers)?;
            world.failed.clear();
        }

        sleep(Duration::from_secs(4)).await;
        Ok(())
    }

    async fn change_under_fast_lane(&mut self, seed: StepSeed) -> CheckResult {
        // The first turn lets the fast lane see the state before the change.
        self.run_fast_lane(1).await;
        self.make_change(NO_DELAY, &mut step_rng(seed));
        self.run_fast_lane(5).await;

        self.check_new_events()?;
        for Organization { world, oracle, .. } in &mut self.organizations {
            oracle.check_fast_lane(&lock(world))?;
            // The fast lane has read Atlas between two checkpoints, which rules out an exact prediction at the next.
            oracle.note_fault();
        }
        Ok(())
    }

    async fn poll_during_outage(&mut self, seed: StepSeed) -> CheckResult {
        self.start_outage(&mut step_rng(seed));
        for _ in 0..3 {
            sleep(Duration::from_secs(61)).await;
            self.poll().await;
        }

        self.check_new_events()?;
        for Organization { world, oracle, .. } in &self.organizations {
            oracle.check_outages_have_alarms(&lock(world))?;
        }
        if self.is_roster_broken.load(Relaxed) {
            self.organizations[0].oracle.check_broken_roster_has_alarm()?;
        }
        Ok(())
    }

    async fn poll_after_demotion(&mut self, seed: StepSeed) -> CheckResult {
        let demoted = &mut self.organizations[0];
        demoted.world().change(NO_DELAY, |org| changes::grant_indirect_access(org, &mut step_rng(seed)));
        demoted.world().is_demoted = true;
        demoted.oracle.note_demotion();

        self.poll().await;

        self.check_new_events()?;
        let demoted = &self.organizations[0];
        demoted.oracle.check_gains_after_demotion(&demoted.world())
    }

    fn edit_watching(&mut self, seed: StepSeed) {
        let edited = &mut self.organizations[0];
        edited.world().is_demoted = false;
        let project_ids = edited.world().project_ids();
        edited.watching.edit(&project_ids, &mut step_rng(seed));
        self.apply_config();
    }

    /// Passes an edited config to the oracles, and restarts the audit with it.
    fn apply_config(&mut self) {
        self.log.push(format!("  {:?} {:?}", self.organizations[0].watching, self.alerting));
        for Organization { watching, oracle, .. } in &mut self.organizations {
            oracle.configure(watching, &self.alerting);
        }
        self.restart();
    }

    /// Makes a random change to one organization or, less often, to the roster.
    fn make_change(&self, delay: FeedDelay, rng: &mut Rng) {
        let chosen = rng.usize(..self.organizations.len());
        let person = pick(rng, &PEOPLE);
        match rng.u8(..25) {
            0 => self.hire(person, chosen, delay),
            1 => self.dismiss(person, delay),
            _ => self.organizations[chosen].world().change(delay, |org| changes::make_random_change(org, rng)),
        }
    }

    /// Adds a person to the roster, which all organizations share, and gives them access to one organization.
    fn hire(&self, person: &str, employer: usize, delay: FeedDelay) {
        for (number, organization) in self.organizations.iter().enumerate() {
            let mut world = organization.world();
            world.staff.insert(person.to_owned());
            world.change(delay, |org| {
                if number == employer {
                    changes::add_new_hire(org, person);
                }
            });
        }
    }

    /// Removes a person from the roster. They keep their access in Atlas.
    fn dismiss(&self, person: &str, delay: FeedDelay) {
        for organization in &self.organizations {
            let mut world = organization.world();
            world.staff.remove(person);
            // The empty change records a snapshot with the new roster.
            world.change(delay, |_| {});
        }
    }

    fn begin_step(&mut self) {
        for Organization { world, oracle, .. } in &mut self.organizations {
            oracle.begin_step(lock(world).now());
        }
    }

    /// Passes each event that was committed since the last call to the oracle of its organization.
    fn check_new_events(&mut self) -> CheckResult {
        let skew = self.organizations[0].world().skew;
        let mut events_by_organization = vec![Vec::new(); self.organizations.len()];
        for alert in self.storage.take_alerts() {
            self.event_types.push(alert.event.kind().to_string());
            let event = Event { json: json!(alert.event), at: alert.event.timestamp + skew, webhooks: alert.webhooks };
            events_by_organization[self.organization_of(&event.json)].push(event);
        }

        for (organization, events) in self.organizations.iter_mut().zip(events_by_organization) {
            organization.oracle.check_new_events(events, &lock(&organization.world))?;
        }
        Ok(())
    }

    /// Returns the number of the organization that an event is about. The first organization takes the events that
    /// are about none, such as the alarm for the roster.
    fn organization_of(&self, event: &Value) -> usize {
        let condition = event["data"]["condition"].as_str().unwrap_or_default();
        for (number, organization) in self.organizations.iter().enumerate() {
            let is_match = match condition.strip_prefix("audit:") {
                // An alarm names a credential, whose name starts with the number of its organization.
                Some(credential) => credential.starts_with(&format!("{number}-")),
                None => event["data"]["organization"]["id"] == organization.world().org.id,
            };
            if is_match {
                return number;
            }
        }
        0
    }

    fn watch_configs(&self) -> Vec<Watching> {
        self.organizations.iter().map(|organization| organization.watching.clone()).collect()
    }

    fn collect_oracle_logs(&mut self) {
        for organization in &mut self.organizations {
            self.log.append(&mut organization.oracle.log);
        }
    }
}

/// Asks the audit's database the queries whose answers the oracle checks at a checkpoint.
async fn run_queries(
    storage: &Recorder,
    organization: &Organization,
    settings: &Settings,
    files: &FileContents,
) -> QueryAnswers {
    let org_id = organization.world().org.id.clone();
    let now = organization.world().now();
    QueryAnswers {
        access: storage.access(&org_id, now).await,
        commands: storage.command_answers(&org_id, settings, files),
    }
}

fn step_rng(seed: StepSeed) -> Rng {
    Rng::with_seed(seed.into())
}
