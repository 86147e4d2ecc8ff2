//! Changes that are told without waiting for a full poll.

use std::time::Duration;

use crate::harness::*;

/// A daemon whose only full poll is over.
fn watched(bed: &TestBed, org: &str, rest: &str) -> Process {
    bed.configure("schedule = \"1d\"\nwatch_interval = \"1s\"", org, rest);
    let daemon = bed.daemon();
    daemon.wait_for("poll finished");
    bed.wait_for("audit.baseline");
    daemon
}

#[track_caller]
fn is_told_with_its_actor(bed: &TestBed, kind: &str, change: impl FnOnce(&mut Org)) {
    bed.atlas.edit(change);
    let events = bed.wait_for(kind);
    assert_eq!((types(&events), column(&events, "/data/actor/name")), (vec![kind], vec!["admin@example.com"]));
}

#[test]
fn the_fast_lane_tells_of_changes_without_a_full_poll() {
    let mut org = Org::sized(0, 30, 5);
    org.grant("project-1", Team, "SRE", OWNER);
    org.feed.clear();
    let bed = TestBed::new(org);
    let daemon = watched(&bed, "watch_budget = 0", "");

    type Step = (&'static str, fn(&mut Org));
    let steps: [Step; 7] = [
        ("member.added", |org| org.grant("project-7", User, EVE, OWNER)),
        ("team.member_added", |org| org.set_team("SRE", EVE, true)),
        ("member.added", |org| org.grant("project-3", Key, "robot", OWNER)),
        ("member.removed", |org| org.grant_org(Key, "robot", &[])),
        ("member.roles_changed", |org| org.grant("project-1", Team, "SRE", READ)),
        ("project.added", |org| drop(org.add_project("new"))),
        ("project.removed", |org| org.delete_project("project-9")),
    ];
    let untouched = format!("/{}/", bed.id("project-20"));
    let before = bed.requests(&untouched);
    for (kind, change) in steps {
        bed.atlas.edit(change);
        let events = bed.wait_for(kind);
        assert_eq!((types(&events), column(&events, "/data/actor/name")), (vec![kind], vec!["admin@example.com"]));
    }
    assert_eq!((daemon.polls(), bed.requests(&untouched)), (1, before));
    drop(daemon);
    bed.run("poll").exits(0);
    assert_eq!(bed.rows("events").len(), 8, "the full poll finds nothing more");
}

#[test]
fn keys_and_accounts_are_seen_though_only_the_projects_feed_tells_of_them() {
    let mut org = acme();
    org.tells_of_accounts_on_org_feed = false;
    [Key, Account].into_iter().for_each(|kind| org.grant("dev", kind, "robot", READ));
    let bed = TestBed::new(org);
    let _daemon = watched(&bed, "", "");
    is_told_with_its_actor(&bed, "member.roles_changed", |org| org.grant("dev", Key, "robot", OWNER));
    is_told_with_its_actor(&bed, "member.added", |org| org.grant("prod", Key, "robot", OWNER));
    is_told_with_its_actor(&bed, "member.added", |org| org.grant("prod", Account, "robot", OWNER));
    is_told_with_its_actor(&bed, "member.roles_changed", |org| org.grant("dev", Account, "robot", OWNER));
    is_told_with_its_actor(&bed, "member.credential_changed", |org| org.add_secret("robot"));
    is_told_with_its_actor(&bed, "setting.changed", |org| org.set_setting("multiFactorAuthRequired", false));
    is_told_with_its_actor(&bed, "setting.changed", |org| org.log("ROLE_MAPPING_CREATED", None, None));
}

#[test]
fn a_fast_projects_database_users_roles_and_networks_are_as_fast_as_people() {
    let bed = TestBed::new(acme());
    let daemon = watched(&bed, "fast_projects = [\"pro*\"]\nwatch_budget = 0", "");
    bed.atlas.edit(|org| org.grant("dev", DatabaseUser, "slow", &["read"]));
    is_told_with_its_actor(&bed, "member.added", |org| org.grant("prod", DatabaseUser, "app", &["custom"]));
    is_told_with_its_actor(&bed, "role.changed", |org| org.set_custom_role("prod", "custom", &["atlasAdmin"]));
    is_told_with_its_actor(&bed, "member.credential_changed", |org| org.update_database_user("prod", "app", |_| {}));
    is_told_with_its_actor(&bed, "network.added", |org| org.set_network("prod", "0.0.0.0/0", true));
    drop(daemon);
    bed.run("poll").exits(0);
    assert_eq!(column(&bed.rows("events")[5..], "/data/principal/name"), ["slow"], "the full poll repeats nothing");
}

#[test]
fn every_projects_feed_is_read_in_turn_within_the_budget() {
    let bed = TestBed::new(Org::sized(0, 5, 2));
    let _daemon = watched(&bed, "watch_budget = 150", "");
    bed.atlas.state().requests.clear();
    is_told_with_its_actor(&bed, "member.added", |org| org.grant("project-4", DatabaseUser, "root", &["atlasAdmin"]));
    is_told_with_its_actor(&bed, "project.renamed", |org| org.rename_project("project-0", "payments"));
    is_told_with_its_actor(&bed, "network.added", |org| org.set_network("payments", "0.0.0.0/0", true));

    bed.atlas.state().requests.clear();
    wait_until("five turns", || bed.requests(ORG_USERS) >= 5);
    let requests = bed.atlas.state().requests.clone();
    let count = |parts: [&str; 2]| requests.iter().filter(|it| parts.iter().all(|part| it.contains(part))).count();
    let (turns, feeds) = (count([ORG_USERS, ""]), count(["/groups/", "/events"]));
    assert!((turns * 5 / 2).abs_diff(feeds) <= 4, "{feeds} feeds in {turns} turns");
    assert!((1..5).all(|number| count([&bed.id(&format!("project-{number}")), "/events"]) > 0));
}

#[test]
fn an_entry_that_stays_in_the_feed_has_its_listing_read_only_once() {
    let bed = TestBed::new(acme());
    let _daemon = watched(&bed, "", "");
    is_told_with_its_actor(&bed, "member.added", |org| org.grant("prod", DatabaseUser, "app", &["read"]));
    let reads_after_three_turns = || {
        let turns = bed.requests(ORG_USERS);
        wait_until("three turns", || bed.requests(ORG_USERS) >= turns + 3);
        bed.requests("/databaseUsers")
    };
    assert_eq!(reads_after_three_turns(), reads_after_three_turns());
}

#[test]
fn a_new_projects_creator_comes_from_the_read_that_showed_the_project() {
    let bed = TestBed::new(acme());
    let _daemon = watched(&bed, "", "");
    let mut is_shown = false;
    bed.atlas.intercept(move |request, state| {
        if !request.path().ends_with("/events") {
            None
        } else if request.path().contains("/groups/") {
            Some(state.answer(request).after(Duration::from_secs(1)))
        } else if std::mem::replace(&mut is_shown, true) {
            Some(Answer::with(200, "<html>"))
        } else {
            state.orgs[0].add_project("new");
            None
        }
    });
    assert_eq!(column(&bed.wait_for("project.added"), "/data/actor/name"), ["admin@example.com"]);
}

#[test]
fn a_team_under_an_unknown_id_gets_its_name_before_the_alert() {
    let bed = TestBed::new(acme());
    let _daemon = watched(&bed, "", "");
    bed.atlas.edit(|org| {
        org.grant("prod", Team, "Night shift", OWNER);
        org.feed.retain(|(entry, ..)| entry["eventTypeName"] != "TEAM_CREATED");
    });
    assert_eq!(column(&bed.wait_for("member.added"), "/data/principal/name"), ["Night shift"]);
}

#[test]
fn a_stalled_project_holds_up_neither_another_projects_feed_nor_its_violations() {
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
    let told = |kind: &str| types(&bed.receiver.bodies()).contains(&kind);
    wait_until("both", || told("member.credential_changed") && told("policy.violated"));
    assert_eq!(daemon.polls(), 0);
}

#[test]
fn it_runs_while_a_full_poll_is_stalled_and_the_feed_is_slow() {
    let mut org = acme();
    org.grant("prod", Team, "SRE", READ);
    let bed = TestBed::watching(org, "");
    let stalled = format!("{}/users", bed.id("dev"));
    bed.atlas.intercept(move |request, state| {
        let delay = if request.path().ends_with(&stalled) {
            25_000
        } else {
            3000 * u64::from(request.path().ends_with("/events"))
        };
        Some(state.answer(request).after(Duration::from_millis(delay)))
    });
    bed.configure("schedule = \"1d\"\nwatch_interval = \"1s\"\nconcurrency = 8", "", "");
    let (polled, daemon) = (bed.requests("/accessList"), bed.daemon());
    wait_until("the poll to pass prod", || bed.requests("/accessList") > polled);
    is_told_with_its_actor(&bed, "member.roles_changed", |org| org.grant("prod", Team, "SRE", OWNER));
    assert_eq!(daemon.polls(), 0);
}

#[test]
fn a_slow_read_of_the_poll_does_not_undo_a_newer_one() {
    let bed = TestBed::watching(acme(), "");
    let (mut is_first, prod) = (true, format!("{}/users", bed.id("prod")));
    bed.atlas.intercept(move |request, state| {
        request
            .path()
            .ends_with(&prod)
            .then(|| state.answer(request).after(Duration::from_secs(5 * u64::from(std::mem::take(&mut is_first)))))
    });
    bed.atlas.edit(|org| org.grant("prod", User, BOB, &["GROUP_BACKUP_MANAGER"]));
    bed.configure("schedule = \"1d\"\nwatch_interval = \"1s\"", "", "");
    let (before, daemon) = (bed.requests(&format!("{}/users", bed.id("prod"))), bed.daemon());
    wait_until("the slow read", || bed.requests(&format!("{}/users", bed.id("prod"))) > before);
    bed.atlas.edit(|org| org.grant("prod", User, BOB, OWNER));
    daemon.wait_for("poll finished");
    wait_until("the new owner", || column(&bed.rows(&format!("access --user {BOB}")), "/role") == OWNER);
    assert_eq!(bed.rows("events").last().unwrap()["data"]["roles"]["after"], json!(OWNER));
}

#[test]
fn one_that_keeps_failing_shows_in_status_the_metrics_and_the_log() {
    let bed = TestBed::new(acme());
    let daemon = watched(&bed, "", "[http]\nlisten = \"127.0.0.1:0\"");
    let metrics = || get(&format!("{}/metrics", daemon.site()), &[]).body;
    bed.fail_all(vec![ORG_USERS.to_owned()]);
    daemon.wait_for("the fast lane keeps failing");
    bed.run("status").exits(1).says("fast lane").says("org_users of Acme");
    assert!(metrics().contains("atlas_audit_fast_lane_failing 1\n"));
    bed.stop_intercepting();
    daemon.wait_for("the fast lane works again");
    bed.run("status").exits(0);
    assert!(metrics().contains("atlas_audit_fast_lane_failing 0\n"));
}
