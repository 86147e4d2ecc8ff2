//! Tests the features that reduce the number of alerts without hiding a change: `[[expected]]` rules, digests, grouping
//! and the damping of alarms that flap.

use std::time::Duration;

use crate::formats::{sending, sent};
use crate::harness::*;

const LEASE_RULE: &str = r#"[[expected]]
reason = "Vault leases"
kind = "database_user"
principal = "V-*"
roles = ["read*"]"#;

/// Sets the roles of a database user that is named like a Vault lease. An empty list deletes the user.
fn set_lease(org: &mut Org, number: u32, roles: &[&str]) {
    org.grant("prod", DatabaseUser, &format!("v-{number}"), roles);
}

/// Gives `count` new people read access to a project.
fn add_readers(org: &mut Org, project: &str, count: usize) {
    for number in 0..count {
        org.grant(project, User, &format!("p{number}@example.com"), READ);
    }
}

#[test]
fn expected_leases_send_no_chat_message_but_stay_in_the_history() {
    let siem = Receiver::start().unwrap();
    let bed = sending(&format!("format = \"slack\"\n[webhooks.siem]\nurl = \"{}\"\n{LEASE_RULE}", siem.url()));

    let messages = sent(&bed, |org| {
        for number in 0..500 {
            set_lease(org, number, &["readWrite"]);
        }
    });
    assert_eq!(messages.len(), 0);

    // Twenty leases end, and twenty more begin and end between two polls.
    let messages = sent(&bed, |org| {
        for number in 0..20 {
            set_lease(org, number, &[]);
            set_lease(org, number + 500, &["read"]);
            set_lease(org, number + 500, &[]);
        }
    });
    assert_eq!(messages.len(), 0);
    assert_eq!(column(&siem.bodies(), "/data/expected"), ["Vault leases"; 540]);

    // The rule does not cover the role atlasAdmin.
    let messages = sent(&bed, |org| set_lease(org, 999, &["read", "atlasAdmin"]));
    assert_eq!(messages.len(), 1);
    assert!(text(&messages[0], "/text").starts_with("🔴 Critical: Database user v-999"));

    assert_eq!(bed.rows("events --expected").len(), 540);
    assert_eq!(bed.rows("events --expected no").len(), 2);
    bed.run("check --offline").exits(0).says("would have matched 540 events of the last week's 541");
    bed.run("report --from 1d --out out").exits(0);
    assert_eq!(bed.read("out/changes.csv").matches("Vault leases").count(), 540);
}

#[test]
fn an_expected_rule_matches_only_if_all_its_keys_match() {
    let bed = TestBed::watching(acme(), "");
    let rule = "[[expected]]\nreason = \"Terraform\"\nactor = \"abcd*\"\nprojects = [\"dev\"]";
    bed.configure("", "", &format!("[policy]\nmax_owners = 1\n{rule}"));
    bed.atlas.edit(|org| org.actor = "abcdwxyz".into());

    let events = bed.poll_after(|org| org.grant("dev", User, BOB, READ));
    assert_eq!(column(&events, "/data/expected"), ["Terraform"]);

    let events = bed.poll_after(|org| org.grant("prod", User, EVE, READ));
    assert_eq!(column(&events, "/data/expected"), [""], "the change is in another project");

    let events = bed.poll_after(|org| org.grant("dev", User, BOB, OWNER));
    assert_eq!(
        column(&events, "/data/expected"),
        ["", ""],
        "a rule without `roles` matches no critical event, and no rule matches a violation"
    );

    let events = bed.poll_after(|org| {
        org.grant("dev", User, EVE, READ);
        org.feed.clear();
    });
    assert_eq!(column(&events, "/data/expected"), [""], "the actor is unknown");
}

#[test]
fn check_reports_expected_rules_that_are_too_broad_expired_or_incomplete() {
    let bed = TestBed::watching(acme(), "");
    let too_broad = "[[expected]]\nreason = \"All\"\nprincipal = \"*\"";
    let expired = "[[expected]]\nreason = \"Old\"\nactor = \"x\"\nuntil = 2020-01-01";
    bed.configure("", "", &format!("{too_broad}\n{expired}"));
    bed.run("check --offline").exits(0).says("matches everything").says("has ended");

    bed.configure("", "", "[[expected]]\nreason = \"Nobody\"");
    bed.run("check --offline").exits(2).says("names a principal, an actor or both");
}

#[test]
fn a_digest_delays_events_that_are_not_critical_across_restarts() {
    const AGE_BY_HALF_AN_HOUR: &str = "UPDATE deliveries SET queued_ms = queued_ms - 1800000";
    let bed = sending("format = \"slack\"\ndigest = \"1h\"\n[http]\nlisten = \"127.0.0.1:0\"");

    let messages = sent(&bed, |org| add_readers(org, "prod", 60));
    assert_eq!(messages.len(), 0);

    // A critical event is sent at once, without the events that wait.
    let messages = sent(&bed, |org| org.grant("prod", User, EVE, OWNER));
    assert_eq!(messages.len(), 1);
    assert!(!messages[0].to_string().contains("p1@"));

    // Events that wait for the digest do not count as a backlog.
    bed.sql(AGE_BY_HALF_AN_HOUR);
    bed.run("status").exits(0).says("60 wait for the digest");
    let daemon = bed.daemon();
    let metrics = get(&format!("{}/metrics", daemon.site()), &[]).body;
    assert!(metrics.contains("queue_age_seconds{webhook=\"main\"} 0\n"));
    assert!(metrics.contains("queue_depth{webhook=\"main\"} 0\n"));
    drop(daemon);

    bed.sql(AGE_BY_HALF_AN_HOUR);
    let digest = sent(&bed, |_| {});
    assert_eq!(column(&digest, "/blocks/0/text/text"), ["Atlas audit digest: 60 events (60 warning)"]);
    assert_eq!(sent(&bed, |_| {}).len(), 0);

    // The default format, JSON, has no digest.
    bed.configure("", "", "digest = \"1h\"");
    bed.run("check --offline").exits(2).says("`digest` is only for");
}

#[test]
fn one_action_is_one_pagerduty_alert_that_keeps_its_dedup_key_on_retry() {
    let bed = sending("format = \"pagerduty\"\nrouting_key = \"key\"");
    bed.receiver.reply(|_| Answer::with(503, ""));
    bed.atlas.edit(|org| {
        for project in org.projects.clone().values() {
            org.grant(project, User, EVE, OWNER);
        }
    });
    bed.run("poll").exits(1);

    bed.receiver.reply(|_| Answer::with(202, ""));
    let alerts = sent(&bed, |org| org.grant("prod", User, BOB, OWNER));
    assert_eq!(alerts.len(), 2);

    // The receiver's first request was the baseline.
    let failed_attempt = bed.receiver.attempts()[1].json();
    let retried = &alerts[0];
    assert_eq!(retried["dedup_key"], failed_attempt["dedup_key"]);
    assert!(text(retried, "/payload/summary").contains("Also in 9 more projects"));
    assert_eq!(retried["payload"]["custom_details"]["gathered"].as_array().unwrap().len(), 10);
}

#[test]
fn an_audit_failure_that_flaps_stays_open() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let mut events = Vec::new();
    for _ in 0..5 {
        bed.fail("/v2/", Answer::error(403, "IP_ADDRESS_NOT_ON_ACCESS_LIST"));
        events.extend(bed.failing_poll());
        bed.stop_intercepting();
        events.extend(bed.poll());
    }
    assert_eq!(types(&events), ["audit.failing", "audit.recovered", "audit.failing"]);
}

#[test]
fn a_webhook_failure_that_flaps_stays_open_until_the_webhook_is_removed() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let flapping = Receiver::start().unwrap();
    let webhooks = format!("events = [\"webhook.*\"]\n[webhooks.other]\nurl = \"{}\"", flapping.url());
    bed.configure("", USERS_ONLY, &webhooks);

    for (number, status) in [404, 200, 404, 200, 404, 200].into_iter().enumerate() {
        flapping.reply(move |_| Answer::with(status, ""));
        bed.atlas.edit(|org| org.grant("prod", User, &format!("p{number}@example.com"), READ));
        bed.run("poll");
    }
    assert_eq!(types(&bed.new_events()), ["webhook.failing", "webhook.recovered", "webhook.failing"]);

    bed.configure("", USERS_ONLY, "events = [\"member.*\"]");
    let recovered = bed.expect_one("webhook.recovered", |_| {});
    assert_eq!(recovered["data"]["resolution"], "unwatched");
}

#[test]
fn a_chat_line_groups_only_equal_changes_and_the_preview_shows_the_most_severe() {
    let projects = ["project-1", "project-2", "project-3"];
    let bed = sending("format = \"slack\"");
    sent(&bed, |org| {
        for project in projects {
            org.grant(project, User, EVE, READ);
        }
        org.grant("project-2", Team, "SRE", OWNER);
        org.set_team("SRE", EVE, true);
    });
    std::thread::sleep(Duration::from_millis(10));

    let messages = sent(&bed, |org| {
        for project in projects {
            org.grant(project, User, EVE, &[]);
        }
        org.grant("project-9", User, BOB, OWNER);
    });
    let message = &messages[0];

    let mut lines = column(message["blocks"].as_array().unwrap(), "/text/text");
    lines.retain(|line| line.contains(EVE));
    assert_eq!(lines.len(), 2, "{lines:?}");
    assert!(lines[0].contains("no other path remains"), "{lines:?}");
    assert!(lines[0].ends_with("Also in 1 more project: project-3"), "{lines:?}");
    assert!(lines[1].contains("project-2"), "{lines:?}");
    assert!(lines[1].contains("still has access through team SRE"), "{lines:?}");

    let preview = text(message, "/text");
    assert!(preview.starts_with("🔴 Critical: bob@example.com was added to project-9 as Project Owner"));
}

#[test]
fn events_follow_skips_and_repeats_no_event() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let first = bed.expect_one("member.added", |org| org.grant("dev", User, BOB, READ));
    bed.poll_after(|org| org.grant("dev", User, BOB, OWNER));

    let arguments = format!("events --follow --format jsonl --after {}", text(&first, "/id"));
    let follower = bed.spawn(&mut bed.command(&arguments));
    bed.poll_after(|org| add_readers(org, "dev", 700));
    bed.poll_after(|org| org.grant("dev", User, BOB, &[]));
    follower.wait_for("member.removed");

    // The follower starts after two events: the baseline and `first`.
    let followed: Vec<Value> = follower.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(followed, bed.rows("events")[2..]);

    bed.run("events --after evt_0").exits(2).says("no event has the id");
    bed.run("events --follow --format json").exits(2).says("jsonl");
}
