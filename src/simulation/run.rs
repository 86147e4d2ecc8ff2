//! Carries out a history's steps, and hands what is told to the oracles.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use chrono::TimeDelta;
use fastrand::Rng;
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::changes::{self, PEOPLE};
use super::config::{self, Alerting, Watching};
use super::oracle::{Oracle, Told, Verdict};
use super::step::Step;
use super::storage::Recorder;
use super::world::{Faults, Wire, World};
use crate::atlas::Client;
use crate::audit::{Auditor, InputFiles, Services, Setup};
use crate::model::{Roster, Standing};
use crate::vitals::lock;

const IN_AN_ORGANIZATION: [&str; 6] = ["users", "teams", "apiKeys", "serviceAccounts", "settings", "events"];
const IN_A_PROJECT: [&str; 10] = [
    "clusters",
    "users",
    "teams",
    "apiKeys",
    "serviceAccounts",
    "databaseUsers",
    "invites",
    "customDBRoles/roles",
    "accessList",
    "events",
];

/// What a history came to.
#[derive(Default)]
pub struct Summary {
    pub event_types: Vec<String>,
    /// How many of the events the oracle had predicted in full.
    pub predicted: usize,
}

pub struct Run {
    /// These three have an item for each organization.
    worlds: Vec<Arc<Mutex<World>>>,
    watching: Vec<Watching>,
    oracles: Vec<Oracle>,
    alerting: Alerting,
    is_roster_broken: Arc<AtomicBool>,
    storage: Recorder,
    auditor: Option<Arc<Auditor<Recorder>>>,
    summary: Summary,
    story: Vec<String>,
}

impl Run {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(!seed);
        let (alerting, skew) =
            (Alerting::new(&mut rng), TimeDelta::milliseconds([0, 0, 0, 40_500, -7_200_300][rng.usize(..5)]));
        let staff: BTreeSet<String> = PEOPLE[..2].iter().map(|name| (*name).to_owned()).collect();
        let (mut worlds, mut watching, mut oracles) = (Vec::new(), Vec::new(), Vec::new());
        for number in 0..if rng.u8(..6) == 0 { 2 } else { 1 } {
            let mut world = World::new(changes::organization(number, &mut rng), staff.clone(), rng.fork());
            (world.skew, world.page_size) = (skew, (rng.u8(..4) == 0).then_some(2));
            let (mut own, ids) =
                (Watching::everything(&format!("key-{number}")), Vec::from_iter(world.org.projects.keys().cloned()));
            (0..rng.u8(..3)).for_each(|_| own.edit(&ids, &mut rng));
            oracles.push(Oracle::new(&own, &alerting));
            watching.push(own);
            worlds.push(Arc::new(Mutex::new(world)));
        }
        let storage = if seed % 50 == 7 { Recorder::in_sqlite() } else { Recorder::in_memory() };
        let story = vec![format!("{watching:?} {alerting:?} skew {skew} pages {:?}", lock(&worlds[0]).page_size)];
        let (is_roster_broken, auditor, summary) = Default::default();
        let mut run = Self { worlds, watching, oracles, alerting, is_roster_broken, storage, auditor, summary, story };
        run.restart();
        run
    }

    pub fn story(&mut self) -> String {
        self.collect_story();
        self.story.join("\n")
    }

    pub fn summary(self) -> Summary {
        Summary { predicted: self.oracles.iter().map(|oracle| oracle.predicted).sum(), ..self.summary }
    }

    fn collect_story(&mut self) {
        self.oracles.iter_mut().for_each(|oracle| self.story.append(&mut oracle.story));
    }

    pub async fn step(&mut self, step: Step) -> Verdict {
        self.collect_story();
        self.story.push(format!("{step:?}"));
        let rng = |dice: u32| Rng::with_seed(dice.into());
        if matches!(step, Step::FastLane(_) | Step::Demotion(_) | Step::Settle) {
            self.settle().await?;
        }
        self.begin();
        match step {
            Step::Settle => {}
            Step::Change(dice) => self.change(Some(0), &mut rng(dice)),
            Step::EditAlerting(dice) => {
                self.alerting.edit(&mut rng(dice));
                self.reconfigure();
            }
            Step::Wait(minutes) => sleep(Duration::from_secs(u64::from(minutes) * 60)).await,
            Step::Restart => self.restart(),
            Step::FastLane(dice) => {
                // The first turn shows the fast lane how things stand.
                self.turns(1).await;
                self.change(Some(0), &mut rng(dice));
                self.turns(5).await;
                self.hear()?;
                self.each_oracle(|oracle, world| oracle.expect_fast_lane(world))?;
            }
            faulty => {
                self.oracles.iter_mut().for_each(Oracle::note_fault);
                self.faulty_step(faulty).await?;
            }
        }
        self.hear()?;
        // Feed entries are dated to the second, so only faults may put two changes into the same one.
        let is_calm = self.oracles.iter().all(Oracle::is_calm);
        sleep(Duration::from_millis(if is_calm { 1100 } else { 700 })).await;
        Ok(())
    }

    async fn faulty_step(&mut self, step: Step) -> Verdict {
        let rng = |dice: u32| Rng::with_seed(dice.into());
        match step {
            Step::EditWatching(dice) => {
                lock(&self.worlds[0]).is_demoted = false;
                let ids = Vec::from_iter(lock(&self.worlds[0]).org.projects.keys().cloned());
                self.watching[0].edit(&ids, &mut rng(dice));
                self.reconfigure();
            }
            Step::UnloggedChange(dice) => self.change([None, Some(3), Some(200)][dice as usize % 3], &mut rng(dice)),
            Step::Poll(dice) => self.with_faults(dice, self.poll()).await,
            Step::Turn(dice) => self.with_faults(dice, self.turns(1)).await,
            Step::Both(dice) => self.with_faults(dice, futures_util::future::join(self.poll(), self.turns(3))).await,
            Step::Crash(dice) => {
                self.with_faults(dice, timeout(Duration::from_millis(u64::from(dice) % 1500), self.poll())).await;
                self.restart();
            }
            Step::Outage(dice) => {
                self.break_something(&mut rng(dice));
                for _ in 0..3 {
                    sleep(Duration::from_secs(61)).await;
                    self.poll().await;
                }
                self.hear()?;
                self.each_oracle(|oracle, world| oracle.expect_alarms(world))?;
                self.oracles[0].expect_roster_alarm(self.is_roster_broken.load(Relaxed))?;
            }
            Step::Demotion(dice) => {
                lock(&self.worlds[0]).change(Some(TimeDelta::zero()), |org| changes::of_people(org, &mut rng(dice)));
                lock(&self.worlds[0]).is_demoted = true;
                self.oracles[0].note_demotion();
                self.poll().await;
                self.hear()?;
                self.oracles[0].expect_gains_of_people(&lock(&self.worlds[0]))?;
            }
            _ => unreachable!("{step:?} has no fault"),
        }
        Ok(())
    }

    async fn settle(&mut self) -> Verdict {
        self.is_roster_broken.store(false, Relaxed);
        for world in &self.worlds {
            let mut world = lock(world);
            (world.broken, world.is_demoted) = Default::default();
        }
        // Late entries have shown by then, and a paced listing is due again.
        sleep(Duration::from_secs(400)).await;
        self.begin();
        self.poll().await;
        self.hear()?;
        for (oracle, world) in self.oracles.iter_mut().zip(&self.worlds) {
            let org = lock(world).org.id.clone();
            let now = lock(world).now();
            let access = self.storage.access(&org, now).await;
            oracle.settle(&lock(world), &access)?;
            lock(world).failed.clear();
        }
        sleep(Duration::from_secs(4)).await;
        Ok(())
    }

    fn begin(&mut self) {
        self.oracles.iter_mut().zip(&self.worlds).for_each(|(oracle, world)| oracle.begin_step(lock(world).now()));
    }

    fn each_oracle(&mut self, check: impl Fn(&mut Oracle, &World) -> Verdict) -> Verdict {
        self.oracles.iter_mut().zip(&self.worlds).try_for_each(|(oracle, world)| check(oracle, &lock(world)))
    }

    /// Gives each new event to the oracle of its organization.
    fn hear(&mut self) -> Verdict {
        let mut told = vec![Vec::new(); self.worlds.len()];
        for alert in self.storage.take_alerts() {
            let event = json!(alert.event);
            let is_its =
                |number: &usize| match event["data"]["condition"].as_str().and_then(|it| it.strip_prefix("audit:")) {
                    Some(credential) => credential.starts_with(&format!("{number}-")),
                    None => event["data"]["organization"]["id"] == lock(&self.worlds[*number]).org.id,
                };
            let number = (0..self.worlds.len()).find(is_its).unwrap_or(0);
            self.summary.event_types.push(alert.event.kind().to_string());
            let at = alert.event.timestamp + lock(&self.worlds[0]).skew;
            told[number].push(Told { event, at, webhooks: alert.webhooks });
        }
        let mut all = self.oracles.iter_mut().zip(&self.worlds).zip(told);
        all.try_for_each(|((oracle, world), told)| oracle.hear(told, &lock(world)))
    }

    /// Its entries show after so many seconds, or never.
    fn change(&self, delay: Option<i64>, rng: &mut Rng) {
        let (delay, chosen) = (delay.map(TimeDelta::seconds), rng.usize(..self.worlds.len()));
        let (person, roster_edit) = (PEOPLE[rng.usize(..4)], rng.u8(..25));
        if roster_edit > 1 {
            return lock(&self.worlds[chosen]).change(delay, |org| changes::change(org, rng));
        }
        let is_hired = roster_edit == 0;
        for (number, world) in self.worlds.iter().enumerate() {
            let mut world = lock(world);
            world.staff.retain(|name| name != person);
            world.staff.extend(is_hired.then(|| person.to_owned()));
            world.change(delay, |org| {
                if is_hired && number == chosen {
                    changes::hire(org, person);
                }
            });
        }
    }

    fn break_something(&self, rng: &mut Rng) {
        let mut world = lock(&self.worlds[rng.usize(..self.worlds.len())]);
        let (org, projects) = (world.org.id.clone(), Vec::from_iter(world.org.projects.keys().cloned()));
        let (scopes, resource) = match rng.u8(..8) {
            0 => return self.is_roster_broken.store(true, Relaxed),
            1..=3 => (vec![org], rng.choice(IN_AN_ORGANIZATION)),
            4 | 5 => (Vec::from_iter(rng.choice(projects)), rng.choice(IN_A_PROJECT)),
            _ => (projects, rng.choice(IN_A_PROJECT)),
        };
        world.broken.extend(scopes.into_iter().map(|scope| (scope, resource.unwrap().to_owned())));
        world.failed.retain(|(_, resource)| resource == "settings");
    }

    fn reconfigure(&mut self) {
        self.story.push(format!("  {:?} {:?}", self.watching[0], self.alerting));
        self.oracles.iter_mut().zip(&self.watching).for_each(|(oracle, own)| oracle.configure(own, &self.alerting));
        self.restart();
    }

    fn restart(&mut self) {
        let mut clients = Vec::new();
        for (world, watching) in self.worlds.iter().zip(&self.watching) {
            let wires =
                watching.credentials.iter().map(|(_, permit)| Wire { world: world.clone(), permit: permit.clone() });
            clients.extend(wires.map(|wire| Arc::new(Client::over(Arc::new(wire)))));
        }
        let world = self.worlds[0].clone();
        let clock = Arc::new(move || {
            let world = lock(&world);
            world.now() - world.skew
        });
        let setup = Setup {
            settings: config::settings(&self.watching, &self.alerting),
            clients,
            concurrency: (6, 4),
            fresh_until: Box::new(|_, ended| ended),
            roster: self.alerting.has_roster.then(|| self.roster()),
            states: None,
        };
        let auditor = Auditor::new(Services { clock, ..Services::new(self.storage.clone()) }, setup);
        auditor.retry_gaps();
        self.auditor = Some(auditor);
    }

    fn roster(&self) -> InputFiles<Roster> {
        let (world, is_broken) = (self.worlds[0].clone(), self.is_roster_broken.clone());
        InputFiles::new(Box::new(move |_| {
            let mut roster = Roster::default();
            lock(&world).staff.iter().for_each(|name| roster.add(std::slice::from_ref(name), &Standing::Active));
            let read = if is_broken.load(Relaxed) { Err("it is broken".to_owned()) } else { Ok(Arc::new(roster)) };
            Box::pin(std::future::ready(read))
        }))
    }

    async fn poll(&self) {
        self.auditor.as_ref().unwrap().poll(&Arc::default()).await.unwrap();
    }

    async fn turns(&self, count: u8) {
        for _ in 0..count {
            self.auditor.as_ref().unwrap().watch(&Arc::default()).await.unwrap();
            sleep(Duration::from_millis(300)).await;
        }
    }

    async fn with_faults(&self, dice: u32, work: impl Future) {
        let mut rng = Rng::with_seed(dice.into());
        let faults = Faults {
            failing: [0, 0, 4, 20][rng.usize(..4)],
            slow: [0, 3, 15][rng.usize(..3)],
            short: [0, 0, 25][rng.usize(..3)],
            // With both clocks wrong, nothing says what time it is.
            date_error: TimeDelta::days(if rng.u8(..6) == 0 && lock(&self.worlds[0]).skew.is_zero() { 365 } else { 0 }),
        };
        for world in &self.worlds {
            let mut world = lock(world);
            (world.faults, world.rng, world.shortened) = (faults, rng.fork(), BTreeSet::new());
        }
        let meddle = async {
            for _ in 0..rng.u8(..4) {
                sleep(Duration::from_millis(rng.u64(..if faults.slow > 3 { 4000 } else { 600 }))).await;
                self.change([None, Some(3), Some(200)].get(rng.usize(..9)).copied().unwrap_or(Some(0)), &mut rng);
            }
        };
        futures_util::future::join(work, meddle).await;
        self.worlds.iter().for_each(|world| lock(world).faults = Faults::default());
    }
}
