//! The time, memory and disk that a poll takes.

use crate::rig::{Rig, USERS_ONLY};
use crate::{at_least, at_most, floor, medians, versus};

/// Takes the baseline, and gives the requests of an unchanged poll.
fn settle(rig: &Rig, sources: &str) -> Vec<String> {
    rig.configure("", sources);
    rig.time("poll");
    rig.requests();
    rig.time("poll");
    rig.requests()
}

pub fn with_latency() {
    for (name, sources) in [("project_users", USERS_ONLY), ("every source", "")] {
        let rig = Rig::new(1, 250, 40, 80);
        let (requests, atlas) = (settle(&rig, sources), rig.ask("atlas"));
        let [ours, floor] = medians(5, [&|| rig.time("poll"), &|| floor::bare_client(&atlas, &requests)]);
        at_most(
            &format!("unchanged poll, {name}, {} requests", requests.len()),
            ours / floor,
            "× floor",
            1.15,
            &versus(ours, floor),
        );
        let mut by_resource = std::collections::BTreeMap::new();
        for path in requests.iter().filter_map(|target| target.split('?').next()) {
            let resource: Vec<_> = path.split('/').skip(4).filter(|part| part.len() != 24).collect();
            *by_resource.entry(resource.join("/")).or_insert(0) += 1;
        }
        println!("  its requests: {by_resource:?}");
        if sources == USERS_ONLY {
            let curl = floor::curl_loop(&atlas, &requests).as_secs_f64();
            at_least("the same against curl", curl / ours, "× faster", 20.0, &versus(ours, curl));
        }
    }
}

pub fn at_full_size() {
    for (name, sources) in [("project_users", USERS_ONLY), ("every source", "")] {
        let (one, ten) = (Rig::new(1, 250, 500, 0), Rig::new(10, 250, 500, 0));
        let (requests, atlas) = (settle(&one, sources), one.ask("atlas"));
        settle(&ten, sources);
        let first = |rig: &Rig| (rig.forget(), rig.time("poll")).1;
        let floor = || floor::bare_client(&atlas, &requests);
        let [floor, first_one, again_one, first_ten, again_ten] =
            medians(7, [&floor, &|| first(&one), &|| one.time("poll"), &|| first(&ten), &|| ten.time("poll")]);
        let [peak_one, peak_ten] =
            [&one, &ten].map(|rig| (rig.forget(), rig.peak_megabytes("poll").max(rig.peak_megabytes("poll"))).1);
        println!("  {name}; the database of one organization is {:.0} MB", one.database_bytes() / 1e6);
        at_most("first poll", first_one / floor, "× floor", 5.0, &versus(first_one, floor));
        at_most("unchanged poll", again_one / floor, "× floor", 1.5, &versus(again_one, floor));
        at_most("peak memory", peak_one, "MB", 64.0, "");
        at_most("ten organizations, first poll", first_ten / first_one, "× one", 11.0, &versus(first_ten, first_one));
        at_most("ten organizations, unchanged", again_ten / again_one, "× one", 11.0, &versus(again_ten, again_one));
        at_most("ten organizations, peak memory", peak_ten / peak_one, "× one", 2.0, &format!("{peak_ten:.0} MB"));
    }
}

pub fn growth() {
    for (orgs, projects, users, polls) in [(1, 5, 10, 300), (3, 250, 500, 60)] {
        let rig = Rig::new(orgs, projects, users, 0);
        settle(&rig, "");
        let before = rig.database_bytes();
        (0..polls).for_each(|_| drop((rig.time("poll"), rig.requests())));
        let what = format!("growth for each unchanged poll, {orgs} × {projects} × {users}");
        at_most(
            &what,
            (rig.database_bytes() - before) / f64::from(polls),
            "bytes",
            500.0,
            &format!("over {polls} polls"),
        );
    }
}

pub fn team_move() {
    let rig = Rig::new(1, 250, 40, 80);
    rig.ask("two teams");
    settle(&rig, "");
    let moved = || {
        rig.ask("swap teams");
        rig.time("poll")
    };
    let [moved, unchanged] = medians(3, [&moved, &|| rig.time("poll")]);
    assert_eq!(rig.ask("accepted"), "3001");
    at_most(
        "a poll in which 500 people change teams",
        moved / unchanged,
        "× an unchanged one",
        2.0,
        &versus(moved, unchanged),
    );
}

pub fn scan() {
    let rig = Rig::new(1, 250, 40, 80);
    rig.ask("a hundred keys");
    rig.configure("[policy]\npreset = \"recommended\"", "");
    let atlas = rig.ask("atlas");
    let against_floor = |command: &str, most: f64| {
        let requests = (rig.requests(), rig.time(command), rig.requests()).2;
        let [ours, floor] = medians(3, [&|| rig.time(command), &|| floor::bare_client(&atlas, &requests)]);
        at_most(
            &format!("{command}, {} requests", requests.len()),
            ours / floor,
            "× floor",
            most,
            &versus(ours, floor),
        );
    };
    against_floor("scan", 1.25);
    at_most("the scan's peak memory", rig.peak_megabytes("scan"), "MB", 64.0, "");
    // By then every key's access list has been read.
    for _ in 0..3 {
        rig.time("poll");
    }
    against_floor("poll", 1.15);
}
