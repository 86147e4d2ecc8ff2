//! One organization, the audit that watches it, and the faults between them.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use chrono::TimeDelta;
use fastrand::Rng;
use futures_util::future::BoxFuture;
pub use serde_json::{Value, json};
use tokio::time::sleep;
use wildmatch::WildMatch;

use crate::atlas::{AtlasError, Client, Link, Reply};
use crate::audit::{Auditor, InputFiles, Services, Setup, Stats};
pub use crate::fake_atlas::Kind::{Account, DatabaseUser, Key, Team, User};
pub use crate::fake_atlas::{Answer, Org, Permit};
use crate::model::{Roster, Selector, Time, Watch};
use crate::settings::Settings;
use crate::simulation::storage::Recorder;
use crate::simulation::world::{Wire, World, epoch};
use crate::vitals::lock;

pub const ADA: &str = "ada@example.com";
pub const BOB: &str = "bob@example.com";
pub const EVE: &str = "eve@example.net";
pub const OWNER: &[&str] = &["GROUP_OWNER"];
pub const READ: &[&str] = &["GROUP_READ_ONLY"];
pub const NONE: [&str; 0] = [];
pub const ALWAYS: usize = usize::MAX;
pub const OFFICE: &str = "203.0.113.0/24";
pub const ANYWHERE: &str = "0.0.0.0/0";

/// What happens to a request in place of its true and prompt answer.
#[derive(Clone)]
pub enum Fault {
    Answer(Answer),
    Refused,
    Seconds(u64),
}

impl Fault {
    pub fn status(status: u16) -> Self {
        Self::Answer(Answer::error(status, "AN_ERROR"))
    }

    /// A failure that is not tried again.
    pub fn garbage() -> Self {
        Self::Answer(Answer::with(200, "<html>"))
    }

    pub fn page(rows: Value, count: usize) -> Self {
        Self::Answer(Answer::with(200, json!({"results": rows, "totalCount": count}).to_string()))
    }

    pub fn empty() -> Self {
        Self::page(json!([]), 0)
    }
}

/// A request goes by its path, with names for the ids of the organization and its projects: `groups/prod/users`.
#[derive(Default)]
struct Traffic {
    requests: Vec<String>,
    faults: Vec<PlannedFault>,
}

struct PlannedFault {
    path: WildMatch,
    fault: Fault,
    /// Counted among the requests that fit `path`, from 0.
    hits: Range<usize>,
    met: usize,
}

struct FaultyWire {
    wire: Wire,
    traffic: Arc<Mutex<Traffic>>,
}

impl FaultyWire {
    fn faults(&self, path: &str) -> Vec<Fault> {
        let (org, traffic) = (&lock(&self.wire.world).org, &mut *lock(&self.traffic));
        let path = org.projects.iter().fold(path.replace(&org.id, "acme"), |path, (id, name)| path.replace(id, name));
        let mut faults = Vec::new();
        for planned in traffic.faults.iter_mut().filter(|planned| planned.path.matches(&path)) {
            faults.extend(planned.hits.contains(&planned.met).then(|| planned.fault.clone()));
            planned.met += 1;
        }
        traffic.requests.push(path);
        faults
    }
}

impl Link for FaultyWire {
    fn get<'a>(&'a self, path: &'a str, query: &'a str, limit: usize) -> BoxFuture<'a, Result<Reply, AtlasError>> {
        let reply = |Answer { status, body, .. }| Reply {
            status: status.try_into().unwrap(),
            headers: Default::default(),
            body: body.to_vec(),
        };
        Box::pin(async move {
            let faults = self.faults(path);
            let mut outcome = self.wire.get(path, query, limit).await;
            for fault in faults {
                match fault {
                    Fault::Seconds(seconds) => sleep(Duration::from_secs(seconds)).await,
                    Fault::Refused => outcome = Err(AtlasError::Refused(reply(Answer::with(401, "")).error(&[]))),
                    Fault::Answer(answer) if answer.status == 200 => outcome = Ok(reply(answer)),
                    Fault::Answer(answer) => outcome = Err(AtlasError::Api(reply(answer).error(&[]))),
                }
            }
            outcome
        })
    }

    fn now(&self) -> Time {
        self.wire.now()
    }
}

pub struct Rig {
    /// These three take effect at a `restart`. There is a permit for each of the settings' watches.
    pub settings: Settings,
    pub permits: Vec<Permit>,
    pub roster: Option<Arc<Roster>>,
    pub storage: Recorder,
    /// These three are of the last poll or turn.
    pub stats: Arc<Stats>,
    pub trouble: Option<String>,
    began: Time,
    world: Arc<Mutex<World>>,
    traffic: Arc<Mutex<Traffic>>,
    auditor: Option<Arc<Auditor<Recorder>>>,
}

impl Rig {
    /// Ada owns prod and dev, and Bob reads prod. What `more` adds has been there for long too.
    pub fn new(more: impl FnOnce(&mut Org)) -> Self {
        fastrand::seed(0);
        let mut org = Org::new(0, "Acme");
        org.frozen = Some(epoch());
        for project in ["prod", "dev"] {
            org.add_project(project);
            org.grant(project, User, ADA, OWNER);
        }
        org.grant("prod", User, BOB, READ);
        more(&mut org);
        org.age();
        let watch = Watch { name: "acme".into(), user: "first".into(), watch_budget: 100, ..Watch::default() };
        let settings =
            Settings { watches: vec![watch], watch_interval: Duration::from_secs(15), ..Settings::default() };
        let world = Arc::new(Mutex::new(World::new(org, Default::default(), Rng::with_seed(0))));
        let (roster, stats, trouble, began, traffic, auditor) = Default::default();
        let (permits, storage) = (vec![Permit::OrgOwner], Recorder::in_memory());
        Self { settings, permits, roster, storage, stats, trouble, began, world, traffic, auditor }
    }

    /// Past its first poll.
    pub async fn watching(more: impl FnOnce(&mut Org)) -> Self {
        let mut rig = Self::new(more);
        assert_eq!(gist(&rig.poll().await), ["audit.baseline info"]);
        rig
    }

    /// Edits the first credential's table, and restarts.
    pub fn configure(&mut self, edit: impl FnOnce(&mut Watch)) {
        edit(&mut self.settings.watches[0]);
        self.restart();
    }

    pub fn replace_credential(&mut self, permit: Permit) {
        self.permits[0] = permit;
        self.configure(|watch| watch.user += " replaced");
    }

    /// Its table is named "second".
    pub fn add_credential(&mut self, permit: Permit) {
        let watch = Watch { name: "second".into(), user: "second".into(), ..self.settings.watches[0].clone() };
        self.settings.watches.push(watch);
        self.permits.push(permit);
        self.restart();
    }

    pub fn project_roles(&self, projects: &[&str]) -> Permit {
        Permit::Projects(projects.iter().map(|project| self.id(project)).collect())
    }

    pub fn restart(&mut self) {
        self.auditor = None;
    }

    pub fn client(&self, permit: &Permit) -> Client {
        let wire = Wire { world: self.world.clone(), permit: permit.clone() };
        Client::over(Arc::new(FaultyWire { wire, traffic: self.traffic.clone() }))
    }

    pub fn auditor(&mut self) -> Arc<Auditor<Recorder>> {
        if let Some(running) = &self.auditor {
            return running.clone();
        }
        let as_file =
            |roster: Arc<Roster>| InputFiles::new(Box::new(move |_| Box::pin(std::future::ready(Ok(roster.clone())))));
        let setup = Setup {
            settings: self.settings.clone(),
            clients: self.permits.iter().map(|permit| Arc::new(self.client(permit))).collect(),
            concurrency: (32, 8),
            fresh_until: Box::new(|_, ended| ended),
            roster: self.roster.clone().map(as_file),
            states: None,
        };
        let world = self.world.clone();
        let services = Services { clock: Arc::new(move || lock(&world).now()), ..Services::new(self.storage.clone()) };
        self.auditor.insert(Auditor::new(services, setup)).clone()
    }

    pub fn org(&self) -> Org {
        lock(&self.world).org.clone()
    }

    pub fn id(&self, project: &str) -> String {
        self.org().project_id(project)
    }

    pub fn now(&self) -> Time {
        lock(&self.world).now()
    }

    /// Two seconds pass before it, so that no two steps share a second.
    pub async fn edit(&self, change: impl FnOnce(&mut Org)) {
        self.edit_with_delay(Some(0), change).await;
    }

    /// Its feed entries show after so many seconds, or never.
    pub async fn edit_with_delay(&self, seconds: Option<i64>, change: impl FnOnce(&mut Org)) {
        wait(2).await;
        lock(&self.world).change(seconds.map(TimeDelta::seconds), change);
    }

    /// A minute later.
    pub async fn poll(&mut self) -> Vec<Value> {
        wait(61).await;
        self.poll_now().await
    }

    pub async fn poll_now(&mut self) -> Vec<Value> {
        self.begin();
        self.auditor().poll(&self.stats).await.unwrap();
        self.news()
    }

    pub async fn three_polls(&mut self) -> Vec<Value> {
        [self.poll().await, self.poll().await, self.poll().await].concat()
    }

    pub async fn after(&mut self, change: impl FnOnce(&mut Org)) -> Vec<Value> {
        self.edit(change).await;
        self.poll().await
    }

    /// Of the fast lane.
    pub async fn turn(&mut self) -> Vec<Value> {
        wait(15).await;
        self.begin();
        self.trouble = self.auditor().watch(&self.stats).await.unwrap();
        self.news()
    }

    fn begin(&mut self) {
        (self.stats, self.began) = (Arc::default(), self.now());
        lock(&self.traffic).requests.clear();
    }

    fn news(&self) -> Vec<Value> {
        self.storage.take_alerts().iter().map(|alert| json!(alert.event)).collect()
    }

    /// For the next so many requests whose path fits a glob.
    pub fn fault(&self, glob: &str, fault: Fault, times: usize) {
        self.plan_fault(glob, fault, 0..times);
    }

    /// For all but the next so many.
    pub fn fault_after(&self, spared: usize, glob: &str, fault: Fault) {
        self.plan_fault(glob, fault, spared..ALWAYS);
    }

    fn plan_fault(&self, glob: &str, fault: Fault, hits: Range<usize>) {
        lock(&self.traffic).faults.push(PlannedFault { path: WildMatch::new(glob), fault, hits, met: 0 });
    }

    pub fn heal(&self) {
        lock(&self.traffic).faults.clear();
    }

    /// In the last poll or turn.
    pub fn requests(&self, glob: &str) -> usize {
        lock(&self.traffic).requests.iter().filter(|path| WildMatch::new(glob).matches(path)).count()
    }

    /// From the start of the last poll or turn.
    pub fn seconds_until(&self, event: &Value) -> i64 {
        (event["timestamp"].as_str().unwrap().parse::<Time>().unwrap() - self.began).num_seconds()
    }

    pub fn seconds_taken(&self) -> i64 {
        (self.now() - self.began).num_seconds()
    }
}

pub async fn wait(seconds: u64) {
    sleep(Duration::from_secs(seconds)).await;
}

pub fn selector(patterns: &[&str]) -> Selector {
    Selector(patterns.iter().map(|pattern| (*pattern).to_owned()).collect())
}

/// The string at a JSON pointer in each item.
pub fn column<'a>(items: &'a [Value], pointer: &str) -> Vec<&'a str> {
    items.iter().map(|item| item.pointer(pointer).and_then(Value::as_str).unwrap_or_default()).collect()
}

/// "type severity" for each event.
pub fn gist(events: &[Value]) -> Vec<String> {
    column(events, "/type").iter().zip(column(events, "/severity")).map(|(kind, it)| format!("{kind} {it}")).collect()
}

pub fn summaries(events: &[Value]) -> Vec<&str> {
    column(events, "/summary")
}

/// The data of the only event of a type has at least these fields.
#[track_caller]
pub fn assert_data(events: &[Value], kind: &str, expected: Value) {
    let of_the_type = Vec::from_iter(events.iter().filter(|event| event["type"] == kind));
    assert_eq!(of_the_type.len(), 1, "{kind} among {:?}", summaries(events));
    assert_eq!(cut_to(&of_the_type[0]["data"], &expected), expected, "{}", of_the_type[0]["summary"]);
}

/// Without the fields that `shape` does not have.
fn cut_to(value: &Value, shape: &Value) -> Value {
    match (value, shape) {
        (Value::Object(_), Value::Object(fields)) => {
            Value::Object(fields.iter().map(|(name, shape)| (name.clone(), cut_to(&value[name], shape))).collect())
        }
        (Value::Array(items), Value::Array(shapes)) if items.len() == shapes.len() => {
            items.iter().zip(shapes).map(|(item, shape)| cut_to(item, shape)).collect()
        }
        _ => value.clone(),
    }
}
