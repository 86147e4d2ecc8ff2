//! Tests that every format stays within its receiver's limits, and never lets a name from Atlas act as markup.

use chrono::TimeDelta;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use super::*;
use crate::model::{
    AccessChange, EventData, Location, Named, Principal, PrincipalKind, RoleChange, Rule, ScopeId, Severity,
    StatusChange, Subject, Transition, Violation,
};

const LINK: &str = "https://cloud.mongodb.com/v2/5f0c#/access";

fn member_added(person: &str, project: &str, severity: Severity) -> Event {
    let change = AccessChange {
        transition: Transition::Added { gain: None },
        location: location(project),
        principal: Principal::new(PrincipalKind::User, person, person),
        roles: RoleChange::default(),
        status: StatusChange { before: None, after: Some("active".to_owned()) },
        invitation: None,
        expires_at: None,
        is_indirect: false,
    };
    let summary = format!("{person} was added to {project}");
    let mut event = Event::new(EventData::Access(Box::new(change)), severity, &summary, model::now());
    event.link = Some(LINK.into());
    event
}

/// Returns a violation that has `name` in its summary, its condition, its project and its principal.
fn violation_with_name(name: &str) -> Event {
    let subject = Subject::person(Principal::new(PrincipalKind::User, "1", name));
    let violation = Violation { rule: Rule::Roster, condition: name.to_owned(), location: location(name), subject };

    let mut event = member_added("ada@example.com", name, Severity::Critical);
    event.data = EventData::PolicyViolated(Box::new(violation));
    event
}

fn location(project: &str) -> Location {
    Location::in_project(&Named::default(), &Named { id: ScopeId::default(), name: project.into() })
}

fn address(person_number: i32) -> String {
    format!("p{person_number}@example.com")
}

/// Generates names from markup and awkward characters. One piece in four is repeated until it is very long.
fn hostile_name() -> impl Strategy<Value = String> {
    let fragment = prop::sample::select(vec![
        "<!channel>",
        "<users/all>",
        "@everyone",
        "[x](https://example.com)",
        "&",
        "\"",
        "\\",
        "*",
        "\n",
        "\u{1}",
        "🙂",
        "é",
    ]);
    let repetitions = prop::sample::select(vec![1, 1, 1, 700]);
    let piece = (fragment, repetitions).prop_map(|(fragment, repetitions)| fragment.repeat(repetitions));
    prop::collection::vec(piece, 1..4).prop_map(|pieces| pieces.concat())
}

fn hostile_events() -> impl Strategy<Value = Vec<Event>> {
    let severity = prop::sample::select(vec![Severity::Info, Severity::Warning, Severity::Critical]);
    let event = (0..80, hostile_name(), severity)
        .prop_map(|(person_number, project, severity)| member_added(&address(person_number), &project, severity));
    prop::collection::vec(event, 1..90)
}

/// Returns the parsed bodies for a batch, after checking that they are few and deliver every event exactly once.
fn chat_bodies(render: Renderer, events: &[Event]) -> Vec<Value> {
    let batch: Vec<&Event> = events.iter().collect();
    let messages = chat::render_messages(&batch, model::now(), BatchKind::Immediate, render);

    let mut delivered: Vec<usize> = messages.iter().flat_map(|message| message.event_indexes.clone()).collect();
    delivered.sort_unstable();
    assert_eq!(delivered, Vec::from_iter(0..events.len()));
    assert!(messages.len() <= 5);

    messages.iter().map(|message| serde_json::from_str(&message.body).unwrap()).collect()
}

fn assert_no_active_markup(text: &str) {
    for markup in ["<!channel>", "<users/all>", "@everyone", "](https://example", "https://example"] {
        assert!(!text.contains(markup), "{markup} in {text}");
    }
}

fn utf16_length(value: &Value) -> usize {
    value.as_str().unwrap().encode_utf16().count()
}

fn proptest_config() -> ProptestConfig {
    ProptestConfig { cases: 16, rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..ProptestConfig::default() }
}

proptest! {
    #![proptest_config(proptest_config())]

    #[test]
    fn slack_stays_text_and_within_limits(events in hostile_events()) {
        for body in chat_bodies(slack::body, &events) {
            assert_no_active_markup(body["text"].as_str().unwrap());
            assert!(body.to_string().len() <= 10_000);

            let blocks = body["blocks"].as_array().unwrap();
            assert!(blocks.len() <= 50);
            assert!(utf16_length(&blocks[0]["text"]["text"]) <= 150);

            for section in blocks.iter().filter(|block| block["type"] == "section") {
                let text_object = &section["text"];
                assert_eq!(text_object["type"], "plain_text");
                assert!(utf16_length(&text_object["text"]) <= 3000);
                assert!(!text_object["text"].as_str().unwrap().contains(['<', '>']));
            }
        }
    }

    #[test]
    fn teams_stays_text_and_within_limits(events in hostile_events()) {
        for body in chat_bodies(teams::body, &events) {
            assert!(body.to_string().len() < 20_000);

            let attachment = &body["attachments"][0];
            assert_eq!(attachment.get("contentUrl"), Some(&Value::Null));
            for element in attachment["content"]["body"].as_array().unwrap() {
                match element["inlines"].as_array() {
                    Some(runs) => assert!(runs.iter().all(|run| run["type"] == "TextRun")),
                    None => assert_no_active_markup(element["text"].as_str().unwrap()),
                }
            }
        }
    }

    #[test]
    fn discord_stays_text_and_within_limits(events in hostile_events()) {
        for body in chat_bodies(discord::body, &events) {
            assert_no_active_markup(body["content"].as_str().unwrap_or_default());
            assert_eq!(body["allowed_mentions"]["parse"], json!([]));

            let embed = &body["embeds"][0];
            assert!(utf16_length(&embed["title"]) <= 256);
            assert!(utf16_length(&embed["description"]) <= 4096);
            assert_no_active_markup(embed["description"].as_str().unwrap());
        }
    }

    #[test]
    fn google_chat_stays_text_and_within_limits(events in hostile_events()) {
        for body in chat_bodies(google_chat::body, &events) {
            assert!(body.to_string().len() <= 32_000);
            assert_no_active_markup(body["text"].as_str().unwrap());
        }
    }

    #[test]
    fn single_event_formats_stay_text_and_within_limits(name in hostile_name()) {
        let event = violation_with_name(&name);

        let page: Value = serde_json::from_str(&pagerduty::body(&[&event], "key").unwrap()).unwrap();
        assert!(utf16_length(&page["payload"]["summary"]) <= 1024);
        assert!(utf16_length(&page["dedup_key"]) <= 255);

        assert_no_active_markup(&alertmanager::body(&[&event], model::now(), TimeDelta::zero()));

        let user_template = concat!(
            r#"{"a": {{ data.project.name }}, "#,
            r#""b": "\"<{{ data.project.name }}>{{ data.actor.name }}", "#,
            r#""c": {{ data.actor }}}"#,
        );
        let rendered: Value = serde_json::from_str(&template::body(user_template, &event).unwrap()).unwrap();
        assert_eq!(rendered, json!({"a": name, "b": format!("\"<{name}>"), "c": null}));
    }
}

#[test]
fn a_thousand_changes_name_the_critical_ones_and_count_the_rest() {
    let critical_numbers = 975..1000;
    let mut events = Vec::new();
    for number in 0..1000 {
        let severity = if critical_numbers.contains(&number) { Severity::Critical } else { Severity::Info };
        events.push(member_added(&address(number), "prod", severity));
    }

    let renderers: [(Format, Renderer); 4] = [
        (Format::Slack, slack::body),
        (Format::Teams, teams::body),
        (Format::Discord, discord::body),
        (Format::GoogleChat, google_chat::body),
    ];
    for (format, render) in renderers {
        let text = Value::from(chat_bodies(render, &events)).to_string();
        assert!(critical_numbers.clone().all(|number| text.contains(&address(number))), "{format}");
        assert!(text.find("p999@") < text.find("p0@"), "{format}");

        let named_count = (0..1000).filter(|number| text.contains(&address(*number))).count();
        let rest = 1000 - named_count;
        let footer = format!("and {rest} more ({rest} info). List them with: atlas-audit events --since");
        assert!(text.contains(&footer), "{format}");
    }
}
