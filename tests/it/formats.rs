//! Each receiver's ways. Limits and escaping have property tests beside the formats.

use std::time::Duration;

use crate::delivery::add_people;
use crate::harness::*;

/// Past its baseline, and sending in a format from then on.
pub fn sending(settings: &str) -> TestBed {
    let mut org = Org::sized(0, 10, 1);
    org.rename_project("project-0", "prod");
    let bed = TestBed::watching(org, "");
    bed.configure("", "", settings);
    bed
}

pub fn sent(bed: &TestBed, change: impl FnOnce(&mut Org)) -> Vec<Value> {
    let before = bed.receiver.accepted().len();
    bed.atlas.edit(change);
    bed.run("poll").exits(0);
    bed.receiver.bodies().split_off(before)
}

#[test]
fn an_invitation_to_ten_projects_is_one_readable_message() {
    for format in ["slack", "teams", "discord", "google_chat"] {
        let bed = sending(&format!("format = \"{format}\""));
        bed.receiver.reply(move |_| Answer::with(if format == "teams" { 202 } else { 200 }, ""));
        let messages = sent(&bed, |org| {
            org.projects.clone().values().for_each(|project| org.invite(project, EVE, OWNER));
            // One project's feed is late.
            org.feed.pop();
        });
        let mut message = messages[0].clone();
        message.as_object_mut().unwrap().retain(|key, _| format != "slack" || key == "blocks");
        let message = message.to_string();
        assert_eq!((messages.len(), message.matches(EVE).count()), (1, 1), "{message}");
        let link = format!("{}/v2/{}", bed.atlas.url(), bed.id("prod"));
        for part in [
            "Critical",
            "as Project Owner",
            "expires in 30 days",
            "9 more projects",
            "project-9",
            "by admin@example.com",
            &link,
        ] {
            assert!(message.contains(part), "no {part} in {message}");
        }
    }
}

#[test]
fn a_backlog_of_a_thousand_is_gathered_while_json_gets_every_event() {
    let json = Receiver::start().unwrap();
    let bed =
        sending(&format!("format = \"slack\"\n[webhooks.siem]\nurl = \"{}\"\nevents = [\"member.*\"]", json.url()));
    bed.receiver.reply(|_| Answer::with(503, ""));
    for batch in 0..2 {
        bed.atlas.edit(|org| (0..500).for_each(|n| add_people(org, &format!("p{batch}-{n}"))));
        bed.run("poll").exits(1);
    }
    bed.receiver.reply(|_| Answer::with(200, "ok"));
    let messages = sent(&bed, |org| org.grant("prod", User, EVE, OWNER));
    assert_eq!((messages.len(), json.accepted().len()), (1, 1001));
    assert!(
        text(&messages[0], "/blocks/1/text/text").contains(EVE) && messages[0].to_string().contains("and 981 more")
    );
}

#[test]
fn five_messages_get_into_a_receiver_that_allows_one_a_second() {
    for (format, owners, messages) in [("json", 5, 5), ("slack", 100, 4)] {
        let bed = sending(&format!("format = \"{format}\""));
        let mut last: Option<std::time::Instant> = None;
        bed.receiver.reply(move |request| match last {
            Some(at) if request.at - at < Duration::from_secs(1) => {
                Answer::with(429, "rate_limited").header("retry-after", 1)
            }
            _ => Answer::with(200, "ok").header("x-at", format!("{:?}", last.replace(request.at))),
        });
        let got =
            sent(&bed, |org| (0..owners).for_each(|n| org.grant("prod", User, &format!("p{n}@example.com"), OWNER)));
        assert_eq!(got.len(), messages);
        assert!(format == "json" || bed.receiver.attempts().len() == 1 + messages, "a chat format paces itself");
    }
}

#[test]
fn discords_fractional_wait_is_heeded() {
    let bed = sending("format = \"discord\"");
    let mut answers = vec![Answer::with(429, r#"{"message": "You are being rate limited.", "retry_after": 1.65}"#)];
    bed.receiver.reply(move |_| answers.pop().unwrap_or(Answer::with(200, "{}")));
    assert_eq!(sent(&bed, |org| add_people(org, "c")).len(), 1);
    let tries = bed.receiver.attempts();
    assert!(tries[2].at - tries[1].at >= Duration::from_millis(1650));
    assert!(tries[2].target.ends_with("?wait=true") && tries[2].header("user-agent").starts_with("atlas-audit/"));
}

#[test]
fn pagerduty_gets_what_is_critical_and_the_end_of_what_it_opened() {
    let bed = sending("format = \"pagerduty\"\nrouting_key = \"routing-key-1\"");
    assert_eq!(sent(&bed, |org| add_people(org, "c")).len(), 0);
    assert_eq!(column(&sent(&bed, |org| org.grant("prod", User, EVE, OWNER)), "/payload/severity"), ["critical"]);
    bed.fail("/v2/", Answer::error(401, "UNEXPECTED_ERROR"));
    bed.receiver.reply(|_| Answer::with(503, ""));
    bed.run("poll").exits(1);
    bed.stop_intercepting();
    bed.receiver.reply(|_| Answer::with(202, ""));
    let pair = sent(&bed, |_| {});
    assert_eq!(
        (column(&pair, "/event_action"), column(&pair, "/routing_key")),
        (vec!["trigger", "resolve"], vec!["routing-key-1"; 2])
    );
    let keys: Vec<Value> =
        bed.receiver.attempts()[2..].iter().map(|request| request.json()["dedup_key"].clone()).collect();
    assert!(keys.len() == 3 && keys.iter().all(|key| *key == keys[0]));
    assert!(!bed.read("atlas-audit.db").contains("routing-key-1"));
    bed.run("webhooks test main --dry-run").exits(0).says("[TEST]").does_not_say("routing-key-1");

    let opened = text(&pair[0], "/payload/timestamp");
    bed.run(&format!("deliveries retry --since {opened} --until {opened}")).exits(0);
    assert_eq!(bed.receiver.bodies().last().unwrap()["event_action"], "resolve", "a replay leaves nothing open");
}

#[test]
fn a_template_makes_the_users_own_body_with_the_users_own_headers() {
    let bed =
        sending("template_file = \"body.j2\"\nheaders.X-Team = \"security\"\nheaders_file.Authorization = \"token\"");
    bed.write(
        "body.j2",
        r#"{"title": "[{{ severity | upper }}] {{ data.principal.name }}", "roles": {{ event.data.roles.added }}}"#,
    );
    bed.write("token", "Bearer abc\n");
    assert_eq!(
        sent(&bed, |org| org.grant("prod", User, "a\"b", OWNER)),
        [json!({"title": "[CRITICAL] a\"b", "roles": OWNER})]
    );
    let request = bed.receiver.accepted().pop().unwrap();
    assert_eq!((request.header("x-team"), request.header("authorization")), ("security", "Bearer abc"));
    bed.write("body.j2", "{{ summary");
    bed.run("check --offline").exits(2).says("template_file is not a valid template");
}

#[test]
fn a_webhook_can_be_rehearsed() {
    let bed = TestBed::new(acme());
    bed.run("webhooks test main --dry-run").exits(0).says("webhook.test");
    assert!(bed.receiver.attempts().is_empty());
    bed.run("webhooks test main").exits(0).says("200 OK: ok");
    bed.receiver.reply(|_| Answer::with(403, "action_prohibited"));
    bed.run("webhooks test main").exits(1).says("403 Forbidden: action_prohibited");
    bed.run("webhooks test mian").exits(2).says("the config has main");
}
