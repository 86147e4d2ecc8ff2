//! Histories in which Terraform and people in the console both change Atlas, and the states are exported late.
//!
//! An apply must never raise a violation. Once the states are fresh, exactly what the console added is open.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use chrono::TimeDelta;
use fastrand::Rng;
use tokio::time::sleep;

use super::config::{self, Alerting, Watching};
use super::storage::Recorder;
use super::world::{Faults, Wire, World, epoch};
use crate::atlas::Client;
use crate::audit::{Auditor, InputFiles, Services, Setup};
use crate::fake_atlas::Kind::{Account, DatabaseUser, Key, Team, User};
use crate::fake_atlas::terraform::state;
use crate::fake_atlas::{Org, Permit};
use crate::model::{EventType, Severity, Time};
use crate::rules::{Rules, States, terraform::Terraform};
use crate::terraform::{self, Declared, Snapshot};
use crate::vitals::lock;

const GRACE: TimeDelta = TimeDelta::minutes(15);
const PEOPLE: [&str; 2] = ["ada@example.com", "bob@example.com"];
const OPEN: &str = "0.0.0.0/0";

/// Its scope, kind and name, and whether it is privileged.
type Drift = BTreeMap<(String, String, String), bool>;

fn organization() -> Org {
    let mut org = Org::new(0, "Acme");
    org.frozen = Some(epoch());
    for project in ["prod", "dev"] {
        org.add_project(project);
        org.member(DatabaseUser, &format!("app-{project}"));
    }
    let members = [(User, PEOPLE[0]), (User, PEOPLE[1]), (Team, "sre"), (Key, "robot"), (Account, "robot")];
    members.into_iter().for_each(|(kind, name)| org.grant_org(kind, name, &["ORG_MEMBER"]));
    org.age();
    org
}

/// Sets one thing. No role here includes another, so that more roles are always more access.
fn change(org: &mut Org, dice: u64) {
    let mut rng = Rng::with_seed(dice);
    let (project, person) = (["prod", "dev"][rng.usize(..2)], PEOPLE[rng.usize(..2)]);
    let mut some = |roles: &[&'static str]| Vec::from_iter(roles.iter().copied().filter(|_| rng.bool()));
    let (roles, database_roles) =
        (some(&["GROUP_BACKUP_MANAGER", "GROUP_DATA_ACCESS_ADMIN"]), some(&["backup", "atlasAdmin"]));
    match rng.u8(..9) {
        0 => org.grant(project, User, person, &roles),
        1 => org.grant(project, Team, "sre", &["GROUP_BACKUP_MANAGER"][..rng.usize(..2)]),
        2 => org.grant(project, Key, "robot", &roles),
        3 => org.grant(project, Account, "robot", &roles),
        4 => org.grant(project, DatabaseUser, &format!("app-{project}"), &database_roles),
        5 => org.set_custom_role(project, "reporting", &database_roles),
        6 => org.set_network(project, [OPEN, "203.0.113.0/24"][rng.usize(..2)], rng.bool()),
        7 => org.set_team("sre", person, rng.bool()),
        _ => org.grant_org(User, person, &["ORG_MEMBER", "ORG_BILLING_ADMIN"][..rng.usize(1..3)]),
    }
}

/// Each role of each thing. One that has no roles has an empty one.
fn grants(org: &Org) -> BTreeSet<((String, String, String), String)> {
    let mut all = BTreeSet::new();
    let mut add = |scope: &str, kind: &str, name: &str, roles: &[String]| {
        all.extend(roles.iter().map(|role| ((scope.to_owned(), kind.to_owned(), name.to_owned()), role.clone())));
    };
    for ((kind, name), member) in &org.members {
        let kinds = [
            (User, "user"),
            (Team, "team"),
            (Key, "api_key"),
            (Account, "service_account"),
            (DatabaseUser, "database_user"),
        ];
        let kind = BTreeMap::from(kinds)[kind];
        member.roles.iter().for_each(|(project, roles)| add(project, kind, name, roles));
        add(&org.id, kind, name, &member.org_roles);
        member.teams.iter().for_each(|_| add(&org.id, "team_member", name, &[String::new()]));
    }
    org.custom_roles.iter().for_each(|((project, name), roles)| add(project, "custom_role", name, roles));
    org.networks.iter().for_each(|(project, block)| add(project, "network", block, &[String::new()]));
    all
}

fn drift(atlas: &Org, declared: &Org) -> Drift {
    let mut drift = Drift::new();
    for (thing, role) in &grants(atlas) - &grants(declared) {
        let is_privileged = ["GROUP_DATA_ACCESS_ADMIN", "atlasAdmin"].contains(&role.as_str()) || thing.2 == OPEN;
        *drift.entry(thing).or_default() |= is_privileged;
    }
    drift
}

struct Run {
    world: Arc<Mutex<World>>,
    /// What Terraform has declared from each time on.
    declared: Vec<(Time, Org)>,
    exported: Arc<Mutex<Result<Arc<dyn States>, String>>>,
    /// All that has differed since the console changed it, up to the last time that everything had settled.
    may_be_told: Drift,
    open: Drift,
    storage: Recorder,
    raised: usize,
    story: Vec<String>,
}

impl Run {
    fn auditor(&self) -> Arc<Auditor<Recorder>> {
        let mut settings = config::settings(&[Watching::everything("key")], &Alerting::new(&mut Rng::with_seed(0)));
        settings.policy.rules = Rules { terraform: Some(Terraform), ..Rules::default() };
        let (world, exported) = (self.world.clone(), self.exported.clone());
        let setup = Setup {
            settings,
            clients: vec![Arc::new(Client::over(Arc::new(Wire { world: world.clone(), permit: Permit::OrgOwner })))],
            concurrency: (6, 4),
            fresh_until: Box::new(|_, ended| ended),
            roster: None,
            states: Some(InputFiles::new(Box::new(move |_| Box::pin(std::future::ready(lock(&exported).clone()))))),
        };
        Auditor::new(
            Services { clock: Arc::new(move || lock(&world).now()), ..Services::new(self.storage.clone()) },
            setup,
        )
    }

    fn declared(&self) -> &Org {
        &self.declared.last().unwrap().1
    }

    fn edit(&mut self, dice: u64, is_an_apply: bool) {
        lock(&self.world).change(Some(TimeDelta::zero()), |org| change(org, dice));
        if is_an_apply {
            let mut declared = self.declared().clone();
            change(&mut declared, dice);
            self.declared.push((lock(&self.world).now(), declared));
        }
        let differing = drift(&lock(&self.world).org, self.declared());
        self.story.push(format!("  differs: {differing:?}"));
        differing
            .into_iter()
            .for_each(|(thing, is_privileged)| *self.may_be_told.entry(thing).or_default() |= is_privileged);
    }

    /// The limit that the manual states: a state from between a removal and a return that the audit saw neither of.
    async fn let_removal_be_seen(&self, auditor: &Arc<Auditor<Recorder>>, dice: u64) {
        let mut after = self.declared().clone();
        change(&mut after, dice);
        let added = &grants(&after) - &grants(self.declared());
        if self.declared.iter().any(|(_, earlier)| !grants(earlier).is_disjoint(&added)) {
            lock(&self.world).faults = Faults::default();
            auditor.poll(&Arc::default()).await.unwrap();
        }
    }

    /// What an apply added may take up to `GRACE` to reach the state, which never drops a thing before Atlas does.
    fn export(&self, lag: TimeDelta) {
        let now = lock(&self.world).now();
        let (_, org) = self.declared.iter().rfind(|(at, _)| *at <= now - lag).unwrap_or(&self.declared[0]);
        let mut declared = Declared::default();
        terraform::read(state(&org.terraform_resources()).as_bytes(), &mut declared).unwrap();
        let snapshot = Snapshot { declared, files: Vec::new(), complete_until: now - GRACE, judges_all: true };
        *lock(&self.exported) = Ok(Arc::new(snapshot));
    }

    fn hear(&mut self) -> Result<(), String> {
        for event in self.storage.take_alerts().into_iter().map(|alert| alert.event) {
            let data = &event.data;
            let subject = data.as_violation().map(|violation| &violation.subject);
            let Some(crate::model::Subject::Drift { drift, .. }) = subject else { continue };
            self.story.push(format!("  > {} {}", event.severity, event.summary));
            let scope = data.project().or(data.organization()).unwrap();
            let (thing, is_critical) = (
                (scope.id.0.clone(), drift.kind.to_string(), drift.name.clone()),
                event.severity == Severity::Critical,
            );
            if event.kind() == EventType::PolicyResolved {
                self.open.remove(&thing).ok_or("it was not open")?;
            } else if self.may_be_told.get(&thing).is_none_or(|is_privileged| is_critical && !is_privileged) {
                return Err("a false alarm".to_owned());
            } else if self.open.insert(thing, is_critical).is_some_and(|was_critical| was_critical || !is_critical) {
                return Err("it was told twice".to_owned());
            }
            self.raised += 1;
        }
        Ok(())
    }

    async fn settle(&mut self, auditor: &Arc<Auditor<Recorder>>) -> Result<(), String> {
        lock(&self.world).faults = Faults::default();
        for _ in 0..2 {
            sleep(Duration::from_secs(16 * 60)).await;
            self.export(TimeDelta::zero());
            auditor.poll(&Arc::default()).await.unwrap();
        }
        self.hear()?;
        self.may_be_told = drift(&lock(&self.world).org, self.declared());
        let is_told = |(thing, is_privileged): (_, &bool)| {
            self.open.get(thing).is_some_and(|is_critical| is_critical >= is_privileged)
        };
        if self.open.len() == self.may_be_told.len() && self.may_be_told.iter().all(is_told) {
            return Ok(());
        }
        Err(format!("open are {:?}, and should be {:?}", self.open, self.may_be_told))
    }

    /// With no console, nothing at all may be raised.
    async fn live(&mut self, rng: &mut Rng, has_a_console: bool) -> Result<(), String> {
        let mut auditor = self.auditor();
        for _ in 0..30 {
            let (step, dice) = (rng.u8(..24), rng.u64(..));
            self.story.push(format!("{} step {step}", lock(&self.world).now()));
            match step {
                0..=2 if has_a_console => self.edit(dice, false),
                0..=9 => {
                    self.let_removal_be_seen(&auditor, dice).await;
                    self.edit(dice, true);
                }
                10..=12 => self.export(TimeDelta::seconds(rng.i64(0..GRACE.num_seconds()))),
                13 => *lock(&self.exported) = Err("it is damaged".to_owned()),
                14..=16 => auditor.poll(&Arc::default()).await.unwrap(),
                17 | 18 => drop(auditor.watch(&Arc::default()).await.unwrap()),
                19 => lock(&self.world).faults = Faults { failing: 15, slow: 5, ..Faults::default() },
                20 => auditor = self.auditor(),
                21 | 22 => sleep(Duration::from_secs(rng.u64(..1800))).await,
                _ => self.settle(&auditor).await?,
            }
            self.hear()?;
            sleep(Duration::from_millis(1100)).await;
        }
        self.settle(&auditor).await
    }
}

/// Gives how many starts and ends were told.
fn run(seed: u64) -> usize {
    super::transcript::start(&format!("terraform-{seed}"));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let mut rng = Rng::with_seed(seed);
        let (may_be_told, open, raised, story) = Default::default();
        let mut run = Run {
            world: Arc::new(Mutex::new(World::new(organization(), BTreeSet::new(), rng.fork()))),
            declared: vec![(epoch(), organization())],
            exported: Arc::new(Mutex::new(Err("it is not there yet".to_owned()))),
            storage: Recorder::in_memory(),
            may_be_told,
            open,
            raised,
            story,
        };
        let verdict = run.live(&mut rng, seed % 2 == 1).await;
        verdict.unwrap_or_else(|failure| panic!("ATLAS_AUDIT_SEED={seed} fails:\n{}\n{failure}", run.story.join("\n")));
        run.raised
    })
}

#[test]
fn an_apply_raises_nothing_and_the_console_is_found_out() {
    let seeds = super::seeds();
    let count = (seeds.end - seeds.start).div_ceil(6);
    let raised: usize = (seeds.start..seeds.start + count).map(run).sum();
    println!("{count} histories with Terraform raised and ended {raised} violations");
    assert!(count < 100 || raised as u64 > count / 2, "the histories have become too tame");
}
