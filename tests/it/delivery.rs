//! Delivery to webhooks: alerts are signed, routed and retried, and none is lost when a receiver fails.

use std::time::Duration;

use crate::harness::*;

/// Gives read access to prod to each of the space-separated `names`, at example.com.
pub fn add_people(org: &mut Org, names: &str) {
    for name in names.split(' ') {
        org.grant("prod", User, &format!("{name}@example.com"), READ);
    }
}

/// Returns the principals of the events in the form that [`add_people`] takes.
fn names(events: &[Value]) -> String {
    let addresses = column(events, "/data/principal/name").join(" ");
    addresses.replace("@example.com", "").trim().to_owned()
}

fn undelivered(bed: &TestBed) -> Vec<Value> {
    bed.rows("deliveries list --undelivered")
}

/// Makes the receiver answer `status` to the alert about c@example.com and 200 to all others, always with `body`.
fn fail_alert_about_c(bed: &TestBed, status: u16, body: &'static str) {
    bed.receiver.reply(move |request| {
        let is_about_c = text(&request.json(), "/summary").starts_with("c@");
        Answer::with(if is_about_c { status } else { 200 }, body)
    });
}

#[test]
fn the_standardwebhooks_library_verifies_signatures_with_either_secret_during_a_rotation() {
    let new_secret = "whsec_bmV3LXNlY3JldC1uZXctc2VjcmV0LW5ldy1zZWNyZXQ=";
    let bed = TestBed::new(acme());
    bed.rewrite_config(&format!("\"{SECRET}\""), &format!("[\"{new_secret}\", \"{SECRET}\"]"));
    bed.poll();

    let request = &bed.receiver.accepted()[0];
    let old_verifier = standardwebhooks::Webhook::new(SECRET).unwrap();
    let new_verifier = standardwebhooks::Webhook::new(new_secret).unwrap();
    assert!(old_verifier.verify(&request.body, &request.headers).is_ok());
    assert!(new_verifier.verify(&request.body, &request.headers).is_ok());
    assert!(old_verifier.verify(b"{}", &request.headers).is_err());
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
    wait_until("the queue to empty", || undelivered(&bed).is_empty());
    assert_eq!(names(&bed.new_events()), "c d e");

    // All three daemons tried the first alert, under the same id.
    let mut attempts = bed.receiver.attempts();
    attempts.retain(|request| request.json()["data"]["principal"]["name"] == "c@example.com");
    assert!(attempts.len() >= 3);
    for attempt in &attempts {
        assert_eq!(attempt.header("webhook-id"), attempts[0].header("webhook-id"));
    }
}

#[test]
fn a_refused_alert_is_set_aside_and_can_be_sent_again() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    fail_alert_about_c(&bed, 422, "no thanks");
    bed.atlas.edit(|org| add_people(org, "c d"));
    bed.run("poll").exits(1).says("set aside");
    assert_eq!(names(&bed.new_events()), "d");

    let refused = &undelivered(&bed)[0];
    assert_eq!(refused["state"], "set_aside");
    assert_eq!(refused["attempts"], 3);
    assert!(text(refused, "/last_error").contains("422"));
    assert!(text(refused, "/last_error").contains("no thanks"));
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
    for _ in 0..12 {
        bed.run("poll").exits(1);
    }
    assert_eq!(column(&undelivered(&bed), "/state"), ["pending", "pending"]);

    fail_alert_about_c(&bed, 500, "");
    bed.run("poll").exits(1).says("set aside");
    assert_eq!(names(&bed.new_events()), "d");
}

#[test]
fn a_webhook_whose_url_is_refused_keeps_its_queue_and_is_reported_to_the_others() {
    for status in [401, 403, 404, 410, 302] {
        let bed = TestBed::new(acme());
        let chat = Receiver::start().unwrap();
        bed.configure("", USERS_ONLY, &format!("[webhooks.chat]\nurl = \"{}\"\nformat = \"slack\"", chat.url()));

        // If a redirect were followed, the main receiver would get the chat message.
        let main_url = bed.receiver.url();
        chat.reply(move |_| Answer::with(status, "channel_is_archived").header("location", &main_url));
        for _ in 0..4 {
            bed.run("poll").exits(1).says("channel_is_archived");
        }
        let events = bed.new_events();
        assert_eq!(types(&events), ["audit.baseline", "webhook.failing"]);
        assert_eq!(text(&events[1], "/data/webhook"), "chat");
        assert_eq!(column(&undelivered(&bed), "/state"), ["pending"]);

        chat.reply(|_| Answer::with(200, "ok"));
        assert_eq!(types(&bed.poll()), ["webhook.recovered"]);
        assert_eq!(chat.accepted().len(), 1);
    }
}

#[test]
fn two_webhooks_cannot_keep_each_other_failing() {
    let bed = TestBed::new(acme());
    let other = Receiver::start().unwrap();
    bed.configure("", USERS_ONLY, &format!("[webhooks.other]\nurl = \"{}\"", other.url()));
    bed.receiver.reply(|_| Answer::with(404, ""));
    // The second webhook fails only on the alert that says that the first is failing.
    other.reply(|request| {
        let is_baseline = request.json()["type"] == "audit.baseline";
        Answer::with(if is_baseline { 200 } else { 404 }, "")
    });

    for _ in 0..3 {
        bed.run("poll");
    }
    assert_eq!(column(&bed.rows("events --type webhook.*"), "/data/webhook"), ["main"]);
}

#[test]
fn a_hanging_receiver_delays_no_other() {
    let bed = TestBed::new(acme());
    let hanging = Receiver::start().unwrap();
    hanging.reply(|_| Answer::with(200, "").after(Duration::from_secs(3600)));
    bed.configure("schedule = \"1s\"", USERS_ONLY, &format!("[webhooks.a]\nurl = \"{}\"", hanging.url()));
    let mut daemon = bed.daemon();
    bed.wait_for("audit.baseline");

    bed.atlas.edit(|org| add_people(org, "c"));
    bed.wait_for("member.added");
    assert_eq!(hanging.attempts().len(), 1);

    daemon.stop("TERM");
    assert_eq!(column(&undelivered(&bed), "/webhook"), ["a", "a"]);
}

#[test]
fn a_time_range_is_replayed_under_the_same_ids_while_the_daemon_runs() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    let since = mark_time();
    let events_in_range = bed.poll_after(|org| add_people(org, "c"));
    let until = mark_time();
    bed.poll_after(|org| add_people(org, "d"));

    let daemon = bed.daemon();
    daemon.wait_for("poll finished");
    bed.run(&format!("deliveries retry --since {since} --until {until}")).exits(0).says("Queued 1 alert");
    assert_eq!(bed.wait_for("member.added"), events_in_range);
}

#[test]
fn only_old_delivered_records_are_pruned() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.receiver.reply(|_| Answer::with(503, ""));
    bed.atlas.edit(|org| add_people(org, "c"));
    bed.run("poll").exits(1);

    // Both records become old, and their webhook leaves the config. Only the baseline was delivered.
    bed.sql("UPDATE deliveries SET queued_ms = 0, last_attempt_ms = 0");
    bed.rewrite_config("webhooks.main", "webhooks.new");
    bed.run("poll").exits(0);
    assert_eq!(column(&bed.rows("deliveries list"), "/state"), ["pending"]);
    assert_eq!(bed.rows("events").len(), 2);
    bed.run("status").exits(1).says("removed");
}

#[test]
fn events_are_routed_by_type_project_and_severity() {
    let cases = [
        ("events = [\"Invitation.*\"]", vec!["invitation.created"]),
        ("min_severity = \"critical\"", vec!["member.roles_changed"]),
        ("projects = [\"pro*\"]", vec!["audit.baseline", "member.roles_changed", "member.removed"]),
    ];
    for (filter, expected_types) in cases {
        let bed = TestBed::new(acme());
        bed.configure("", "", filter);
        let mut events = bed.poll();
        events.extend(bed.poll_after(|org| {
            org.invite("dev", EVE, READ);
            org.grant("prod", User, BOB, &[]);
            org.grant_org(User, ADA, &["ORG_OWNER"]);
        }));
        assert_eq!(types(&events), expected_types);
    }
}
