//! Replies as each receiver means them, templates, and the recipes in the docs.

use crate::delivery::add_people;
use crate::formats::{sending, sent};
use crate::harness::*;

#[test]
fn a_reply_is_judged_by_what_its_receiver_means() {
    for (format, status, reply, state) in [
        ("\"slack\"", 200, r#"{"ok": false, "error": "channel_not_found"}"#, "pending"),
        ("\"slack\"", 200, r#"{"ok": false, "error": "invalid_blocks"}"#, "set_aside"),
        ("\"slack\"", 200, r#"{"ok": true}"#, "delivered"),
        ("\"json\"", 200, r#"{"ok": false}"#, "delivered"),
        ("\"teams\"", 400, r#"{"error": {"code": "WorkflowTriggerIsNotEnabled"}}"#, "pending"),
        ("\"teams\"", 400, r#"{"error": {"code": "TriggerInputSchemaMismatch"}}"#, "pending"),
        ("\"template\"\ntemplate = '{}'", 400, r#"{"text": "Data channel is missing", "code": 10}"#, "pending"),
        ("\"google_chat\"", 400, r#"{"error": {"details": [{"reason": "API_KEY_INVALID"}]}}"#, "pending"),
        ("\"pagerduty\"\nrouting_key = \"key\"", 400, "Invalid routing key", "pending"),
        ("\"pagerduty\"\nrouting_key = \"key\"", 400, r#"{"status": "invalid event"}"#, "set_aside"),
    ] {
        let bed = TestBed::watching(acme(), USERS_ONLY);
        bed.configure("", USERS_ONLY, &format!("format = {format}"));
        bed.receiver.reply(move |_| Answer::with(status, reply));
        bed.atlas.edit(|org| org.grant("prod", User, EVE, OWNER));
        bed.run("poll").exits(i32::from(state != "delivered"));
        assert_eq!(bed.rows("deliveries list")[1]["state"], state, "{format} {reply}");
    }
}

#[test]
fn a_heartbeat_that_the_monitor_ignores_has_failed() {
    let (bed, monitor) = (TestBed::new(acme()), Receiver::start().unwrap());
    bed.configure(&format!("heartbeat_url = \"{}\"", monitor.url()), USERS_ONLY, "");
    bed.run("poll").does_not_say("heartbeat");
    monitor.reply(|_| Answer::with(200, "OK (not found)"));
    bed.run("poll").says("the heartbeat failed: answered 200 OK (not found)");
}

#[test]
fn what_was_set_aside_is_tried_again_when_the_settings_change() {
    let bed = sending("format = \"pagerduty\"\nrouting_key = \"old\"");
    bed.receiver.reply(|request| Answer::with(if request.json()["routing_key"] == "new" { 202 } else { 400 }, ""));
    bed.atlas.edit(|org| org.grant("prod", User, EVE, OWNER));
    bed.run("poll").exits(1).says("set aside");
    let tries = bed.receiver.attempts().len();
    assert_eq!((sent(&bed, |_| {}).len(), bed.receiver.attempts().len()), (0, tries));
    bed.rewrite_config("\"old\"", "\"new\"");
    assert_eq!(sent(&bed, |_| {}).len(), 1);
}

#[test]
fn discarding_is_logged_and_keeps_the_events() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.receiver.reply(|_| Answer::with(503, ""));
    let times = ["c d", "e"].map(|people| {
        bed.atlas.edit(|org| add_people(org, people));
        bed.run("poll").exits(1);
        mark_time()
    });
    bed.run(&format!("deliveries discard --webhook main --until {}", times[0])).exits(0).says("Discarded 2 alerts");
    assert_eq!(column(&bed.rows("deliveries list"), "/state"), ["delivered", "discarded", "discarded", "pending"]);
    bed.run("deliveries discard --webhook mian").exits(2).says("the config has main");
    bed.rewrite_config("webhooks.main", "webhooks.new");
    bed.run("deliveries discard --webhook main").exits(0).says("Discarded 1 alert");
    bed.receiver.reply(|_| Answer::with(200, ""));
    assert_eq!(types(&bed.poll()), ["webhook.discarded"]);
    assert_eq!((bed.rows("events --type member.*").len(), bed.rows("events --type webhook.discarded").len()), (3, 2));
    bed.run("status").exits(0);
    bed.run("verify").exits(0);
}

#[test]
fn urls_are_taken_for_what_they_are() {
    let bed = TestBed::new(acme());
    let root = format!("http://127.0.0.1:{}", bed.receiver.port());
    let ask = |format: &str, path: &str| {
        bed.configure("", "", &format!("[webhooks.it]\nurl = \"{root}{path}\"\nformat = \"{format}\""));
        bed.run("webhooks test it").exits(0);
        bed.receiver.attempts().pop().unwrap()
    };
    assert_eq!(ask("discord", "/api/webhooks/1/x").target, "/api/v10/webhooks/1/x?wait=true");
    assert_eq!(ask("alertmanager", "/prefix/").target, "/prefix/api/v2/alerts");
    let flat = ask("slack", "/triggers/T1/2/x").json();
    assert!(flat.as_object().unwrap().values().all(Value::is_string) && text(&flat, "/text").contains("[TEST]"));
    bed.configure("", "", "[webhooks.it]\nurl = \"https://prod-1.westus.logic.azure.com/workflows/x\"");
    bed.run("check --offline").exits(0).says("format teams is a guess");
}

#[test]
fn check_refuses_a_template_that_some_event_would_break() {
    let bed = TestBed::new(acme());
    let with = |template: &str, rest: &str| bed.configure("", USERS_ONLY, &format!("template = '{template}'\n{rest}"));
    for (template, problem) in [
        (r#"{"a": {{ sumary }}}"#, "uses sumary, which no event has; did you mean summary?"),
        (
            r#"{"a": 1{% if type == "role.changed" %}, "b": {{ event.data.actor.nmae }}{% endif %}}"#,
            "event.data.actor.nmae",
        ),
        (r#"[{% for it in data.members or [] %}{{ it.principle }}{% endfor %}]"#, "undefined value"),
        (
            r#"{"a": 1{% if type == "policy.resolved" %},{% endif %}}"#,
            "for policy.resolved, its template gives invalid JSON",
        ),
        (r#"{"a": "{{ summary | safe }}"}"#, "invalid JSON"),
        (r#"{"a": {{ data.members | length }}}"#, "for member.added, the template failed"),
    ] {
        with(template, "");
        bed.run("check --offline").exits(2).says(problem);
    }
    with(r#"{"a": {{ sumary }}}"#, "");
    bed.daemon().wait_for("poll finished");
    with(
        "at={{ timestamp | epoch }}&text={{ summary | truncate(9) | urlencode }}",
        "headers.Content-Type = \"text/plain\"",
    );
    bed.run("check --offline").exits(0);
    bed.run("webhooks test main --dry-run").says("at=1").says("&text=%5BTEST%5D%20T%E2%80%A6\n");
}

/// The requests that a recipe of docs/recipes.md makes for a baseline and for a new owner with a very long name.
fn cooked(name: &str) -> Vec<atlas_audit::fake_atlas::Request> {
    let page = include_str!("../../docs/recipes.md");
    let recipe = page
        .split("```toml\n")
        .map(|rest| rest.split("```").next().unwrap())
        .find(|it| it.starts_with(&format!("[webhooks.{name}]")))
        .unwrap();
    let bed = TestBed::new(acme());
    let host = recipe.split("url = \"").nth(1).unwrap().splitn(4, ['/', '"']).take(3).collect::<Vec<_>>().join("/");
    let recipe = recipe.replace(&host, &format!("http://127.0.0.1:{}", bed.receiver.port()));
    std::fs::create_dir(bed.path("secrets")).unwrap();
    bed.write(&format!("secrets/{name}"), "Scheme token");
    bed.write("atlas-audit.toml", format!("[organizations.acme]\n{}\n{recipe}", bed.atlas.service_account(0)));
    bed.run("check --offline").exits(0);
    bed.run("poll").exits(0);
    bed.atlas.edit(|org| org.grant("prod", User, &format!("\"{}@example.com", "é".repeat(200)), OWNER));
    bed.run("poll").exits(0);
    let requests = bed.receiver.accepted();
    assert!(requests.iter().all(|it| it.method == "POST"
        && it.header("authorization") == "Scheme token"
        && it.header("content-type") == "application/json"));
    requests
}

/// Holds each body against a JSON Schema that follows the vendor's documentation.
#[track_caller]
fn has_shape(name: &str, path: &str, schema: Value) -> Value {
    let (requests, schema) = (cooked(name), Schema::new(schema));
    for request in &requests {
        assert_eq!(request.path(), path);
        schema.check(&request.json());
    }
    requests.last().unwrap().json()
}

#[test]
fn the_recipes_make_what_their_vendors_document() {
    let string = |most: u32| json!({"type": "string", "minLength": 1, "maxLength": most});
    let only = |required: &[&str], properties: Value| json!({"type": "object", "required": required, "properties": properties, "additionalProperties": false});

    let time = json!({"type": "number", "minimum": 1e9, "maximum": 1e10});
    let splunk = only(
        &["event"],
        json!({"time": time, "source": string(99), "sourcetype": string(99), "event": {"type": "object"}}),
    );
    EVENT_SCHEMA.check(&has_shape("splunk", "/services/collector/event", splunk)["event"]);

    let document = json!({"type": "object", "required": ["@timestamp"], "propertyNames": {"not": {"pattern": "^_"}}});
    let stored = has_shape("elasticsearch", "/logs-atlas.audit-default/_doc", document);
    assert!(
        text(&stored, "/@timestamp").parse::<chrono::DateTime<chrono::Utc>>().is_ok()
            && stored["event"]["action"] == "member.added"
    );

    let details = json!({"type": "object", "additionalProperties": {"type": "string"}});
    let priority = json!({"enum": ["P1", "P2", "P3", "P4", "P5"]});
    let alert = json!({"message": string(130), "alias": string(512), "description": string(15_000), "source": string(100), "priority": priority, "details": details});
    assert_eq!(has_shape("opsgenie", "/v2/alerts", only(&["message"], alert))["priority"], "P1");

    let message = json!({"topic": {"pattern": "^[-_A-Za-z0-9]{1,64}$"}, "title": string(250), "message": string(1000), "priority": {"enum": [1, 2, 3, 4, 5]}, "click": {"type": "string"}});
    assert_eq!(has_shape("ntfy", "/", only(&["topic"], message))["priority"], 5);
}
