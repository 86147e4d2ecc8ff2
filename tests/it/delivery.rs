//! Never a lost alert.

use std::time::Duration;

use crate::harness::*;

pub fn add_people(org: &mut Org, names: &str) {
    names.split(' ').for_each(|name| org.grant("prod", User, &format!("{name}@example.com"), READ));
}

fn names(events: &[Value]) -> String {
    column(events, "/data/principal/name").join(" ").replace("@example.com", "").trim().to_owned()
}

#[test]
fn signatures_pass_the_standardwebhooks_library_through_a_rotation() {
    let (bed, new) = (TestBed::new(acme()), "whsec_bmV3LXNlY3JldC1uZXctc2VjcmV0LW5ldy1zZWNyZXQ=");
    bed.rewrite_config(&format!("\"{SECRET}\""), &format!("[\"{new}\", \"{SECRET}\"]"));
    bed.poll();
    let request = &bed.receiver.accepted()[0];
    let passes =
        |secret, body: &[u8]| standardwebhooks::Webhook::new(secret).unwrap().verify(body, &request.headers).is_ok();
    assert!(passes(SECRET, &request.body) && passes(new, &request.body) && !passes(SECRET, b"{}"));
    assert_eq!(request.json()["id"], request.header("webhook-id"));
}

#[test]
fn a_receiver_that_is_down_across_a_restart_gets_everything_in_order() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.receiver.reply(|_| Answer::reset());
    for people in ["c d", "e"] {
        bed.atlas.edit(|org| add_people(org, people));
        let daemon = bed.daemon();
        daemon.wait_for("poll finished");
        daemon.wait_for("cannot deliver to webhook main");
    }
    bed.run("status").exits(1).says("3 queued");
    bed.receiver.reply(|_| Answer::with(204, ""));
    let _daemon = bed.daemon();
    wait_until("the queue to empty", || bed.rows("deliveries list --undelivered").is_empty());
    assert_eq!(names(&bed.new_events()), "c d e");
    let tries = bed
        .receiver
        .attempts()
        .into_iter()
        .filter(|request| request.json()["data"]["principal"]["name"] == "c@example.com");
    let ids: Vec<String> = tries.map(|request| request.header("webhook-id").to_owned()).collect();
    assert!(ids.len() >= 3 && ids.iter().all(|id| *id == ids[0]));
}

#[test]
fn a_refused_alert_is_set_aside_and_can_be_sent_again() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.receiver.reply(|request| {
        Answer::with(if text(&request.json(), "/summary").starts_with("c@") { 422 } else { 200 }, "no thanks")
    });
    bed.atlas.edit(|org| add_people(org, "c d"));
    bed.run("poll").exits(1).says("set aside");
    assert_eq!(names(&bed.new_events()), "d");
    let aside = &bed.rows("deliveries list --undelivered")[0];
    assert_eq!((text(aside, "/state"), &aside["attempts"]), ("set_aside", &json!(3)));
    assert!(text(aside, "/last_error").contains("422") && text(aside, "/last_error").contains("no thanks"));
    bed.run("status").exits(1).says("1 set aside");
    bed.receiver.reply(|_| Answer::with(200, ""));
    bed.run("deliveries retry").exits(0).says("Queued 1 alert");
    assert_eq!(names(&bed.new_events()), "c");
}

#[test]
fn an_alert_that_crashes_the_receiver_is_set_aside_but_an_outage_sets_nothing_aside() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.receiver.reply(|_| Answer::with(500, ""));
    bed.atlas.edit(|org| add_people(org, "c d"));
    (0..12).for_each(|_| drop(bed.run("poll").exits(1)));
    assert_eq!(column(&bed.rows("deliveries list --undelivered"), "/state"), ["pending", "pending"]);
    bed.receiver
        .reply(|request| Answer::with(if text(&request.json(), "/summary").starts_with("c@") { 500 } else { 200 }, ""));
    bed.run("poll").exits(1).says("set aside");
    assert_eq!(names(&bed.new_events()), "d");
}

#[test]
fn a_refused_url_keeps_its_queue_and_the_others_are_told() {
    for status in [401, 403, 404, 410, 302] {
        let (bed, chat) = (TestBed::new(acme()), Receiver::start().unwrap());
        bed.configure("", USERS_ONLY, &format!("[webhooks.chat]\nurl = \"{}\"\nformat = \"slack\"", chat.url()));
        let elsewhere = bed.receiver.url();
        chat.reply(move |_| Answer::with(status, "channel_is_archived").header("location", &elsewhere));
        (0..4).for_each(|_| drop(bed.run("poll").exits(1).says("channel_is_archived")));
        let told = bed.new_events();
        assert_eq!(
            (types(&told), text(&told[1], "/data/webhook")),
            (vec!["audit.baseline", "webhook.failing"], "chat")
        );
        assert_eq!(column(&bed.rows("deliveries list --undelivered"), "/state"), ["pending"]);
        chat.reply(|_| Answer::with(200, "ok"));
        assert_eq!((types(&bed.poll()), chat.accepted().len()), (vec!["webhook.recovered"], 1));
    }
}

#[test]
fn two_webhooks_cannot_keep_each_other_failing() {
    let (bed, other) = (TestBed::new(acme()), Receiver::start().unwrap());
    bed.configure("", USERS_ONLY, &format!("[webhooks.other]\nurl = \"{}\"", other.url()));
    bed.receiver.reply(|_| Answer::with(404, ""));
    other.reply(|request| Answer::with(if request.json()["type"] == "audit.baseline" { 200 } else { 404 }, ""));
    (0..3).for_each(|_| drop(bed.run("poll")));
    assert_eq!(column(&bed.rows("events --type webhook.*"), "/data/webhook"), ["main"]);
}

#[test]
fn a_hanging_receiver_holds_up_no_other() {
    let (bed, hanging) = (TestBed::new(acme()), Receiver::start().unwrap());
    hanging.reply(|_| Answer::with(200, "").after(Duration::from_secs(3600)));
    bed.configure("schedule = \"1s\"", USERS_ONLY, &format!("[webhooks.a]\nurl = \"{}\"", hanging.url()));
    let mut daemon = bed.daemon();
    bed.wait_for("audit.baseline");
    bed.atlas.edit(|org| add_people(org, "c"));
    bed.wait_for("member.added");
    assert_eq!(hanging.attempts().len(), 1);
    daemon.stop("TERM");
    assert_eq!(column(&bed.rows("deliveries list --undelivered"), "/webhook"), ["a", "a"]);
}

#[test]
fn a_time_range_is_replayed_under_the_same_ids_while_the_daemon_runs() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let since = mark_time();
    let first = bed.poll_after(|org| add_people(org, "c"));
    let until = mark_time();
    bed.poll_after(|org| add_people(org, "d"));
    let daemon = bed.daemon();
    daemon.wait_for("poll finished");
    bed.run(&format!("deliveries retry --since {since} --until {until}")).exits(0).says("Queued 1 alert");
    assert_eq!(bed.wait_for("member.added"), first);
}

#[test]
fn only_old_delivered_records_are_pruned() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.receiver.reply(|_| Answer::with(503, ""));
    bed.atlas.edit(|org| add_people(org, "c"));
    bed.run("poll").exits(1);
    bed.sql("UPDATE deliveries SET queued_ms = 0, last_attempt_ms = 0");
    bed.rewrite_config("webhooks.main", "webhooks.new");
    bed.run("poll").exits(0);
    assert_eq!((column(&bed.rows("deliveries list"), "/state"), bed.rows("events").len()), (vec!["pending"], 2));
    bed.run("status").exits(1).says("removed");
}

#[test]
fn routing_goes_by_type_project_and_severity() {
    for (route, expected) in [
        ("events = [\"Invitation.*\"]", vec!["invitation.created"]),
        ("min_severity = \"critical\"", vec!["member.roles_changed"]),
        ("projects = [\"pro*\"]", vec!["audit.baseline", "member.roles_changed", "member.removed"]),
    ] {
        let bed = TestBed::new(acme());
        bed.configure("", "", route);
        let mut events = bed.poll();
        events.extend(bed.poll_after(|org| {
            org.invite("dev", EVE, READ);
            org.grant("prod", User, BOB, &[]);
            org.grant_org(User, ADA, &["ORG_OWNER"]);
        }));
        assert_eq!(types(&events), expected);
    }
}
