//! One history: what is done to Atlas, to the config and to the daemon, step by step.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use chrono::TimeDelta;
use fastrand::Rng;
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::changes;
use super::oracle::{Config, Oracle, Told};
use super::storage::Memory;
use super::world::{Weather, Wire, World};
use crate::atlas::Client;
use crate::audit::{Auditor, Services, Setup};
use crate::model::{Policy, Route, Selector, Settings, Source, Watch};
use crate::simulator::Permit;
use crate::vitals::lock;

/// Each has its own dice, so that dropping one leaves the others as they were.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Change(u32),
    Configure(u32),
    /// Minutes.
    Wait(u32),
    Restart,
    /// A poll in fair weather with nothing else going on, after which all must be right.
    Settle,
    /// With failed and slow reads, and changes in the middle.
    Poll(u32),
    Turn(u32),
    Both(u32),
    /// A poll that is cut short by a restart.
    Crash(u32),
    /// One more project cannot be read for three polls, and until the next `Settle`.
    Outage(u32),
}

impl Step {
    pub fn calmed(self) -> Self {
        match self {
            Self::Poll(_) | Self::Both(_) | Self::Crash(_) | Self::Outage(_) => Self::Settle,
            other => other,
        }
    }
}

#[derive(Clone)]
pub struct History {
    seed: u64,
    pub steps: Vec<Step>,
}

impl History {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut steps = Vec::from_iter((rng.u8(..4) > 0).then_some(Step::Settle));
        steps.extend((0..rng.u8(6..20)).map(|_| match (rng.u8(..40), rng.u32(..100_000)) {
            (0..=21, dice) => Step::Change(dice),
            (22..=24, dice) => Step::Configure(dice),
            (25 | 26, dice) => Step::Wait([1, 20, 90, 26 * 1440, 40 * 1440][dice as usize % 5]),
            (27, _) => Step::Restart,
            (28 | 29, _) => Step::Settle,
            (30..=32, dice) => Step::Poll(dice),
            (33..=35, dice) => Step::Turn(dice),
            (36 | 37, dice) => Step::Both(dice),
            (38, dice) => Step::Crash(dice),
            (_, dice) => Step::Outage(dice),
        }));
        Self { seed, steps }
    }

    /// The type of each event, or what went wrong and the story up to then.
    pub fn run(&self) -> Result<Vec<String>, String> {
        fastrand::seed(self.seed);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        runtime.block_on(async {
            let mut run = Run::new(self.seed);
            for step in self.steps.iter().chain([&Step::Settle]) {
                run.oracle.story.push(format!("{step:?}"));
                run.step(*step).await.map_err(|failure| format!("{}\n{failure}", run.oracle.story.join("\n")))?;
            }
            Ok(lock(&run.storage.0).alerts.iter().map(|alert| alert.event.kind.to_string()).collect())
        })
    }
}

struct Run {
    world: Arc<Mutex<World>>,
    storage: Memory,
    config: Config,
    auditor: Arc<Auditor<Memory>>,
    oracle: Oracle,
    alerts_seen: usize,
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(!seed);
        let world = Arc::new(Mutex::new(World::new(changes::organization(&mut rng), rng.fork())));
        let (storage, mut config) = (Memory::default(), Config::default());
        (0..rng.u8(..3)).for_each(|_| edit(&mut config, &lock(&world), &mut rng));
        let (auditor, oracle) = (auditor(&world, &storage, &config), Oracle::new(&config));
        Self { world, storage, config, auditor, oracle, alerts_seen: 0 }
    }

    async fn step(&mut self, step: Step) -> Result<(), String> {
        sleep(Duration::from_millis(700)).await;
        let began = lock(&self.world).now();
        match step {
            Step::Change(dice) => self.change(&mut Rng::with_seed(dice.into())),
            Step::Configure(dice) => {
                edit(&mut self.config, &lock(&self.world), &mut Rng::with_seed(dice.into()));
                self.oracle.configure(&self.config);
                self.restart();
            }
            Step::Wait(minutes) => sleep(Duration::from_secs(u64::from(minutes) * 60)).await,
            Step::Restart => self.restart(),
            Step::Settle => {
                // Late entries have shown by then, and a paced listing is due again.
                lock(&self.world).broken.clear();
                sleep(Duration::from_secs(400)).await;
                self.poll().await;
            }
            Step::Poll(dice) => self.in_weather(dice, self.poll()).await,
            Step::Turn(dice) => self.in_weather(dice, self.turns(1)).await,
            Step::Both(dice) => self.in_weather(dice, futures_util::future::join(self.poll(), self.turns(3))).await,
            Step::Crash(dice) => {
                self.in_weather(dice, timeout(Duration::from_millis(u64::from(dice) % 2500), self.poll())).await;
                self.restart();
            }
            Step::Outage(dice) => {
                let project =
                    Rng::with_seed(dice.into()).choice(lock(&self.world).org.projects.keys()).cloned().unwrap();
                lock(&self.world).broken.push(format!("{project}/users"));
                for _ in 0..3 {
                    self.poll().await;
                }
            }
        }
        self.check(step, began)
    }

    fn check(&mut self, step: Step, began: crate::model::Time) -> Result<(), String> {
        let (world, tables) = (lock(&self.world), lock(&self.storage.0));
        let new = &tables.alerts[std::mem::replace(&mut self.alerts_seen, tables.alerts.len())..];
        let told = new.iter().map(|it| Told { event: json!(it.event), webhooks: it.webhooks.clone() });
        self.oracle.hear(told.collect(), &world.past, began)?;
        let answers = || tables.access(&world.org.id, world.now());
        match step {
            Step::Settle => self.oracle.settle(&world.past, world.now(), answers()),
            Step::Outage(_) => self.oracle.expect_alarm(&world.broken, &answers().0),
            _ => Ok(()),
        }
    }

    fn change(&self, rng: &mut Rng) {
        let delay = [None, Some(3), Some(200), Some(0), Some(0), Some(0), Some(0), Some(0), Some(0)][rng.usize(..9)];
        lock(&self.world).change(delay.map(TimeDelta::seconds), |org| changes::change(org, rng));
        for entry in &mut lock(&self.world).past.last_mut().unwrap().entries {
            (entry["lost"], entry["late"]) = (json!(delay.is_none()), json!(delay != Some(0)));
        }
    }

    fn restart(&mut self) {
        self.auditor = auditor(&self.world, &self.storage, &self.config);
        self.auditor.retry_gaps();
    }

    async fn poll(&self) {
        self.auditor.poll(&Arc::default()).await.unwrap();
    }

    async fn turns(&self, count: u8) {
        for _ in 0..count {
            self.auditor.watch(&Arc::default()).await.unwrap();
            sleep(Duration::from_millis(300)).await;
        }
    }

    async fn in_weather(&self, dice: u32, work: impl Future) {
        let mut rng = Rng::with_seed(dice.into());
        let weather = Weather { failing: [0, 0, 4, 20][rng.usize(..4)], slow: [0, 3, 15][rng.usize(..3)] };
        (lock(&self.world).weather, lock(&self.world).rng) = (weather, rng.fork());
        let meddle = async {
            for _ in 0..rng.u8(..4) {
                sleep(Duration::from_millis(rng.u64(..if weather.slow > 3 { 4000 } else { 900 }))).await;
                self.change(&mut rng);
            }
        };
        futures_util::future::join(work, meddle).await;
        lock(&self.world).weather = Weather::default();
    }
}

fn edit(config: &mut Config, world: &World, rng: &mut Rng) {
    let ids: Vec<String> = world.org.projects.keys().cloned().collect();
    let mut credential = |rng: &mut Rng| {
        config.credentials_made += 1;
        let own = ids.iter().filter(|_| rng.u8(..4) > 0).chain(ids.first()).cloned().collect();
        (
            format!("key-{}", config.credentials_made),
            [Permit::OrgOwner, Permit::OrgReadOnly, Permit::Projects(own)][rng.usize(..3)].clone(),
        )
    };
    match rng.u8(..8) {
        0 => config.exclude = [vec![], vec!["sandbox*".to_owned()], vec!["dev".to_owned()]][rng.usize(..3)].clone(),
        1 => config.projects = [None, Some("prod*".to_owned()), None][rng.usize(..3)].clone(),
        2 => config.exclude = vec!["sandbox*".to_owned()],
        3 | 4 => config.credentials[0] = credential(rng),
        5 if config.credentials.len() == 1 => config.credentials.push(credential(rng)),
        5 => config.credentials.truncate(1),
        6 => config.has_users_only = !config.has_users_only,
        _ => config.pager_projects = ["prod*", "dev"][rng.usize(..2)].to_owned(),
    }
}

fn auditor(world: &Arc<Mutex<World>>, storage: &Memory, config: &Config) -> Arc<Auditor<Memory>> {
    let watch = |(index, (user, _)): (usize, &(String, Permit))| Watch {
        name: format!("credential-{index}"),
        console: String::new(),
        user: user.clone(),
        projects: config.projects.clone().map(|pattern| Selector(vec![pattern])),
        exclude: Selector(config.exclude.clone()),
        fast_projects: Selector(vec!["prod".to_owned()]),
        sources: config.has_users_only.then(|| vec![Source::ProjectUsers]),
    };
    let route = |webhook: &str, projects| Route { webhook: webhook.to_owned(), projects, ..Route::default() };
    let settings = Settings {
        watches: config.credentials.iter().enumerate().map(watch).collect(),
        policy: Policy {
            allowed_domains: Some(vec!["example.com".to_owned()]),
            max_owners: Some(1),
            dormant_after: Some(TimeDelta::days(35)),
            forbid_open_network: true,
            required_settings: [("multiFactorAuthRequired".to_owned(), json!(true))].into(),
            ..Policy::default()
        },
        warn_before: vec![TimeDelta::days(7)],
        routes: vec![route("all", None), route("pager", Some(Selector(vec![config.pager_projects.clone()])))],
        expected: Vec::new(),
    };
    let client = |(_, permit): &(String, Permit)| {
        Arc::new(Client::over(Arc::new(Wire { world: world.clone(), permit: permit.clone() })))
    };
    let clients = config.credentials.iter().map(client).collect();
    let world = world.clone();
    let services = Services { clock: Arc::new(move || lock(&world).now()), ..Services::new(storage.clone()) };
    Auditor::new(
        services,
        Setup { settings, clients, concurrency: (4, 3), fresh_until: Box::new(|_, ended| ended), roster: None },
    )
}
