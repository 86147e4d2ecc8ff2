//! Measures the time, memory and disk space that a poll takes.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::floor;
use crate::measure::{at_least, at_most, medians, ratio_at_most, versus};
use crate::rig::{EVERY_SOURCE, Rig, USERS_ONLY};
use crate::simulator::Scale;

const WITH_LATENCY: Scale = Scale { orgs: 1, projects: 250, users: 40, delay_ms: 80 };
const FULL_SIZE: Scale = Scale { orgs: 1, projects: 250, users: 500, delay_ms: 0 };

/// The choices of sources that are measured, each with its label.
const SOURCE_CHOICES: [(&str, &str); 2] = [("project_users", USERS_ONLY), ("every source", EVERY_SOURCE)];

/// The length of the id of an organization or project.
const ID_LENGTH: usize = 24;

/// Takes the baseline, and returns the requests of the unchanged poll that follows it.
fn take_baseline(rig: &Rig, sources: &str) -> Vec<String> {
    rig.configure("", sources);
    rig.run("poll");
    requests_of(rig, "poll")
}

/// Runs a command, and returns its requests to Atlas.
fn requests_of(rig: &Rig, command: &str) -> Vec<String> {
    rig.simulator.take_requests();
    rig.run(command);
    rig.simulator.take_requests()
}

pub fn with_latency() {
    for (name, sources) in SOURCE_CHOICES {
        let rig = Rig::new(WITH_LATENCY);
        let requests = take_baseline(&rig, sources);
        let atlas_url = rig.simulator.atlas_url();

        let [poll, floor] = medians(5, [&|| rig.time("poll"), &|| floor::bare_client(&atlas_url, &requests)]);
        let label = format!("unchanged poll, {name}, {} requests", requests.len());
        ratio_at_most(&label, poll, floor, "× floor", 1.15);
        println!("  its requests: {:?}", count_by_resource(&requests));

        if sources == USERS_ONLY {
            let curl = floor::curl_loop(&atlas_url, &requests).as_secs_f64();
            at_least("the same against curl", curl / poll, "× faster", 20.0, &versus(poll, curl));
        }
    }
}

/// Counts requests by their path without `/api/atlas/v2/` and the ids, such as `groups/users`.
fn count_by_resource(requests: &[String]) -> BTreeMap<String, usize> {
    let mut counts = BTreeMap::new();
    for target in requests {
        let path = target.split('?').next().unwrap();
        let segments: Vec<&str> = path.split('/').skip(4).filter(|segment| segment.len() != ID_LENGTH).collect();
        *counts.entry(segments.join("/")).or_insert(0) += 1;
    }
    counts
}

pub fn at_full_size() {
    for (name, sources) in SOURCE_CHOICES {
        let one_org = Rig::new(FULL_SIZE);
        let ten_orgs = Rig::new(Scale { orgs: 10, ..FULL_SIZE });
        let requests = take_baseline(&one_org, sources);
        let atlas_url = one_org.simulator.atlas_url();
        take_baseline(&ten_orgs, sources);

        let [floor, first_of_one, unchanged_of_one, first_of_ten, unchanged_of_ten] = medians(
            7,
            [
                &|| floor::bare_client(&atlas_url, &requests),
                &|| time_first_poll(&one_org),
                &|| one_org.time("poll"),
                &|| time_first_poll(&ten_orgs),
                &|| ten_orgs.time("poll"),
            ],
        );
        let peak_of_one = peak_poll_megabytes(&one_org);
        let peak_of_ten = peak_poll_megabytes(&ten_orgs);

        println!("  {name}; the database of one organization is {:.0} MB", one_org.database_bytes() / 1e6);
        ratio_at_most("first poll", first_of_one, floor, "× floor", 5.0);
        ratio_at_most("unchanged poll", unchanged_of_one, floor, "× floor", 1.5);
        at_most("peak memory", peak_of_one, "MB", 64.0, "");

        ratio_at_most("ten organizations, first poll", first_of_ten, first_of_one, "× one", 11.0);
        ratio_at_most("ten organizations, unchanged", unchanged_of_ten, unchanged_of_one, "× one", 11.0);
        let basis = format!("{peak_of_ten:.0} MB");
        at_most("ten organizations, peak memory", peak_of_ten / peak_of_one, "× one", 2.0, &basis);
    }
}

fn time_first_poll(rig: &Rig) -> Duration {
    rig.delete_database();
    rig.time("poll")
}

/// Returns the peak memory of a first poll or of an unchanged one, whichever is higher.
fn peak_poll_megabytes(rig: &Rig) -> f64 {
    rig.delete_database();
    let first = rig.peak_megabytes("poll");
    let unchanged = rig.peak_megabytes("poll");
    first.max(unchanged)
}

pub fn growth() {
    measure_growth(Scale { orgs: 1, projects: 5, users: 10, delay_ms: 0 }, 300);
    measure_growth(Scale { orgs: 3, ..FULL_SIZE }, 60);
}

fn measure_growth(scale: Scale, polls: u32) {
    let rig = Rig::new(scale);
    take_baseline(&rig, EVERY_SOURCE);

    let bytes_before = rig.database_bytes();
    for _ in 0..polls {
        rig.run("poll");
        // This keeps the simulator's list of requests from growing.
        rig.simulator.take_requests();
    }
    let bytes_per_poll = (rig.database_bytes() - bytes_before) / f64::from(polls);

    let label = format!("growth for each unchanged poll, {} × {} × {}", scale.orgs, scale.projects, scale.users);
    at_most(&label, bytes_per_poll, "bytes", 500.0, &format!("over {polls} polls"));
}

pub fn team_move() {
    let rig = Rig::new(WITH_LATENCY);
    rig.simulator.change("two teams");
    take_baseline(&rig, EVERY_SOURCE);

    let time_poll_after_move = || {
        rig.simulator.change("swap teams");
        rig.time("poll")
    };
    let [moved, unchanged] = medians(3, [&time_poll_after_move, &|| rig.time("poll")]);

    // After the baseline, 500 people left one team and joined another in each of the three rounds.
    assert_eq!(rig.simulator.alert_count(), 3001);
    ratio_at_most("a poll in which 500 people change teams", moved, unchanged, "× an unchanged one", 2.0);
}

pub fn scan() {
    let rig = Rig::new(WITH_LATENCY);
    rig.simulator.change("a hundred keys");
    rig.configure("[policy]\npreset = \"recommended\"", EVERY_SOURCE);

    compare_with_floor(&rig, "scan", 1.25);
    at_most("the scan's peak memory", rig.peak_megabytes("scan"), "MB", 64.0, "");

    // After three polls, every key's access list has been read.
    for _ in 0..3 {
        rig.run("poll");
    }
    compare_with_floor(&rig, "poll", 1.15);
}

fn compare_with_floor(rig: &Rig, command: &str, max_ratio: f64) {
    let atlas_url = rig.simulator.atlas_url();
    let requests = requests_of(rig, command);

    let [seconds, floor] = medians(3, [&|| rig.time(command), &|| floor::bare_client(&atlas_url, &requests)]);
    let label = format!("{command}, {} requests", requests.len());
    ratio_at_most(&label, seconds, floor, "× floor", max_ratio);
}
