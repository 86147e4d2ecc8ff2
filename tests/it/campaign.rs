//! The real binary against a changing organization, with every kind of fault and `kill -9` at random moments.
//!
//! ATLAS_AUDIT_KILLS and ATLAS_AUDIT_SEED set its length and its dice. The oracle is the simulator's own record.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;

use crate::harness::*;
use crate::properties::{Direct, direct, replay};

type State = Option<(BTreeSet<String>, String)>;

/// Every state that each principal has been in, in each project, in order.
#[derive(Default)]
struct Record {
    states: HashMap<[String; 3], Vec<State>>,
    /// Each organization role and team that someone has ever held.
    held: BTreeSet<(String, String)>,
    changes: usize,
    faults: BTreeMap<&'static str, usize>,
}

impl Record {
    fn note(&mut self, org: &Org) {
        let now = direct(org);
        now.keys().for_each(|key| self.states.entry(key.clone()).or_insert(vec![None]).extend([]));
        for (key, states) in &mut self.states {
            if states.last().unwrap().as_ref() != now.get(key) {
                states.push(now.get(key).cloned());
            }
        }
        let held = org
            .members
            .iter()
            .flat_map(|((_, name), m)| m.org_roles.iter().chain(&m.teams).map(|held| (name.clone(), held.clone())));
        self.held.extend(held);
    }

    fn change(&mut self, org: &mut Org, rng: &mut Rng) {
        if rng.u8(..4) == 0 {
            // Shifts the rows of the one listing that has two pages.
            let name = format!("user{:03}@example.com", rng.usize(10..40));
            org.grant("big", User, &name, &READ[..rng.usize(..2)]);
        } else {
            let big = org.projects.remove_entry(&org.project_id("big"));
            org.change_at_random(rng);
            org.projects.extend(big);
        }
        self.changes += 1;
        self.note(org);
    }

    fn fault(&mut self, name: &'static str) {
        *self.faults.entry(name).or_default() += 1;
    }
}

fn number(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| text.parse().unwrap())
}

/// Sets the weather for one life of the daemon.
fn afflict(bed: &TestBed, record: &Arc<Mutex<Record>>, rng: &mut Rng) {
    let (shared, mut dice, percent) = (record.clone(), rng.fork(), [0, 0, 3, 20][rng.usize(..4)]);
    bed.atlas.intercept(move |request, state| {
        let mut record = shared.lock().unwrap();
        if request.target.contains("pageNum=2") && dice.u8(..3) == 0 {
            record.fault("changes between pages");
            record.change(&mut state.orgs[0], &mut dice);
        } else if dice.u8(..100) == 0 {
            record.change(&mut state.orgs[0], &mut dice);
        }
        if dice.u8(..100) >= percent {
            return None;
        }
        let good = state.answer(request);
        let (name, answer) = match dice.u8(..6) {
            0 => ("429s", Answer::error(429, "RATE_LIMITED").header("retry-after", dice.u8(..2))),
            1 => ("5xx", Answer::error([500, 502, 503][dice.usize(..3)], "UNEXPECTED_ERROR")),
            2 => ("resets", Answer::reset()),
            3 => ("stalls", good.after(Duration::from_millis(dice.u64(..3000)))),
            4 => ("cut-off pages", good.cut_off()),
            _ => ("cut-off pages", Answer::with(200, good.body.slice(..good.body.len() / 2))),
        };
        record.fault(name);
        Some(answer)
    });
    let (shared, mut dice, percent) = (record.clone(), rng.fork(), [0, 0, 10, 100][rng.usize(..4)]);
    bed.receiver.reply(move |_| {
        if dice.u8(..100) >= percent {
            return Answer::with(200, "").after(Duration::from_millis(dice.u64(..3)));
        }
        shared.lock().unwrap().fault("receiver failures");
        [
            Answer::reset(),
            Answer::with(503, ""),
            Answer::with(404, ""),
            Answer::with(200, "").after(Duration::from_secs(5)),
        ][dice.usize(..4)]
        .clone()
    });
}

/// Returns just after a commit. Between two transactions is where a kill would find one that should be whole, and
/// that gap is too short to be hit by chance.
fn wait_for_commits(bed: &TestBed, mut commits: u8, longest: Duration) {
    // SQLite's WAL index counts transactions in these bytes.
    let counter = || {
        let mut bytes = [0; 4];
        std::fs::File::open(bed.path("atlas-audit.db-shm"))
            .and_then(|file| file.read_exact_at(&mut bytes, 8))
            .map_or(0, |()| u32::from_ne_bytes(bytes))
    };
    let (started, mut last) = (std::time::Instant::now(), counter());
    while commits > 0 && started.elapsed() < longest {
        std::thread::sleep(Duration::from_micros(50));
        let before = std::mem::replace(&mut last, counter());
        commits -= u8::from(last > before);
    }
}

/// Replays the events, holding each against the record, and returns where they lead.
fn judge(mut state: Direct, events: &[Value], record: &Record) -> Direct {
    let mut reached: HashMap<[String; 3], (usize, &Value)> = HashMap::new();
    for event in events {
        let (before, data, who) = (state.clone(), &event["data"], text(event, "/data/principal/name"));
        replay(&mut state, event);
        for key in
            before.keys().chain(state.keys()).filter(|key| before.get(*key) != state.get(*key)).collect::<BTreeSet<_>>()
        {
            let from = reached.get(key).map_or(0, |(index, _)| *index);
            let found = record
                .states
                .get(key)
                .and_then(|states| states[from..].iter().position(|held| held.as_ref() == state.get(key)));
            reached.insert(
                key.clone(),
                (from + found.unwrap_or_else(|| panic!("invented: {event:#}")), &event["chain_head"]),
            );
        }
        let key = ["/data/project/id", "/data/principal/kind", "/data/principal/name"]
            .map(|pointer| text(event, pointer).to_owned());
        if key[0].is_empty() {
            let gained = data["roles"]["added"]
                .as_array()
                .into_iter()
                .flatten()
                .filter(|_| data["team"].is_null())
                .chain(data["team"].get("id"));
            gained.for_each(|held| {
                assert!(record.held.contains(&(who.to_owned(), text(held, "").to_owned())), "invented: {event:#}")
            });
        } else if [
            "member.added",
            "member.removed",
            "member.roles_changed",
            "invitation.created",
            "invitation.accepted",
        ]
        .contains(&text(event, "/type"))
        {
            assert_eq!(
                reached.get(&key).map(|(_, commit)| *commit),
                Some(&event["chain_head"]),
                "repeats a change or follows a lost one: {event:#}"
            );
        }
    }
    state
}

#[test]
#[ignore = "takes a minute"]
fn nothing_is_lost_or_invented() {
    let (kills, seed) = (number("ATLAS_AUDIT_KILLS", 60), number("ATLAS_AUDIT_SEED", 1));
    let (mut rng, mut org, record) =
        (Rng::with_seed(seed), Org::sized(0, 3, 4), Arc::new(Mutex::new(Record::default())));
    org.add_project("big");
    (10..560).for_each(|n| org.grant("big", User, &format!("user{n:03}@example.com"), READ));
    org.feed.clear();
    record.lock().unwrap().note(&org);
    let first = direct(&org);
    let bed = TestBed::watching(org, "");
    bed.atlas.state().rate_limit = Some((1e9, 1e9));
    let started = std::time::Instant::now();
    bed.poll();
    let poll_ms = started.elapsed().as_millis() as u64;

    for _ in 0..kills {
        bed.configure(["schedule = \"1s\"", "schedule = \"1d\"\nwatch_interval = \"1s\""][rng.usize(..2)], "", "");
        if rng.bool() {
            bed.rewrite_config(&bed.atlas.service_account(0), &bed.atlas.api_key(0));
        }
        // Under systemd's restart pacing, the tokens of earlier lives would have expired.
        bed.atlas.state().auth.tokens.clear();
        bed.atlas.edit(|org| (0..rng.u8(1..4)).for_each(|_| record.lock().unwrap().change(org, &mut rng)));
        afflict(&bed, &record, &mut rng);
        let limit = if rng.u8(..5) == 0 { rng.u32(64..1000).to_string() } else { "unlimited".to_owned() };
        let mut daemon = bed.spawn(bed.program("sh").args(["-c", &format!("ulimit -f {limit} && exec {BINARY} run")]));
        // Most kills fall inside the first poll and its deliveries.
        let life = Duration::from_millis(rng.u64(..poll_ms * 2) + if rng.u8(..4) == 0 { rng.u64(..2000) } else { 0 });
        match rng.bool() {
            true => std::thread::sleep(life),
            false => wait_for_commits(&bed, rng.u8(1..6), life + Duration::from_millis(poll_ms)),
        }
        daemon.child.kill().unwrap();
        let log = daemon.log();
        drop(daemon);
        assert!(!log.contains("panicked") && !log.contains("corrupt") && !log.contains("database error"), "{log}");
        log.contains("cannot write the database")
            .then(|| record.lock().unwrap().fault("lives with failing disk writes"));
    }

    bed.stop_intercepting();
    bed.receiver.reply(|_| Answer::with(200, ""));
    bed.run("poll").exits(0);
    let (received, mut bodies) = (bed.new_events(), HashMap::new());
    let is_new = |event: &&Value| {
        bodies
            .insert(text(event, "/id").to_owned(), (*event).clone())
            .inspect(|first| assert_eq!(first, *event))
            .is_none()
    };
    let events: Vec<Value> = received.iter().filter(is_new).cloned().collect();
    let (last, truth) = bed.atlas.edit(|org| (direct(org), org.access()));
    let record = record.lock().unwrap();
    let replayed = judge(first, &events, &record);
    let lost: BTreeSet<_> =
        replayed.keys().chain(last.keys()).filter(|key| replayed.get(*key) != last.get(*key)).collect();
    assert!(lost.is_empty(), "lasting changes were never delivered: {lost:?}");
    assert_eq!(as_access(&bed.rows("access")), truth);
    let logged: Vec<Value> =
        bed.rows("events").into_iter().skip(1).filter(|event| event["data"]["webhook"].is_null()).collect();
    assert_eq!(column(&logged, "/id"), column(&events, "/id"), "all were delivered, in order");
    bed.run("verify").exits(0);
    let integrity: String = block_on(async {
        sqlx::query_scalar("PRAGMA integrity_check").fetch_one(&mut bed.connect().await).await.unwrap()
    });
    assert_eq!(integrity, "ok");
    let (changes, duplicates) = (record.changes, received.len() - events.len());
    println!(
        "seed {seed}: {kills} kills, {changes} changes, {} events, {duplicates} duplicates, {:?}",
        events.len(),
        record.faults
    );
}
