//! Fewer alerts, with nothing hidden.

use std::time::Duration;

use crate::formats::{sending, sent};
use crate::harness::*;

const LEASES: &str =
    "[[expected]]\nreason = \"Vault leases\"\nkind = \"database_user\"\nprincipal = \"V-*\"\nroles = [\"read*\"]";

#[test]
fn a_thousand_leases_make_no_chat_message_and_stay_in_the_history() {
    let siem = Receiver::start().unwrap();
    let bed = sending(&format!("format = \"slack\"\n[webhooks.siem]\nurl = \"{}\"\n{LEASES}", siem.url()));
    let lease = |org: &mut Org, n: u32, roles: &[&str]| org.grant("prod", DatabaseUser, &format!("v-{n}"), roles);
    assert_eq!(sent(&bed, |org| (0..500).for_each(|n| lease(org, n, &["readWrite"]))).len(), 0);
    let churn = sent(&bed, |org| {
        (0..20).for_each(|n| {
            [(n, &[][..]), (n + 500, &["read"]), (n + 500, &[])].into_iter().for_each(|(n, it)| lease(org, n, it))
        })
    });
    assert_eq!((churn.len(), column(&siem.bodies(), "/data/expected")), (0, vec!["Vault leases"; 540]));

    let admin = sent(&bed, |org| lease(org, 999, &["read", "atlasAdmin"]));
    assert!(admin.len() == 1 && text(&admin[0], "/text").starts_with("🔴 Critical: Database user v-999"));
    assert_eq!(["--expected", "--expected no"].map(|filter| bed.rows(&format!("events {filter}")).len()), [540, 2]);
    bed.run("check --offline").exits(0).says("would have matched 540 events of the last week's 541");
    bed.run("report --from 1d --out out").exits(0);
    assert_eq!(bed.read("out/changes.csv").matches("Vault leases").count(), 540);
}

#[test]
fn a_rule_fits_only_what_all_its_keys_cover() {
    let bed = TestBed::watching(acme(), "");
    let rule = "[[expected]]\nreason = \"Terraform\"\nactor = \"abcd*\"\nprojects = [\"dev\"]";
    bed.configure("", "", &format!("[policy]\nmax_owners = 1\n{rule}"));
    let reasons = |change: fn(&mut Org)| column(&bed.poll_after(change), "/data/expected").join("|");
    bed.atlas.edit(|org| org.actor = "abcdwxyz".into());
    assert_eq!(reasons(|org| org.grant("dev", User, BOB, READ)), "Terraform");
    assert_eq!(reasons(|org| org.grant("prod", User, EVE, READ)), "", "another project");
    assert_eq!(reasons(|org| org.grant("dev", User, BOB, OWNER)), "|", "critical without `roles`, and a violation");
    assert_eq!(reasons(|org| (org.grant("dev", User, EVE, READ), org.feed.clear()).0), "", "an unknown actor");

    bed.configure("", "", "[[expected]]\nreason = \"All\"\nprincipal = \"*\"\n[[expected]]\nreason = \"Old\"\nactor = \"x\"\nuntil = 2020-01-01");
    bed.run("check --offline").exits(0).says("matches everything").says("has ended");
    bed.configure("", "", "[[expected]]\nreason = \"Nobody\"");
    bed.run("check --offline").exits(2).says("names a principal, an actor or both");
}

#[test]
fn a_digest_holds_back_what_is_not_critical_across_restarts() {
    let bed = sending("format = \"slack\"\ndigest = \"1h\"\n[http]\nlisten = \"127.0.0.1:0\"");
    assert_eq!(
        sent(&bed, |org| (0..60).for_each(|n| org.grant("prod", User, &format!("p{n}@example.com"), READ))).len(),
        0
    );
    let urgent = sent(&bed, |org| org.grant("prod", User, EVE, OWNER));
    assert!(urgent.len() == 1 && !urgent[0].to_string().contains("p1@"));
    bed.sql("UPDATE deliveries SET queued_ms = queued_ms - 1800000");
    bed.run("status").exits(0).says("60 wait for the digest");
    let daemon = bed.daemon();
    let metrics = get(&format!("{}/metrics", daemon.site()), &[]).body;
    assert!(
        metrics.contains("queue_age_seconds{webhook=\"main\"} 0\n")
            && metrics.contains("queue_depth{webhook=\"main\"} 0\n")
    );
    drop(daemon);

    bed.sql("UPDATE deliveries SET queued_ms = queued_ms - 1800000");
    let digest = sent(&bed, |_| {});
    assert_eq!(column(&digest, "/blocks/0/text/text"), ["Atlas audit digest: 60 events (60 warning)"]);
    assert_eq!(sent(&bed, |_| {}).len(), 0);
    bed.configure("", "", "digest = \"1h\"");
    bed.run("check --offline").exits(2).says("`digest` is only for");
}

#[test]
fn one_action_is_one_page_under_one_key() {
    let bed = sending("format = \"pagerduty\"\nrouting_key = \"key\"");
    bed.receiver.reply(|_| Answer::with(503, ""));
    bed.atlas.edit(|org| org.projects.clone().values().for_each(|project| org.grant(project, User, EVE, OWNER)));
    bed.run("poll").exits(1);
    bed.receiver.reply(|_| Answer::with(202, ""));
    let pages = sent(&bed, |org| org.grant("prod", User, BOB, OWNER));
    assert_eq!((pages.len(), &pages[0]["dedup_key"]), (2, &bed.receiver.attempts()[1].json()["dedup_key"]));
    assert!(text(&pages[0], "/payload/summary").contains("Also in 9 more projects"));
    assert_eq!(pages[0]["payload"]["custom_details"]["gathered"].as_array().unwrap().len(), 10);
}

#[test]
fn a_cause_that_comes_and_goes_is_kept_open() {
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
fn a_webhook_that_comes_and_goes_is_kept_open_until_it_is_removed() {
    let (bed, other) = (TestBed::watching(acme(), USERS_ONLY), Receiver::start().unwrap());
    bed.configure("", USERS_ONLY, &format!("events = [\"webhook.*\"]\n[webhooks.other]\nurl = \"{}\"", other.url()));
    for (n, status) in [404, 200, 404, 200, 404, 200].into_iter().enumerate() {
        other.reply(move |_| Answer::with(status, ""));
        bed.atlas.edit(|org| org.grant("prod", User, &format!("p{n}@example.com"), READ));
        bed.run("poll");
    }
    assert_eq!(types(&bed.new_events()), ["webhook.failing", "webhook.recovered", "webhook.failing"]);
    bed.configure("", USERS_ONLY, "events = [\"member.*\"]");
    assert_eq!(bed.expect_one("webhook.recovered", |_| {})["data"]["resolution"], "unwatched");
}

#[test]
fn a_line_gathers_only_what_says_the_same_and_the_preview_says_the_worst() {
    let bed = sending("format = \"slack\"");
    sent(&bed, |org| {
        ["project-1", "project-2", "project-3"].iter().for_each(|project| org.grant(project, User, EVE, READ));
        org.grant("project-2", Team, "SRE", OWNER);
        org.set_team("SRE", EVE, true);
    });
    std::thread::sleep(Duration::from_millis(10));
    let message = &sent(&bed, |org| {
        ["project-1", "project-2", "project-3"].iter().for_each(|project| org.grant(project, User, EVE, &[]));
        org.grant("project-9", User, BOB, OWNER);
    })[0];
    let lines: Vec<&str> =
        column(message["blocks"].as_array().unwrap(), "/text/text").into_iter().filter(|it| it.contains(EVE)).collect();
    assert!(
        lines.len() == 2
            && lines[0].contains("no other path remains")
            && lines[0].ends_with("Also in 1 more project: project-3"),
        "{lines:?}"
    );
    assert!(lines[1].contains("project-2") && lines[1].contains("still has access through team SRE"));
    assert!(text(message, "/text").starts_with("🔴 Critical: bob@example.com was added to project-9 as Project Owner"));
}

#[test]
fn the_log_can_be_followed_with_no_gap_and_no_repeat() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let first = bed.expect_one("member.added", |org| org.grant("dev", User, BOB, READ));
    bed.poll_after(|org| org.grant("dev", User, BOB, OWNER));
    let follower =
        bed.spawn(&mut bed.command(&format!("events --follow --format jsonl --after {}", text(&first, "/id"))));
    bed.poll_after(|org| (0..700).for_each(|n| org.grant("dev", User, &format!("p{n}@example.com"), READ)));
    bed.poll_after(|org| org.grant("dev", User, BOB, &[]));
    follower.wait_for("member.removed");
    let lines: Vec<Value> = follower.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(lines, bed.rows("events")[2..]);
    bed.run("events --after evt_0").exits(2).says("no event has the id");
    bed.run("events --follow --format json").exits(2).says("jsonl");
}
