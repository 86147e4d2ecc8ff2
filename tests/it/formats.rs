//! What is particular to each webhook format. Size limits and escaping have property tests beside the formats' code.

use std::time::{Duration, Instant};

use crate::delivery::add_people;
use crate::harness::*;

/// Returns a test bed with ten projects, whose webhook gets `settings` after the baseline was delivered as JSON.
pub fn sending(settings: &str) -> TestBed {
    let mut org = Org::sized(0, 10, 1);
    org.rename_project("project-0", "prod");
    let bed = TestBed::watching(org, "");
    bed.configure("", "", settings);
    bed
}

/// Makes a change, polls, and returns the bodies that the receiver accepted. They need not fit the event schema.
pub fn sent(bed: &TestBed, change: impl FnOnce(&mut Org)) -> Vec<Value> {
    let accepted_before = bed.receiver.accepted().len();
    bed.atlas.edit(change);
    bed.run("poll").exits(0);
    bed.receiver.bodies().split_off(accepted_before)
}

#[test]
fn an_invitation_to_ten_projects_is_one_readable_message() {
    for (format, success_status) in [("slack", 200), ("teams", 202), ("discord", 200), ("google_chat", 200)] {
        let bed = sending(&format!("format = \"{format}\""));
        bed.receiver.reply(move |_| Answer::with(success_status, ""));
        let messages = sent(&bed, |org| {
            for project in org.projects.clone().values() {
                org.invite(project, EVE, OWNER);
            }
            // One project's feed is late.
            org.feed.pop();
        });

        // Slack displays only the blocks. The rest of its message repeats them for notifications.
        let displayed = if format == "slack" { &messages[0]["blocks"] } else { &messages[0] };
        let displayed = displayed.to_string();
        assert_eq!(messages.len(), 1, "{displayed}");
        assert_eq!(displayed.matches(EVE).count(), 1, "{displayed}");

        let link = format!("{}/v2/{}", bed.atlas.url(), bed.id("prod"));
        let parts = [
            "Critical",
            "as Project Owner",
            "expires in 30 days",
            "9 more projects",
            "project-9",
            "by admin@example.com",
            &link,
        ];
        for part in parts {
            assert!(displayed.contains(part), "no {part} in {displayed}");
        }
    }
}

#[test]
fn a_backlog_of_a_thousand_events_is_one_chat_message_while_json_gets_every_event() {
    let siem = Receiver::start().unwrap();
    let siem_webhook = format!("[webhooks.siem]\nurl = \"{}\"\nevents = [\"member.*\"]", siem.url());
    let bed = sending(&format!("format = \"slack\"\n{siem_webhook}"));

    bed.receiver.reply(|_| Answer::with(503, ""));
    for batch in 0..2 {
        bed.atlas.edit(|org| {
            for number in 0..500 {
                add_people(org, &format!("p{batch}-{number}"));
            }
        });
        bed.run("poll").exits(1);
    }

    bed.receiver.reply(|_| Answer::with(200, "ok"));
    let messages = sent(&bed, |org| org.grant("prod", User, EVE, OWNER));
    assert_eq!(messages.len(), 1);
    assert_eq!(siem.accepted().len(), 1001);
    assert!(text(&messages[0], "/blocks/1/text/text").contains(EVE));
    assert!(messages[0].to_string().contains("and 981 more"));
}

/// Makes the receiver answer 429 to a request that comes within a second of the last one that it accepted.
fn allow_one_request_a_second(receiver: &Receiver) {
    let mut last_accepted: Option<Instant> = None;
    receiver.reply(move |request| {
        if last_accepted.is_some_and(|at| request.at - at < Duration::from_secs(1)) {
            return Answer::with(429, "rate_limited").header("retry-after", 1);
        }
        last_accepted = Some(request.at);
        Answer::with(200, "ok")
    });
}

fn add_owners(org: &mut Org, count: usize) {
    for number in 0..count {
        org.grant("prod", User, &format!("p{number}@example.com"), OWNER);
    }
}

#[test]
fn every_json_event_reaches_a_receiver_that_allows_one_request_a_second() {
    let bed = sending("format = \"json\"");
    allow_one_request_a_second(&bed.receiver);
    assert_eq!(sent(&bed, |org| add_owners(org, 5)).len(), 5);
}

#[test]
fn a_chat_format_paces_itself_to_one_request_a_second() {
    let bed = sending("format = \"slack\"");
    allow_one_request_a_second(&bed.receiver);
    assert_eq!(sent(&bed, |org| add_owners(org, 100)).len(), 4);
    assert_eq!(bed.receiver.attempts().len(), 5, "the baseline and each message take one attempt");
}

#[test]
fn discords_fractional_retry_after_is_respected() {
    let bed = sending("format = \"discord\"");
    let mut refusal = Some(Answer::with(429, r#"{"message": "You are being rate limited.", "retry_after": 1.65}"#));
    bed.receiver.reply(move |_| refusal.take().unwrap_or(Answer::with(200, "{}")));
    assert_eq!(sent(&bed, |org| add_people(org, "c")).len(), 1);

    // The first attempt was the baseline.
    let attempts = bed.receiver.attempts();
    let refused = &attempts[1];
    let retry = &attempts[2];
    assert!(retry.at - refused.at >= Duration::from_millis(1650));
    assert!(retry.target.ends_with("?wait=true"));
    assert!(retry.header("user-agent").starts_with("atlas-audit/"));
}

#[test]
fn pagerduty_gets_critical_events_and_the_end_of_each_incident_that_was_opened() {
    let routing_key = "routing-key-1";
    let bed = sending(&format!("format = \"pagerduty\"\nrouting_key = \"{routing_key}\""));
    assert_eq!(sent(&bed, |org| add_people(org, "c")).len(), 0);
    let messages = sent(&bed, |org| org.grant("prod", User, EVE, OWNER));
    assert_eq!(column(&messages, "/payload/severity"), ["critical"]);

    // The audit fails while PagerDuty is down, and then both recover.
    bed.fail("/v2/", Answer::error(401, "UNEXPECTED_ERROR"));
    bed.receiver.reply(|_| Answer::with(503, ""));
    bed.run("poll").exits(1);
    bed.stop_intercepting();
    bed.receiver.reply(|_| Answer::with(202, ""));
    let incident = sent(&bed, |_| {});
    assert_eq!(column(&incident, "/event_action"), ["trigger", "resolve"]);
    assert_eq!(column(&incident, "/routing_key"), [routing_key; 2]);

    // The failed trigger, its retry and the resolve share one key.
    let attempts = &bed.receiver.attempts()[2..];
    assert_eq!(attempts.len(), 3);
    for attempt in attempts {
        assert_eq!(attempt.json()["dedup_key"], attempts[0].json()["dedup_key"]);
    }

    assert!(!bed.read("atlas-audit.db").contains(routing_key));
    bed.run("webhooks test main --dry-run").exits(0).says("[TEST]").does_not_say(routing_key);

    let opened_at = text(&incident[0], "/payload/timestamp");
    bed.run(&format!("deliveries retry --since {opened_at} --until {opened_at}")).exits(0);
    assert_eq!(bed.receiver.bodies().last().unwrap()["event_action"], "resolve", "a replay leaves nothing open");
}

#[test]
fn a_template_sends_a_custom_body_with_custom_headers() {
    let bed =
        sending("template_file = \"body.j2\"\nheaders.X-Team = \"security\"\nheaders_file.Authorization = \"token\"");
    let template =
        r#"{"title": "[{{ severity | upper }}] {{ data.principal.name }}", "roles": {{ event.data.roles.added }}}"#;
    bed.write("body.j2", template);
    bed.write("token", "Bearer abc\n");

    // The quote in the name must be escaped for the body to be JSON.
    let messages = sent(&bed, |org| org.grant("prod", User, "a\"b", OWNER));
    assert_eq!(messages, [json!({"title": "[CRITICAL] a\"b", "roles": OWNER})]);
    let request = bed.receiver.accepted().pop().unwrap();
    assert_eq!(request.header("x-team"), "security");
    assert_eq!(request.header("authorization"), "Bearer abc");

    bed.write("body.j2", "{{ summary");
    bed.run("check --offline").exits(2).says("template_file is not a valid template");
}

#[test]
fn webhooks_test_previews_or_sends_a_test_event_and_shows_the_answer() {
    let bed = TestBed::new(acme());
    bed.run("webhooks test main --dry-run").exits(0).says("webhook.test");
    assert!(bed.receiver.attempts().is_empty());
    bed.run("webhooks test main").exits(0).says("200 OK: ok");

    bed.receiver.reply(|_| Answer::with(403, "action_prohibited"));
    bed.run("webhooks test main").exits(1).says("403 Forbidden: action_prohibited");
    bed.run("webhooks test mian").exits(2).says("the config has main");
}
