//! The fast lane, which reports changes without waiting for a full poll.
//!
//! Each turn of the fast lane reads the organization's users once, so the tests count turns by those requests.

use std::time::Duration;

use crate::harness::*;

/// With this schedule, the only full poll is the one at the start.
const FAST_LANE_ONLY: &str = "schedule = \"1d\"\nwatch_interval = \"1s\"";

/// Starts a daemon, and waits until its only full poll is over. The settings are as for `TestBed::configure`.
fn start_fast_lane(bed: &TestBed, org_settings: &str, rest: &str) -> Process {
    bed.configure(FAST_LANE_ONLY, org_settings, rest);
    let daemon = bed.daemon();
    daemon.wait_for("poll finished");
    bed.wait_for("audit.baseline");
    daemon
}

/// Makes a change, and expects the running daemon to deliver one event for it, which names the actor.
#[track_caller]
fn expect_with_actor(bed: &TestBed, event_type: &str, change: impl FnOnce(&mut Org)) {
    bed.atlas.edit(change);
    let events = bed.wait_for(event_type);
    assert_eq!(types(&events), [event_type]);
    assert_eq!(column(&events, "/data/actor/name"), ["admin@example.com"]);
}

fn wait_for_turns(bed: &TestBed, turns: usize) {
    let target = bed.requests(ORG_USERS) + turns;
    wait_until("turns of the fast lane", || bed.requests(ORG_USERS) >= target);
}

#[test]
fn changes_are_reported_without_a_full_poll() {
    let mut org = Org::sized(0, 30, 5);
    org.grant("project-1", Team, "SRE", OWNER);
    org.feed.clear();
    let bed = TestBed::new(org);
    let daemon = start_fast_lane(&bed, "watch_budget = 0", "");
    let unchanged_project = format!("/{}/", bed.id("project-20"));
    let requests_before = bed.requests(&unchanged_project);

    expect_with_actor(&bed, "member.added", |org| org.grant("project-7", User, EVE, OWNER));
    expect_with_actor(&bed, "team.member_added", |org| org.set_team("SRE", EVE, true));
    expect_with_actor(&bed, "member.added", |org| org.grant("project-3", Key, "robot", OWNER));
    expect_with_actor(&bed, "member.removed", |org| org.grant_org(Key, "robot", &[]));
    expect_with_actor(&bed, "member.roles_changed", |org| org.grant("project-1", Team, "SRE", READ));
    expect_with_actor(&bed, "project.added", |org| {
        org.add_project("new");
    });
    expect_with_actor(&bed, "project.removed", |org| org.delete_project("project-9"));
    assert_eq!(daemon.polls(), 1);
    assert_eq!(bed.requests(&unchanged_project), requests_before);

    drop(daemon);
    bed.run("poll").exits(0);
    assert_eq!(bed.rows("events").len(), 8, "the full poll finds nothing more");
}

#[test]
fn changes_to_keys_and_accounts_are_seen_even_if_only_the_projects_feed_has_them() {
    let mut org = acme();
    org.tells_of_accounts_on_org_feed = false;
    org.grant("dev", Key, "robot", READ);
    org.grant("dev", Account, "robot", READ);
    let bed = TestBed::new(org);
    let _daemon = start_fast_lane(&bed, "", "");

    expect_with_actor(&bed, "member.roles_changed", |org| org.grant("dev", Key, "robot", OWNER));
    expect_with_actor(&bed, "member.added", |org| org.grant("prod", Key, "robot", OWNER));
    expect_with_actor(&bed, "member.added", |org| org.grant("prod", Account, "robot", OWNER));
    expect_with_actor(&bed, "member.roles_changed", |org| org.grant("dev", Account, "robot", OWNER));
    expect_with_actor(&bed, "member.credential_changed", |org| org.add_secret("robot"));
    expect_with_actor(&bed, "setting.changed", |org| org.set_setting("multiFactorAuthRequired", false));
    expect_with_actor(&bed, "setting.changed", |org| org.log("ROLE_MAPPING_CREATED", None, None));
}

#[test]
fn a_fast_projects_database_users_roles_and_networks_are_watched_without_a_budget() {
    let bed = TestBed::new(acme());
    let daemon = start_fast_lane(&bed, "fast_projects = [\"pro*\"]\nwatch_budget = 0", "");

    // The project dev is not fast, so this change waits for the next full poll.
    bed.atlas.edit(|org| org.grant("dev", DatabaseUser, "slow", &["read"]));
    expect_with_actor(&bed, "member.added", |org| org.grant("prod", DatabaseUser, "app", &["custom"]));
    expect_with_actor(&bed, "role.changed", |org| org.set_custom_role("prod", "custom", &["atlasAdmin"]));
    expect_with_actor(&bed, "member.credential_changed", |org| org.update_database_user("prod", "app", |_| {}));
    expect_with_actor(&bed, "network.added", |org| org.set_network("prod", "0.0.0.0/0", true));

    drop(daemon);
    bed.run("poll").exits(0);
    assert_eq!(column(&bed.rows("events")[5..], "/data/principal/name"), ["slow"], "the full poll repeats nothing");
}

#[test]
fn every_projects_feed_is_read_in_turn_within_the_budget() {
    let bed = TestBed::new(Org::sized(0, 5, 2));
    let _daemon = start_fast_lane(&bed, "watch_budget = 150", "");
    bed.atlas.state().requests.clear();
    expect_with_actor(&bed, "member.added", |org| org.grant("project-4", DatabaseUser, "root", &["atlasAdmin"]));
    expect_with_actor(&bed, "project.renamed", |org| org.rename_project("project-0", "payments"));
    expect_with_actor(&bed, "network.added", |org| org.set_network("payments", "0.0.0.0/0", true));

    bed.atlas.state().requests.clear();
    wait_until("five turns", || bed.requests(ORG_USERS) >= 5);
    let requests = bed.atlas.state().requests.clone();
    let turns = requests.iter().filter(|target| target.contains(ORG_USERS)).count();
    let feed_reads: Vec<&String> =
        requests.iter().filter(|target| target.contains("/groups/") && target.contains("/events")).collect();

    // A budget of 150 requests a minute allows two and a half feeds in each turn of one second.
    let expected_reads = turns * 5 / 2;
    assert!(expected_reads.abs_diff(feed_reads.len()) <= 4, "{} feeds in {turns} turns", feed_reads.len());
    for number in 1..5 {
        let project_id = bed.id(&format!("project-{number}"));
        assert!(feed_reads.iter().any(|target| target.contains(&project_id)), "project-{number}");
    }
}

#[test]
fn an_entry_that_stays_in_the_feed_has_its_listing_read_only_once() {
    let bed = TestBed::new(acme());
    let _daemon = start_fast_lane(&bed, "", "");
    expect_with_actor(&bed, "member.added", |org| org.grant("prod", DatabaseUser, "app", &["read"]));

    wait_for_turns(&bed, 3);
    let reads = bed.requests("/databaseUsers");
    wait_for_turns(&bed, 3);
    assert_eq!(bed.requests("/databaseUsers"), reads);
}

#[test]
fn a_new_projects_creator_comes_from_the_feed_read_that_showed_the_project() {
    let bed = TestBed::new(acme());
    let _daemon = start_fast_lane(&bed, "", "");

    // The organization's feed shows the new project once, and fails from then on. The feeds of projects are slow.
    let mut was_shown = false;
    bed.atlas.intercept(move |request, state| {
        if !request.path().ends_with("/events") {
            return None;
        }
        if request.path().contains("/groups/") {
            return Some(state.answer(request).after(Duration::from_secs(1)));
        }
        if was_shown {
            return Some(Answer::with(200, "<html>"));
        }
        was_shown = true;
        state.orgs[0].add_project("new");
        None
    });
    assert_eq!(column(&bed.wait_for("project.added"), "/data/actor/name"), ["admin@example.com"]);
}

#[test]
fn a_team_under_an_unknown_id_gets_its_name_before_the_alert() {
    let bed = TestBed::new(acme());
    let _daemon = start_fast_lane(&bed, "", "");
    bed.atlas.edit(|org| {
        org.grant("prod", Team, "Night shift", OWNER);
        org.feed.retain(|(entry, ..)| entry["eventTypeName"] != "TEAM_CREATED");
    });
    assert_eq!(column(&bed.wait_for("member.added"), "/data/principal/name"), ["Night shift"]);
}

#[test]
fn a_stalled_project_delays_neither_another_projects_feed_nor_its_violations() {
    let mut org = acme();
    org.grant("prod", DatabaseUser, "root", &["atlasAdmin"]);
    let bed = TestBed::watching(org, "");
    bed.atlas.edit(|org| {
        org.update_database_user("prod", "root", |_| {});
        org.set_network("prod", "0.0.0.0/0", true);
    });
    bed.slow(&format!("{}/", bed.id("dev")), 600_000);
    bed.configure("watch_interval = \"off\"", "", "[policy]\nforbid_open_network = true");

    let daemon = bed.daemon();
    for event_type in ["member.credential_changed", "policy.violated"] {
        wait_until(event_type, || types(&bed.receiver.bodies()).contains(&event_type));
    }
    assert_eq!(daemon.polls(), 0);
}

#[test]
fn the_fast_lane_runs_while_a_full_poll_is_stalled_and_the_feed_is_slow() {
    let mut org = acme();
    org.grant("prod", Team, "SRE", READ);
    let bed = TestBed::watching(org, "");
    let dev_users = format!("{}/users", bed.id("dev"));
    bed.atlas.intercept(move |request, state| {
        let delay = if request.path().ends_with(&dev_users) {
            Duration::from_secs(25)
        } else if request.path().ends_with("/events") {
            Duration::from_secs(3)
        } else {
            Duration::ZERO
        };
        Some(state.answer(request).after(delay))
    });
    bed.configure(&format!("{FAST_LANE_ONLY}\nconcurrency = 8"), "", "");

    let reads_before = bed.requests("/accessList");
    let daemon = bed.daemon();
    wait_until("the poll to pass prod", || bed.requests("/accessList") > reads_before);
    expect_with_actor(&bed, "member.roles_changed", |org| org.grant("prod", Team, "SRE", OWNER));
    assert_eq!(daemon.polls(), 0);
}

#[test]
fn a_slow_read_of_the_poll_does_not_undo_a_newer_one() {
    let bed = TestBed::watching(acme(), "");
    let prod_users = format!("{}/users", bed.id("prod"));

    // The first read of prod's users is answered five seconds late, with the state at the time of the request.
    let slow_path = prod_users.clone();
    let mut next_delay = Duration::from_secs(5);
    bed.atlas.intercept(move |request, state| {
        if !request.path().ends_with(&slow_path) {
            return None;
        }
        let answer = state.answer(request).after(next_delay);
        next_delay = Duration::ZERO;
        Some(answer)
    });
    bed.atlas.edit(|org| org.grant("prod", User, BOB, &["GROUP_BACKUP_MANAGER"]));
    bed.configure(FAST_LANE_ONLY, "", "");

    let reads_before = bed.requests(&prod_users);
    let daemon = bed.daemon();
    wait_until("the slow read", || bed.requests(&prod_users) > reads_before);
    bed.atlas.edit(|org| org.grant("prod", User, BOB, OWNER));
    daemon.wait_for("poll finished");

    wait_until("the new owner", || column(&bed.rows(&format!("access --user {BOB}")), "/role") == OWNER);
    let last_event = bed.rows("events").pop().unwrap();
    assert_eq!(last_event["data"]["roles"]["after"], json!(OWNER));
}

#[test]
fn a_fast_lane_that_keeps_failing_shows_in_status_the_metrics_and_the_log() {
    let bed = TestBed::new(acme());
    let daemon = start_fast_lane(&bed, "", "[http]\nlisten = \"127.0.0.1:0\"");
    let metrics_url = format!("{}/metrics", daemon.site());

    bed.fail_all(vec![ORG_USERS.to_owned()]);
    daemon.wait_for("the fast lane keeps failing");
    bed.run("status").exits(1).says("fast lane").says("org_users of Acme");
    assert!(get(&metrics_url, &[]).body.contains("atlas_audit_fast_lane_failing 1\n"));

    bed.stop_intercepting();
    daemon.wait_for("the fast lane works again");
    bed.run("status").exits(0);
    assert!(get(&metrics_url, &[]).body.contains("atlas_audit_fast_lane_failing 0\n"));
}
