//! What a receiver is left with is true: the alerts that stay open in PagerDuty and Alertmanager, and the last line
//! about a subject in chat.

use std::collections::BTreeSet;

use crate::formats::{sending, sent};
use crate::harness::*;

const PAGERDUTY: &str = "format = \"pagerduty\"\nrouting_key = \"key\"\nevents = [\"policy.*\"]";
const ALLOWED_DOMAINS: &str = "[policy]\nallowed_domains = [\"example.com\"]";
const OUTSIDERS: [&str; 4] = ["a@example.net", "b@example.net", "c@example.net", "d@example.net"];

/// Returns the keys that are open in PagerDuty after these requests.
fn open_pages(requests: &[Value]) -> BTreeSet<&str> {
    let mut keys = BTreeSet::new();
    for request in requests {
        match text(request, "/event_action") {
            "trigger" => keys.insert(text(request, "/dedup_key")),
            _ => keys.remove(text(request, "/dedup_key")),
        };
    }
    keys
}

/// Returns the severity of each violation that is firing in Alertmanager after these requests.
fn firing_severities(requests: &[Value]) -> Vec<&str> {
    let mut firing: Vec<&Value> = Vec::new();
    for alert in requests.iter().filter_map(Value::as_array).flatten() {
        let labels = &alert["labels"];
        firing.retain(|other| *other != labels);
        let ends_at: chrono::DateTime<chrono::Utc> = text(alert, "/endsAt").parse().unwrap();
        if ends_at > chrono::Utc::now() && labels["condition"].as_str().is_some_and(|key| key.contains(EVE)) {
            firing.push(labels);
        }
    }
    firing.into_iter().map(|labels| text(labels, "/severity")).collect()
}

/// Returns the lines of Slack messages that contain `part`.
fn lines_with<'a>(messages: &'a [Value], part: &str) -> Vec<&'a str> {
    let blocks = messages.iter().flat_map(|message| message["blocks"].as_array().unwrap());
    blocks.map(|block| text(block, "/text/text")).filter(|line| line.contains(part)).collect()
}

#[test]
fn alertmanager_gets_the_end_of_a_critical_violation_under_the_labels_of_its_start() {
    let bed = sending(&format!("format = \"alertmanager\"\n{ALLOWED_DOMAINS}\npreset = \"recommended\""));
    sent(&bed, |org| org.grant("prod", User, EVE, READ));
    assert_eq!(firing_severities(&bed.receiver.bodies()), ["warning"]);

    sent(&bed, |org| org.grant("prod", User, EVE, OWNER));
    assert_eq!(firing_severities(&bed.receiver.bodies()), ["critical"]);

    sent(&bed, |org| org.grant_org(User, EVE, &[]));
    assert_eq!(firing_severities(&bed.receiver.bodies()), NONE);
}

#[test]
fn a_replay_to_a_new_pagerduty_webhook_leaves_nothing_open_that_has_ended() {
    let bed = sending(&format!("{ALLOWED_DOMAINS}\npreset = \"recommended\""));
    let since = mark_time();
    sent(&bed, |org| org.grant("prod", User, EVE, OWNER));
    let until = mark_time();
    sent(&bed, |org| org.grant_org(User, EVE, &[]));

    for (name, range) in [("whole", format!("--since {since}")), ("part", format!("--since {since} --until {until}"))] {
        let pager = Receiver::start().unwrap();
        bed.configure("", "", &format!("[webhooks.{name}]\nurl = \"{}\"\nrouting_key = \"key\"", pager.url()));
        bed.run(&format!("deliveries retry --webhook {name} {range}")).exits(0);

        // The page for the change itself has no end.
        let mut requests = pager.bodies();
        requests.retain(|request| request["payload"]["class"] != "member.added");
        assert_eq!(column(&requests, "/event_action"), ["trigger", "resolve"], "{name}");
        assert!(open_pages(&requests).is_empty());
    }
}

#[test]
fn a_replay_matches_the_former_names_of_a_project() {
    let bed = sending("projects = [\"prod\"]");
    sent(&bed, |org| org.rename_project("prod", "live"));
    let since = mark_time();
    assert_eq!(types(&sent(&bed, |org| org.grant("live", User, EVE, READ))), ["member.added"]);

    bed.run(&format!("deliveries retry --since {since}")).exits(0).says("Queued 1 alert");
}

#[test]
fn a_gathered_page_is_not_repeated_for_empty_projects_and_ends_with_its_last_violation() {
    let bed = sending(&format!("{PAGERDUTY}\n{ALLOWED_DOMAINS}"));
    let pages = sent(&bed, |org| {
        for address in OUTSIDERS {
            org.grant_org(User, address, &["ORG_OWNER"]);
        }
    });
    assert_eq!(column(&pages, "/event_action"), ["trigger"]);
    assert!(text(&pages[0], "/payload/summary").starts_with("4 violations"));

    for project in ["one", "two", "three"] {
        let requests = sent(&bed, |org| {
            org.add_project(project);
        });
        assert_eq!(column(&requests, "/event_action"), NONE);
    }

    // The records of deliveries expire while the page is open, and some of its violations have ended.
    for address in OUTSIDERS {
        assert_eq!(open_pages(&bed.receiver.bodies()[1..]).len(), 1);
        bed.sql("UPDATE deliveries SET last_attempt_ms = 0");
        sent(&bed, |org| org.grant_org(User, address, &[]));
    }
    assert!(open_pages(&bed.receiver.bodies()).is_empty());
}

#[test]
fn chat_ends_with_what_is_true_of_a_leaver_who_is_removed_and_added_again_before_the_digest() {
    // A privileged leaver is critical, and does not wait for the digest.
    for roles in [READ, OWNER] {
        let bed = TestBed::watching(acme(), "");
        bed.write("people.csv", format!("email,status\n{ADA},active\n{BOB},terminated"));
        bed.configure("", "", &format!("format = \"slack\"\ndigest = \"1h\"\nevents = [\"policy.*\"]\n{ROSTER}"));

        let mut messages = sent(&bed, |org| org.grant("prod", User, BOB, roles));
        messages.extend(sent(&bed, |org| org.grant_org(User, BOB, &[])));
        messages.extend(sent(&bed, |org| org.grant("prod", User, BOB, roles)));
        bed.sql("UPDATE deliveries SET queued_ms = queued_ms - 3600000");
        messages.extend(sent(&bed, |_| {}));

        let lines = lines_with(&messages, BOB);
        let are_ends: Vec<bool> = lines.iter().map(|line| line.contains("no longer breaks the rule")).collect();
        assert_eq!(are_ends, [false, true, false], "{lines:?}");
    }
}

#[test]
fn a_long_digest_does_not_keep_an_addition_and_drop_the_removal_that_followed() {
    let bed = sending("format = \"slack\"\ndigest = \"1h\"");
    sent(&bed, |org| org.grant("prod", User, EVE, READ));
    sent(&bed, |org| {
        for number in 0..40 {
            org.grant("prod", User, &format!("p{number}@example.com"), READ);
        }
    });
    sent(&bed, |org| org.grant("prod", User, EVE, &[]));
    bed.sql("UPDATE deliveries SET queued_ms = queued_ms - 3600000");

    let digest = sent(&bed, |_| {});
    let lines = lines_with(&digest, EVE);
    assert_eq!(lines.len(), 2, "{lines:?}");
    assert!(lines[0].contains("was added") && lines[1].contains("was removed"), "{lines:?}");
    assert!(digest[0].to_string().contains("and 22 more"));
}

#[test]
fn a_change_is_not_merged_into_a_line_that_stands_before_its_reversal() {
    let bed = sending("format = \"slack\"\ndigest = \"1h\"");
    sent(&bed, |org| org.grant("project-1", User, EVE, READ));
    bed.sql("UPDATE deliveries SET state = 'delivered'");

    sent(&bed, |org| org.grant("prod", User, EVE, READ));
    sent(&bed, |org| org.grant("project-1", User, EVE, &[]));
    sent(&bed, |org| org.grant("project-1", User, EVE, READ));
    bed.sql("UPDATE deliveries SET queued_ms = queued_ms - 3600000");

    let digest = sent(&bed, |_| {});
    let lines = lines_with(&digest, "project-1");
    assert_eq!(lines.len(), 2, "{lines:?}");
    assert!(lines[0].contains("was removed") && lines[1].contains("was added"), "{lines:?}");
}
