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
use crate::fake_atlas::Kind::{self, Account, DatabaseUser, Key, Team, User};
use crate::fake_atlas::terraform::state;
use crate::fake_atlas::{Org, Permit};
use crate::model::{EventType, Severity, Subject, Time};
use crate::rules::{Rules, States, terraform::Terraform};
use crate::terraform::{self, Declared, Snapshot};
use crate::vitals::lock;

const GRACE: TimeDelta = TimeDelta::minutes(15);
const PROJECTS: [&str; 2] = ["prod", "dev"];
const PEOPLE: [&str; 2] = ["ada@example.com", "bob@example.com"];
const OPEN_NETWORK: &str = "0.0.0.0/0";
const PRIVILEGED_ROLES: [&str; 2] = ["GROUP_DATA_ACCESS_ADMIN", "atlasAdmin"];
const STEPS_PER_HISTORY: usize = 30;

/// Something that Terraform can manage, identified as a violation identifies it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Resource {
    scope: String,
    kind: String,
    name: String,
}

/// One role of a resource. A resource that cannot have roles has a single grant with an empty role.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Grant {
    resource: Resource,
    role: String,
}

/// The resources that have undeclared access, each with whether that access is privileged.
type Drift = BTreeMap<Resource, bool>;

/// Who changes Atlas in a history.
#[derive(Clone, Copy, PartialEq)]
enum Editors {
    /// No violation at all may be raised.
    TerraformOnly,
    TerraformAndConsole,
}

fn organization() -> Org {
    let mut org = Org::new(0, "Acme");
    org.frozen = Some(epoch());
    for project in PROJECTS {
        org.add_project(project);
        org.member(DatabaseUser, &format!("app-{project}"));
    }
    for (kind, name) in [(User, PEOPLE[0]), (User, PEOPLE[1]), (Team, "sre"), (Key, "robot"), (Account, "robot")] {
        org.grant_org(kind, name, &["ORG_MEMBER"]);
    }
    org.age();
    org
}

fn random_subset(rng: &mut Rng, roles: &[&'static str]) -> Vec<&'static str> {
    roles.iter().copied().filter(|_| rng.bool()).collect()
}

/// Sets the access of one resource. The same seed makes the same change, so it can be applied to Atlas and to what is
/// declared. No role here includes another, so that more roles are always more access.
fn change(org: &mut Org, seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let project = PROJECTS[rng.usize(..2)];
    let person = PEOPLE[rng.usize(..2)];
    let roles = random_subset(&mut rng, &["GROUP_BACKUP_MANAGER", "GROUP_DATA_ACCESS_ADMIN"]);
    let database_roles = random_subset(&mut rng, &["backup", "atlasAdmin"]);

    match rng.u8(..9) {
        0 => org.grant(project, User, person, &roles),
        1 => {
            let role_count = rng.usize(..2);
            org.grant(project, Team, "sre", &["GROUP_BACKUP_MANAGER"][..role_count]);
        }
        2 => org.grant(project, Key, "robot", &roles),
        3 => org.grant(project, Account, "robot", &roles),
        4 => org.grant(project, DatabaseUser, &format!("app-{project}"), &database_roles),
        5 => org.set_custom_role(project, "reporting", &database_roles),
        6 => {
            let block = [OPEN_NETWORK, "203.0.113.0/24"][rng.usize(..2)];
            org.set_network(project, block, rng.bool());
        }
        7 => org.set_team("sre", person, rng.bool()),
        _ => {
            let role_count = rng.usize(1..3);
            org.grant_org(User, person, &["ORG_MEMBER", "ORG_BILLING_ADMIN"][..role_count]);
        }
    }
}

/// Returns the name that a violation has for a kind of member.
fn kind_name(kind: Kind) -> &'static str {
    match kind {
        User => "user",
        Team => "team",
        Key => "api_key",
        Account => "service_account",
        DatabaseUser => "database_user",
    }
}

fn grants(org: &Org) -> BTreeSet<Grant> {
    let mut grants = BTreeSet::new();
    let mut add = |scope: &str, kind: &str, name: &str, roles: &[String]| {
        for role in roles {
            let resource = Resource { scope: scope.to_owned(), kind: kind.to_owned(), name: name.to_owned() };
            grants.insert(Grant { resource, role: role.clone() });
        }
    };
    let empty_role = [String::new()];

    for ((kind, name), member) in &org.members {
        let kind = kind_name(*kind);
        for (project, roles) in &member.roles {
            add(project, kind, name, roles);
        }
        add(&org.id, kind, name, &member.org_roles);
        if !member.teams.is_empty() {
            add(&org.id, "team_member", name, &empty_role);
        }
    }
    for ((project, name), roles) in &org.custom_roles {
        add(project, "custom_role", name, roles);
    }
    for (project, block) in &org.networks {
        add(project, "network", block, &empty_role);
    }
    grants
}

fn drift(atlas: &Org, declared: &Org) -> Drift {
    let mut drift = Drift::new();
    for Grant { resource, role } in &grants(atlas) - &grants(declared) {
        let is_privileged = PRIVILEGED_ROLES.contains(&role.as_str()) || resource.name == OPEN_NETWORK;
        *drift.entry(resource).or_default() |= is_privileged;
    }
    drift
}

/// One history, with what is needed to check its alerts.
struct Run {
    world: Arc<Mutex<World>>,
    /// What Terraform has declared from each time on.
    declared: Vec<(Time, Org)>,
    /// The states that the auditor reads, or why they cannot be used.
    exported: Arc<Mutex<Result<Arc<dyn States>, String>>>,
    /// All the drift that has existed since the history last settled. Only this may be reported.
    reportable: Drift,
    /// The open violations, each with whether it is critical.
    open: BTreeMap<Resource, bool>,
    storage: Recorder,
    /// How many starts and ends of violations were reported.
    alert_count: usize,
    /// The steps so far, which are printed if the history fails.
    log: Vec<String>,
}

impl Run {
    fn new(rng: &mut Rng) -> Self {
        Self {
            world: Arc::new(Mutex::new(World::new(organization(), BTreeSet::new(), rng.fork()))),
            declared: vec![(epoch(), organization())],
            exported: Arc::new(Mutex::new(Err("it is not there yet".to_owned()))),
            reportable: Drift::new(),
            open: BTreeMap::new(),
            storage: Recorder::in_memory(),
            alert_count: 0,
            log: Vec::new(),
        }
    }

    fn start_auditor(&self) -> Arc<Auditor<Recorder>> {
        let mut settings = config::settings(&[Watching::everything("key")], &Alerting::new(&mut Rng::with_seed(0)));
        settings.policy.rules = Rules { terraform: Some(Terraform), ..Rules::default() };

        let wire = Wire { world: self.world.clone(), permit: Permit::OrgOwner };
        let exported = self.exported.clone();
        let setup = Setup {
            settings,
            clients: vec![Arc::new(Client::over(Arc::new(wire)))],
            concurrency: (6, 4),
            fresh_until: Box::new(|_, ended| ended),
            roster: None,
            states: Some(InputFiles::new(Box::new(move |_| Box::pin(std::future::ready(lock(&exported).clone()))))),
        };

        let world = self.world.clone();
        let services = Services { clock: Arc::new(move || lock(&world).now()), ..Services::new(self.storage.clone()) };
        Auditor::new(services, setup)
    }

    fn now(&self) -> Time {
        lock(&self.world).now()
    }

    fn latest_declared(&self) -> &Org {
        let (_, org) = self.declared.last().unwrap();
        org
    }

    fn current_drift(&self) -> Drift {
        drift(&lock(&self.world).org, self.latest_declared())
    }

    fn change_atlas(&self, change_seed: u64) {
        lock(&self.world).change(Some(TimeDelta::zero()), |org| change(org, change_seed));
    }

    fn edit_in_console(&mut self, change_seed: u64) {
        self.change_atlas(change_seed);
        self.note_drift();
    }

    /// Makes the same change in Atlas and in what is declared, as `terraform apply` does.
    async fn apply(&mut self, auditor: &Arc<Auditor<Recorder>>, change_seed: u64) {
        let mut declared = self.latest_declared().clone();
        change(&mut declared, change_seed);

        // The manual states a limit: a false alarm is possible if a state dates from between a removal and a return,
        // and the audit saw neither. A poll before the return keeps the history within that limit.
        if self.restores_removed_access(&declared) {
            lock(&self.world).faults = Faults::default();
            auditor.poll(&Arc::default()).await.unwrap();
        }

        self.change_atlas(change_seed);
        self.declared.push((self.now(), declared));
        self.note_drift();
    }

    fn restores_removed_access(&self, next_declared: &Org) -> bool {
        let added = &grants(next_declared) - &grants(self.latest_declared());
        self.declared.iter().any(|(_, earlier)| !grants(earlier).is_disjoint(&added))
    }

    fn note_drift(&mut self) {
        let drift = self.current_drift();
        self.log.push(format!("  differs: {drift:?}"));
        for (resource, is_privileged) in drift {
            *self.reportable.entry(resource).or_default() |= is_privileged;
        }
    }

    /// Exports what was declared `lag` ago. What an apply added may take up to `GRACE` to reach the state, but the
    /// state never drops a resource before Atlas does.
    fn export(&self, lag: TimeDelta) {
        let now = self.now();
        let (_, org) = self.declared.iter().rfind(|(since, _)| *since <= now - lag).unwrap_or(&self.declared[0]);

        let mut declared = Declared::default();
        terraform::read(state(&org.terraform_resources()).as_bytes(), &mut declared).unwrap();
        let snapshot = Snapshot {
            declared,
            files: Vec::new(),
            declaring_files: Vec::new(),
            complete_until: now - GRACE,
            checks_all_kinds: true,
        };
        *lock(&self.exported) = Ok(Arc::new(snapshot));
    }

    /// Checks the alerts about drift that were queued since the last call.
    fn check_alerts(&mut self) -> Result<(), String> {
        for alert in self.storage.take_alerts() {
            let event = alert.event;
            let Some(violation) = event.data.as_violation() else { continue };
            let Subject::Drift { drift, .. } = &violation.subject else { continue };
            self.log.push(format!("  > {} {}", event.severity, event.summary));

            let scope = event.data.project().or(event.data.organization()).unwrap();
            let resource =
                Resource { scope: scope.id.0.clone(), kind: drift.kind.to_string(), name: drift.name.clone() };
            if event.kind() == EventType::PolicyResolved {
                self.open.remove(&resource).ok_or("it was not open")?;
            } else {
                self.open_violation(resource, event.severity)?;
            }
            self.alert_count += 1;
        }
        Ok(())
    }

    /// Fails unless the drift is real. A violation that is open may be raised again only to make it critical.
    fn open_violation(&mut self, resource: Resource, severity: Severity) -> Result<(), String> {
        let is_critical = severity == Severity::Critical;
        let is_justified = self.reportable.get(&resource).is_some_and(|&is_privileged| is_privileged || !is_critical);
        if !is_justified {
            return Err("a false alarm".to_owned());
        }

        if let Some(was_critical) = self.open.insert(resource, is_critical) {
            let is_escalation = is_critical && !was_critical;
            if !is_escalation {
                return Err("it was told twice".to_owned());
            }
        }
        Ok(())
    }

    /// Polls with fresh states and no faults, and checks that the open violations are then exactly the drift.
    async fn settle(&mut self, auditor: &Arc<Auditor<Recorder>>) -> Result<(), String> {
        lock(&self.world).faults = Faults::default();
        for _ in 0..2 {
            sleep(Duration::from_secs(16 * 60)).await;
            self.export(TimeDelta::zero());
            auditor.poll(&Arc::default()).await.unwrap();
        }
        self.check_alerts()?;

        self.reportable = self.current_drift();
        let is_all_reported = self.reportable.iter().all(|(resource, &is_privileged)| {
            self.open.get(resource).is_some_and(|&is_critical| is_critical || !is_privileged)
        });
        if !is_all_reported || self.open.len() != self.reportable.len() {
            return Err(format!("open are {:?}, and should be {:?}", self.open, self.reportable));
        }
        Ok(())
    }

    async fn play(&mut self, rng: &mut Rng, editors: Editors) -> Result<(), String> {
        let mut auditor = self.start_auditor();
        for _ in 0..STEPS_PER_HISTORY {
            let step = rng.u8(..24);
            let change_seed = rng.u64(..);
            self.log.push(format!("{} step {step}", self.now()));
            match step {
                0..=2 if editors == Editors::TerraformAndConsole => self.edit_in_console(change_seed),
                0..=9 => self.apply(&auditor, change_seed).await,
                10..=12 => self.export(TimeDelta::seconds(rng.i64(0..GRACE.num_seconds()))),
                13 => *lock(&self.exported) = Err("it is damaged".to_owned()),
                14..=16 => auditor.poll(&Arc::default()).await.unwrap(),
                17 | 18 => {
                    auditor.watch(&Arc::default()).await.unwrap();
                }
                19 => lock(&self.world).faults = Faults { failing: 15, slow: 5, ..Faults::default() },
                20 => auditor = self.start_auditor(),
                21 | 22 => sleep(Duration::from_secs(rng.u64(..1800))).await,
                _ => self.settle(&auditor).await?,
            }
            self.check_alerts()?;
            sleep(Duration::from_millis(1100)).await;
        }
        self.settle(&auditor).await
    }
}

/// Runs one history, and returns how many starts and ends of violations were reported.
fn run_history(seed: u64) -> usize {
    super::transcript::start(&format!("terraform-{seed}"));
    // The jitter of retries draws from the global generator, which must be seeded for a history to be replayed.
    fastrand::seed(seed);
    let editors = if seed % 2 == 1 { Editors::TerraformAndConsole } else { Editors::TerraformOnly };

    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let mut rng = Rng::with_seed(seed);
        let mut run = Run::new(&mut rng);
        if let Err(failure) = run.play(&mut rng, editors).await {
            panic!("ATLAS_AUDIT_SEED={seed} fails:\n{}\n{failure}", run.log.join("\n"));
        }
        run.alert_count
    })
}

#[test]
fn an_apply_raises_nothing_and_the_console_is_found_out() {
    let seeds = super::seeds();
    let count = (seeds.end - seeds.start).div_ceil(6);
    let alert_count: usize = (seeds.start..seeds.start + count).map(run_history).sum();
    println!("{count} histories with Terraform raised and ended {alert_count} violations");
    assert!(count < 100 || alert_count as u64 > count / 2, "the histories have become too tame");
}
