//! The real binary against a changing organization, with every kind of fault and `kill -9` at random moments.
//!
//! ATLAS_AUDIT_KILLS sets how often the daemon is killed, and ATLAS_AUDIT_SEED seeds the random choices. The oracle is
//! a record of the states that the simulated organization went through.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::harness::*;
use crate::properties::{Direct, direct, replay};

/// A project's id, and a principal's kind and name.
type MembershipKey = [String; 3];

/// A principal's roles and status in a project, or `None` if the project does not list the principal.
type Membership = Option<(BTreeSet<String>, String)>;

/// The event types that always mean that a project's membership has changed.
const MEMBERSHIP_EVENTS: [&str; 5] =
    ["member.added", "member.removed", "member.roles_changed", "invitation.created", "invitation.accepted"];

/// What really happened during the campaign.
#[derive(Default)]
struct Record {
    /// Every state that each principal has been in, in each project, in order.
    histories: HashMap<MembershipKey, Vec<Membership>>,
    /// Each principal's name, paired with every organization role and team id that the principal has ever had.
    org_roles_and_teams: BTreeSet<(String, String)>,
    changes: usize,
    /// How often each kind of fault was injected.
    faults: BTreeMap<&'static str, usize>,
}

type SharedRecord = Arc<Mutex<Record>>;

impl Record {
    fn add_snapshot(&mut self, org: &Org) {
        let memberships = direct(org);
        for key in memberships.keys() {
            self.histories.entry(key.clone()).or_insert(vec![None]);
        }
        for (key, history) in &mut self.histories {
            let current = memberships.get(key);
            if history.last().unwrap().as_ref() != current {
                history.push(current.cloned());
            }
        }

        for ((_, name), member) in &org.members {
            for role_or_team in member.org_roles.iter().chain(&member.teams) {
                self.org_roles_and_teams.insert((name.clone(), role_or_team.clone()));
            }
        }
    }

    fn make_random_change(&mut self, org: &mut Org, rng: &mut Rng) {
        if rng.u8(..4) == 0 {
            // Adding or removing a user shifts the rows of the one listing that has two pages.
            let name = format!("user{:03}@example.com", rng.usize(10..40));
            let roles = if rng.usize(..2) == 0 { &[] } else { READ };
            org.grant("big", User, &name, roles);
        } else {
            // The big project is taken out meanwhile, so that the change cannot choose it.
            let big_project = org.projects.remove_entry(&org.project_id("big"));
            org.change_at_random(rng);
            org.projects.extend(big_project);
        }
        self.changes += 1;
        self.add_snapshot(org);
    }

    fn count_fault(&mut self, name: &'static str) {
        *self.faults.entry(name).or_default() += 1;
    }
}

fn number_from_env(variable: &str, default: u64) -> u64 {
    match std::env::var(variable) {
        Ok(value) => value.parse().unwrap(),
        Err(_) => default,
    }
}

/// Returns the name of a random fault, and the answer that Atlas gives in place of the correct one.
fn random_atlas_fault(correct: Answer, rng: &mut Rng) -> (&'static str, Answer) {
    match rng.u8(..6) {
        0 => ("429s", Answer::error(429, "RATE_LIMITED").header("retry-after", rng.u8(..2))),
        1 => ("5xx", Answer::error([500, 502, 503][rng.usize(..3)], "UNEXPECTED_ERROR")),
        2 => ("resets", Answer::reset()),
        3 => ("stalls", correct.after(Duration::from_millis(rng.u64(..3000)))),
        4 => ("cut-off pages", correct.cut_off()),
        _ => ("cut-off pages", Answer::with(200, correct.body.slice(..correct.body.len() / 2))),
    }
}

/// Makes a random share of Atlas's answers fail, and changes the organization while it is being read.
fn inject_atlas_faults(bed: &TestBed, record: SharedRecord, campaign_rng: &mut Rng) {
    let mut rng = campaign_rng.fork();
    let failure_percent = [0, 0, 3, 20][campaign_rng.usize(..4)];
    bed.atlas.intercept(move |request, state| {
        let mut record = record.lock().unwrap();
        if request.target.contains("pageNum=2") && rng.u8(..3) == 0 {
            record.count_fault("changes between pages");
            record.make_random_change(&mut state.orgs[0], &mut rng);
        } else if rng.u8(..100) == 0 {
            record.make_random_change(&mut state.orgs[0], &mut rng);
        }

        if rng.u8(..100) >= failure_percent {
            return None;
        }
        let (name, answer) = random_atlas_fault(state.answer(request), &mut rng);
        record.count_fault(name);
        Some(answer)
    });
}

/// Makes a random share of the receiver's answers fail or stall.
fn inject_receiver_faults(bed: &TestBed, record: SharedRecord, campaign_rng: &mut Rng) {
    let mut rng = campaign_rng.fork();
    let failure_percent = [0, 0, 10, 100][campaign_rng.usize(..4)];
    bed.receiver.reply(move |_| {
        if rng.u8(..100) >= failure_percent {
            return Answer::with(200, "").after(Duration::from_millis(rng.u64(..3)));
        }

        record.lock().unwrap().count_fault("receiver failures");
        match rng.usize(..4) {
            0 => Answer::reset(),
            1 => Answer::with(503, ""),
            2 => Answer::with(404, ""),
            _ => Answer::with(200, "").after(Duration::from_secs(5)),
        }
    });
}

/// Reads the transaction counter in SQLite's WAL index. Returns 0 if there is no index yet.
fn commit_counter(bed: &TestBed) -> u32 {
    let Ok(wal_index) = File::open(bed.path("atlas-audit.db-shm")) else {
        return 0;
    };
    let mut bytes = [0; 4];
    match wal_index.read_exact_at(&mut bytes, 8) {
        Ok(()) => u32::from_ne_bytes(bytes),
        Err(_) => 0,
    }
}

/// Returns just after the given number of commits, or after `max_wait`.
///
/// If work that should be atomic were split over two transactions, only a kill between them would show it. That gap is
/// too short to be hit by chance.
fn wait_for_commits(bed: &TestBed, mut commits: u8, max_wait: Duration) {
    let started = Instant::now();
    let mut previous = commit_counter(bed);
    while commits > 0 && started.elapsed() < max_wait {
        std::thread::sleep(Duration::from_micros(50));
        let current = commit_counter(bed);
        if current > previous {
            commits -= 1;
        }
        previous = current;
    }
}

/// Chooses between frequent polls and the fast lane, and between a service account and an API key.
fn configure_at_random(bed: &TestBed, rng: &mut Rng) {
    let schedules = ["schedule = \"1s\"", "schedule = \"1d\"\nwatch_interval = \"1s\""];
    bed.configure(schedules[rng.usize(..2)], "", "");
    if rng.bool() {
        bed.rewrite_config(&bed.atlas.service_account(0), &bed.atlas.api_key(0));
    }
}

/// Starts the daemon. One time in five, a limit on the size of files makes its writes fail.
fn start_daemon(bed: &TestBed, rng: &mut Rng) -> Process {
    let max_blocks = if rng.u8(..5) == 0 { rng.u32(64..1000).to_string() } else { "unlimited".to_owned() };
    let script = format!("ulimit -f {max_blocks} && exec {BINARY} run");
    bed.spawn(bed.program("sh").args(["-c", &script]))
}

/// Waits for a random moment to kill the daemon. Most such moments fall inside the first poll and its deliveries.
fn wait_for_moment_to_kill(bed: &TestBed, poll_ms: u64, rng: &mut Rng) {
    let mut lifetime_ms = rng.u64(..poll_ms * 2);
    if rng.u8(..4) == 0 {
        lifetime_ms += rng.u64(..2000);
    }

    if rng.bool() {
        std::thread::sleep(Duration::from_millis(lifetime_ms));
    } else {
        wait_for_commits(bed, rng.u8(1..6), Duration::from_millis(lifetime_ms + poll_ms));
    }
}

/// Changes the organization, runs the daemon under random faults, and kills it. `poll_ms` is how long a poll takes.
fn run_and_kill_daemon(bed: &TestBed, record: &SharedRecord, poll_ms: u64, rng: &mut Rng) {
    configure_at_random(bed, rng);
    // Under systemd's restart pacing, the tokens of earlier runs would have expired.
    bed.atlas.state().auth.tokens.clear();
    bed.atlas.edit(|org| {
        for _ in 0..rng.u8(1..4) {
            record.lock().unwrap().make_random_change(org, rng);
        }
    });
    inject_atlas_faults(bed, record.clone(), rng);
    inject_receiver_faults(bed, record.clone(), rng);

    let mut daemon = start_daemon(bed, rng);
    wait_for_moment_to_kill(bed, poll_ms, rng);
    daemon.child.kill().unwrap();
    let log = daemon.log();
    drop(daemon);

    for forbidden in ["panicked", "corrupt", "database error"] {
        assert!(!log.contains(forbidden), "{log}");
    }
    if log.contains("cannot write the database") {
        record.lock().unwrap().count_fault("lives with failing disk writes");
    }
}

/// Keeps the first delivery of each event, and asserts that every repeat has the same body.
fn without_repeats(deliveries: &[Value]) -> Vec<Value> {
    let mut bodies_by_id = HashMap::new();
    let mut events = Vec::new();
    for event in deliveries {
        match bodies_by_id.insert(text(event, "/id"), event) {
            Some(earlier) => assert_eq!(earlier, event),
            None => events.push(event.clone()),
        }
    }
    events
}

fn differing_keys<'a>(left: &'a Direct, right: &'a Direct) -> BTreeSet<&'a MembershipKey> {
    left.keys().chain(right.keys()).filter(|key| left.get(*key) != right.get(*key)).collect()
}

/// How far the events have led through the recorded history of one membership.
struct Progress<'a> {
    history_index: usize,
    /// The chain head of the event that last changed the membership, which identifies its commit.
    commit: &'a Value,
}

/// Replays the events on `state`, compares each with the record, and returns the state that they lead to.
fn replay_and_check(mut state: Direct, events: &[Value], record: &Record) -> Direct {
    let mut progress: HashMap<MembershipKey, Progress> = HashMap::new();
    for event in events {
        let commit = &event["chain_head"];
        let before = state.clone();
        replay(&mut state, event);

        // Each state that an event claims must have existed, and not before the state of the previous event.
        for key in differing_keys(&before, &state) {
            let start = progress.get(key).map_or(0, |reached| reached.history_index);
            let history = record.histories.get(key).map_or(&[][..], |history| &history[start..]);
            let Some(offset) = history.iter().position(|membership| membership.as_ref() == state.get(key)) else {
                panic!("invented: {event:#}");
            };
            progress.insert(key.clone(), Progress { history_index: start + offset, commit });
        }

        let project = text(event, "/data/project/id");
        if project.is_empty() {
            assert_org_gains_are_real(event, record);
        } else if MEMBERSHIP_EVENTS.contains(&text(event, "/type")) {
            let key = [project, text(event, "/data/principal/kind"), text(event, "/data/principal/name")];
            let last_changed_in = progress.get(&key.map(str::to_owned)).map(|reached| reached.commit);
            assert_eq!(last_changed_in, Some(commit), "repeats a change or follows a lost one: {event:#}");
        }
    }
    state
}

/// Asserts that the principal has at some time had the team, or else the added organization roles, of an event.
fn assert_org_gains_are_real(event: &Value, record: &Record) {
    let data = &event["data"];
    let mut gains = Vec::new();
    if !data["team"].is_null() {
        gains.extend(data["team"].get("id"));
    } else if let Some(added_roles) = data["roles"]["added"].as_array() {
        gains.extend(added_roles);
    }

    let principal = text(data, "/principal/name");
    for gain in gains {
        let pair = (principal.to_owned(), text(gain, "").to_owned());
        assert!(record.org_roles_and_teams.contains(&pair), "invented: {event:#}");
    }
}

fn assert_all_stored_events_were_delivered(bed: &TestBed, delivered: &[Value]) {
    // The baseline came before the campaign, and a webhook is not sent the events about its own failures.
    let after_baseline = bed.rows("events").into_iter().skip(1);
    let stored: Vec<Value> = after_baseline.filter(|event| event["data"]["webhook"].is_null()).collect();
    assert_eq!(column(&stored, "/id"), column(delivered, "/id"), "all were delivered, in order");
}

fn assert_database_is_intact(bed: &TestBed) {
    bed.run("verify").exits(0);
    let integrity: String = block_on(async {
        let mut connection = bed.connect().await;
        sqlx::query_scalar("PRAGMA integrity_check").fetch_one(&mut connection).await.unwrap()
    });
    assert_eq!(integrity, "ok");
}

/// Returns a small organization, with one project whose users fill two pages.
fn org_with_big_project() -> Org {
    let mut org = Org::sized(0, 3, 4);
    org.add_project("big");
    for number in 10..560 {
        org.grant("big", User, &format!("user{number:03}@example.com"), READ);
    }
    org.feed.clear();
    org
}

#[test]
#[ignore = "takes a minute"]
fn nothing_is_lost_or_invented() {
    let kills = number_from_env("ATLAS_AUDIT_KILLS", 60);
    let seed = number_from_env("ATLAS_AUDIT_SEED", 1);
    let mut rng = Rng::with_seed(seed);

    let org = org_with_big_project();
    let initial_state = direct(&org);
    let record = SharedRecord::default();
    record.lock().unwrap().add_snapshot(&org);

    let bed = TestBed::watching(org, "");
    bed.atlas.state().rate_limit = Some((1e9, 1e9));
    let started = Instant::now();
    bed.poll();
    let poll_ms = started.elapsed().as_millis() as u64;

    for _ in 0..kills {
        run_and_kill_daemon(&bed, &record, poll_ms, &mut rng);
    }

    // One poll without faults catches up and empties the queue.
    bed.stop_intercepting();
    bed.receiver.reply(|_| Answer::with(200, ""));
    let deliveries = bed.poll();
    let events = without_repeats(&deliveries);

    let final_state = bed.atlas.edit(|org| direct(org));
    let final_access = bed.atlas.edit(|org| org.access());
    let record = record.lock().unwrap();
    let replayed_state = replay_and_check(initial_state, &events, &record);
    let lost = differing_keys(&replayed_state, &final_state);
    assert!(lost.is_empty(), "lasting changes were never delivered: {lost:?}");
    assert_eq!(as_access(&bed.rows("access")), final_access);
    assert_all_stored_events_were_delivered(&bed, &events);
    assert_database_is_intact(&bed);

    println!(
        "seed {seed}: {kills} kills, {} changes, {} events, {} duplicates, {:?}",
        record.changes,
        events.len(),
        deliveries.len() - events.len(),
        record.faults
    );
}
