use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::Value;

use super::*;
use crate::model::{
    AccessChange, EventData, Location, Named, Principal, PrincipalKind, RoleChange, Rule, ScopeId, Severity,
    StatusChange, Subject, Transition, Violation,
};

const LINK: &str = "https://cloud.mongodb.com/v2/5f0c#/access";

fn event(person: &str, project: &str, severity: Severity) -> Event {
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
    Event {
        link: Some(LINK.into()),
        ..Event::new(EventData::Access(Box::new(change)), severity, &summary, model::now())
    }
}

fn location(project: &str) -> Location {
    Location::in_project(&Named::default(), &Named { id: ScopeId::default(), name: project.into() })
}

fn hostile_name() -> impl Strategy<Value = String> {
    let pieces = [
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
    ];
    let piece = (prop::sample::select(pieces.to_vec()), prop::sample::select(vec![1, 1, 1, 700]));
    prop::collection::vec(piece.prop_map(|(piece, times)| piece.repeat(times)), 1..4).prop_map(|pieces| pieces.concat())
}

fn hostile_events() -> impl Strategy<Value = Vec<Event>> {
    let severity = prop::sample::select(vec![Severity::Info, Severity::Warning, Severity::Critical]);
    prop::collection::vec(
        (0..80, hostile_name(), severity).prop_map(|(n, name, s)| event(&format!("p{n}@example.com"), &name, s)),
        1..90,
    )
}

/// The parsed bodies, having checked that they are few and deliver every event exactly once.
fn bodies(format: Format, events: &[Event]) -> Vec<Value> {
    let messages = gathered(chat(format, false).unwrap(), &events.iter().collect::<Vec<_>>(), model::now(), false);
    let mut covered: Vec<usize> = messages.iter().flat_map(|message| message.covers.clone()).collect();
    covered.sort_unstable();
    assert_eq!(covered, Vec::from_iter(0..events.len()));
    assert!(messages.len() <= 5);
    messages.iter().map(|message| serde_json::from_str(message.gathered.as_ref().unwrap()).unwrap()).collect()
}

fn assert_inert(text: &str) {
    for live in ["<!channel>", "<users/all>", "@everyone", "](https://example", "https://example"] {
        assert!(!text.contains(live), "{live} in {text}");
    }
}

fn length(value: &Value) -> usize {
    value.as_str().unwrap().encode_utf16().count()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 16, rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn slack_stays_text_and_within_limits(events in hostile_events()) {
        for body in bodies(Format::Slack, &events) {
            assert_inert(body["text"].as_str().unwrap());
            let blocks = body["blocks"].as_array().unwrap();
            assert!(body.to_string().len() <= 10_000 && blocks.len() <= 50 && length(&blocks[0]["text"]["text"]) <= 150);
            for block in blocks.iter().filter(|block| block["type"] == "section") {
                assert_eq!(block["text"]["type"], "plain_text");
                assert!(length(&block["text"]["text"]) <= 3000 && !block["text"]["text"].as_str().unwrap().contains(['<', '>']));
            }
        }
    }

    #[test]
    fn teams_stays_text_and_within_limits(events in hostile_events()) {
        for body in bodies(Format::Teams, &events) {
            assert!(body.to_string().len() < 20_000);
            assert_eq!(body["attachments"][0].get("contentUrl"), Some(&serde_json::Value::Null));
            for element in body["attachments"][0]["content"]["body"].as_array().unwrap() {
                match element["inlines"].as_array() {
                    Some(runs) => assert!(runs.iter().all(|run| run["type"] == "TextRun")),
                    None => assert_inert(element["text"].as_str().unwrap()),
                }
            }
        }
    }

    #[test]
    fn discord_stays_text_and_within_limits(events in hostile_events()) {
        for body in bodies(Format::Discord, &events) {
            let embed = &body["embeds"][0];
            assert_inert(body["content"].as_str().unwrap_or_default());
            assert_eq!(body["allowed_mentions"]["parse"], serde_json::json!([]));
            assert!(length(&embed["title"]) <= 256 && length(&embed["description"]) <= 4096);
            assert_inert(embed["description"].as_str().unwrap());
        }
    }

    #[test]
    fn google_chat_stays_text_and_within_limits(events in hostile_events()) {
        for body in bodies(Format::GoogleChat, &events) {
            assert!(body.to_string().len() <= 32_000);
            assert_inert(body["text"].as_str().unwrap());
        }
    }

    #[test]
    fn single_event_formats_stay_text_and_within_limits(name in hostile_name()) {
        let mut event = event("ada@example.com", &name, Severity::Critical);
        let subject = Subject::person(Principal::new(PrincipalKind::User, "1", &name));
        let violation = Violation { rule: Rule::Roster, condition: name.clone(), location: location(&name), subject };
        event.data = EventData::PolicyViolated(Box::new(violation));
        let page: Value = serde_json::from_str(&pagerduty::body(&[&event], "key").unwrap()).unwrap();
        assert!(length(&page["payload"]["summary"]) <= 1024 && length(&page["dedup_key"]) <= 255);
        assert_inert(&alertmanager::body(&[&event], model::now(), chrono::TimeDelta::zero()));

        let own = r#"{"a": {{ data.project.name }}, "b": "\"<{{ data.project.name }}>{{ data.actor.name }}", "c": {{ data.actor }}}"#;
        let own: Value = serde_json::from_str(&template::body(own, &event).unwrap()).unwrap();
        assert_eq!(own, serde_json::json!({"a": name, "b": format!("\"<{name}>"), "c": null}));
    }
}

#[test]
fn a_thousand_changes_name_the_critical_ones_and_count_the_rest() {
    let severity = |n| if n >= 975 { Severity::Critical } else { Severity::Info };
    let events: Vec<_> = (0..1000).map(|n| event(&format!("p{n}@example.com"), "prod", severity(n))).collect();
    for format in [Format::Slack, Format::Teams, Format::Discord, Format::GoogleChat] {
        let text = Value::from(bodies(format, &events)).to_string();
        assert!((975..1000).all(|n| text.contains(&format!("p{n}@example.com"))), "{format}");
        assert!(text.find("p999@") < text.find("p0@"), "{format}");
        let named = (0..1000).filter(|n| text.contains(&format!("p{n}@example.com"))).count();
        assert!(
            text.contains(&format!("and {} more ({0} info). List them with: atlas-audit events --since", 1000 - named)),
            "{format}"
        );
    }
}
