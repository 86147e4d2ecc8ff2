//! Tests what depends on the kind of receiver: how its replies are interpreted, how its URL is completed, templates,
//! and the recipes of docs/recipes.md.

use atlas_audit::fake_atlas::Request;

use crate::delivery::add_people;
use crate::formats::{sending, sent};
use crate::harness::*;

#[test]
fn a_reply_is_interpreted_by_the_conventions_of_its_receiver() {
    let json = "format = \"json\"";
    let slack = "format = \"slack\"";
    let teams = "format = \"teams\"";
    let template = "format = \"template\"\ntemplate = '{}'";
    let google_chat = "format = \"google_chat\"";
    let pagerduty = "format = \"pagerduty\"\nrouting_key = \"key\"";

    for (settings, status, reply, expected_state) in [
        (slack, 200, r#"{"ok": false, "error": "channel_not_found"}"#, "pending"),
        (slack, 200, r#"{"ok": false, "error": "invalid_blocks"}"#, "set_aside"),
        (slack, 200, r#"{"ok": true}"#, "delivered"),
        (json, 200, r#"{"ok": false}"#, "delivered"),
        (teams, 400, r#"{"error": {"code": "WorkflowTriggerIsNotEnabled"}}"#, "pending"),
        (teams, 400, r#"{"error": {"code": "TriggerInputSchemaMismatch"}}"#, "pending"),
        (template, 400, r#"{"text": "Data channel is missing", "code": 10}"#, "pending"),
        (google_chat, 400, r#"{"error": {"details": [{"reason": "API_KEY_INVALID"}]}}"#, "pending"),
        (pagerduty, 400, "Invalid routing key", "pending"),
        (pagerduty, 400, r#"{"status": "invalid event"}"#, "set_aside"),
    ] {
        let bed = TestBed::watching(acme(), USERS_ONLY);
        bed.configure("", USERS_ONLY, settings);
        bed.receiver.reply(move |_| Answer::with(status, reply));
        bed.atlas.edit(|org| org.grant("prod", User, EVE, OWNER));

        let expected_code = if expected_state == "delivered" { 0 } else { 1 };
        bed.run("poll").exits(expected_code);
        // The first delivery is the baseline.
        assert_eq!(bed.rows("deliveries list")[1]["state"], expected_state, "{settings} {reply}");
    }
}

#[test]
fn a_heartbeat_that_the_monitor_ignores_is_reported_as_failed() {
    let bed = TestBed::new(acme());
    let monitor = Receiver::start().unwrap();
    bed.configure(&format!("heartbeat_url = \"{}\"", monitor.url()), USERS_ONLY, "");
    bed.run("poll").does_not_say("heartbeat");

    monitor.reply(|_| Answer::with(200, "OK (not found)"));
    bed.run("poll").says("the heartbeat failed: answered 200 OK (not found)");
}

#[test]
fn an_alert_that_was_set_aside_is_retried_when_the_settings_change() {
    let bed = sending("format = \"pagerduty\"\nrouting_key = \"old\"");
    bed.receiver.reply(|request| {
        let status = if request.json()["routing_key"] == "new" { 202 } else { 400 };
        Answer::with(status, "")
    });
    bed.atlas.edit(|org| org.grant("prod", User, EVE, OWNER));
    bed.run("poll").exits(1).says("set aside");

    let attempts_before = bed.receiver.attempts().len();
    assert_eq!(sent(&bed, |_| {}).len(), 0);
    assert_eq!(bed.receiver.attempts().len(), attempts_before);

    bed.rewrite_config("\"old\"", "\"new\"");
    assert_eq!(sent(&bed, |_| {}).len(), 1);
}

#[test]
fn discarding_alerts_is_logged_and_keeps_their_events() {
    let bed = TestBed::watching(acme(), USERS_ONLY);
    bed.receiver.reply(|_| Answer::with(503, ""));
    bed.atlas.edit(|org| add_people(org, "c d"));
    bed.run("poll").exits(1);
    let cutoff = mark_time();
    bed.atlas.edit(|org| add_people(org, "e"));
    bed.run("poll").exits(1);

    bed.run(&format!("deliveries discard --webhook main --until {cutoff}")).exits(0).says("Discarded 2 alerts");
    assert_eq!(column(&bed.rows("deliveries list"), "/state"), ["delivered", "discarded", "discarded", "pending"]);

    // A misspelled name is refused, but a webhook that has left the config can still be named.
    bed.run("deliveries discard --webhook mian").exits(2).says("the config has main");
    bed.rewrite_config("webhooks.main", "webhooks.new");
    bed.run("deliveries discard --webhook main").exits(0).says("Discarded 1 alert");

    bed.receiver.reply(|_| Answer::with(200, ""));
    assert_eq!(types(&bed.poll()), ["webhook.discarded"]);
    assert_eq!(bed.rows("events --type member.*").len(), 3);
    assert_eq!(bed.rows("events --type webhook.discarded").len(), 2);
    bed.run("status").exits(0);
    bed.run("verify").exits(0);
}

/// Returns the request that `webhooks test` sends for a webhook with this format and this path in its URL.
fn test_request(bed: &TestBed, format: &str, path: &str) -> Request {
    let url = format!("http://127.0.0.1:{}{path}", bed.receiver.port());
    bed.configure("", "", &format!("[webhooks.it]\nurl = \"{url}\"\nformat = \"{format}\""));
    bed.run("webhooks test it").exits(0);
    bed.receiver.attempts().pop().unwrap()
}

#[test]
fn the_urls_of_known_services_are_recognized() {
    let bed = TestBed::new(acme());
    assert_eq!(test_request(&bed, "discord", "/api/webhooks/1/x").target, "/api/v10/webhooks/1/x?wait=true");
    assert_eq!(test_request(&bed, "alertmanager", "/prefix/").target, "/prefix/api/v2/alerts");

    // The trigger of a Slack workflow accepts only a flat object of strings.
    let trigger_body = test_request(&bed, "slack", "/triggers/T1/2/x").json();
    assert!(trigger_body.as_object().unwrap().values().all(Value::is_string));
    assert!(text(&trigger_body, "/text").contains("[TEST]"));

    bed.configure("", "", "[webhooks.it]\nurl = \"https://prod-1.westus.logic.azure.com/workflows/x\"");
    bed.run("check --offline").exits(0).says("format teams is a guess");
}

fn configure_template(bed: &TestBed, template: &str, other_settings: &str) {
    bed.configure("", USERS_ONLY, &format!("template = '{template}'\n{other_settings}"));
}

#[test]
fn check_refuses_a_template_that_fails_for_some_event() {
    let bed = TestBed::new(acme());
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
        configure_template(&bed, template, "");
        bed.run("check --offline").exits(2).says(problem);
    }
}

#[test]
fn the_daemon_polls_even_with_a_template_that_check_refuses() {
    let bed = TestBed::new(acme());
    configure_template(&bed, r#"{"a": {{ sumary }}}"#, "");
    bed.daemon().wait_for("poll finished");
}

#[test]
fn a_template_with_another_content_type_need_not_be_json() {
    let bed = TestBed::new(acme());
    let template = "at={{ timestamp | epoch }}&text={{ summary | truncate(9) | urlencode }}";
    configure_template(&bed, template, "headers.Content-Type = \"text/plain\"");

    bed.run("check --offline").exits(0);
    bed.run("webhooks test main --dry-run").says("at=1").says("&text=%5BTEST%5D%20T%E2%80%A6\n");
}

/// Returns the TOML of a recipe in docs/recipes.md, with its URL redirected to a local port.
fn local_recipe(name: &str, port: u16) -> String {
    let heading = format!("[webhooks.{name}]");
    let page = include_str!("../../docs/recipes.md");
    let rest_of_page = page.split("```toml\n").find(|block| block.starts_with(&heading)).unwrap();
    let (recipe, _) = rest_of_page.split_once("```").unwrap();

    let (_, from_url) = recipe.split_once("url = \"").unwrap();
    let (scheme, from_host) = from_url.split_once("://").unwrap();
    let host = from_host.split(['/', '"']).next().unwrap();
    recipe.replace(&format!("{scheme}://{host}"), &format!("http://127.0.0.1:{port}"))
}

/// Returns the requests that a recipe sends for a baseline and for a new owner with a very long name.
fn requests_of_recipe(name: &str) -> Vec<Request> {
    let bed = TestBed::new(acme());
    let recipe = local_recipe(name, bed.receiver.port());
    std::fs::create_dir(bed.path("secrets")).unwrap();
    bed.write(&format!("secrets/{name}"), "Scheme token");
    bed.write("atlas-audit.toml", format!("[organizations.acme]\n{}\n{recipe}", bed.atlas.service_account(0)));
    bed.run("check --offline").exits(0);
    bed.run("poll").exits(0);

    let long_name = format!("\"{}@example.com", "é".repeat(200));
    bed.atlas.edit(|org| org.grant("prod", User, &long_name, OWNER));
    bed.run("poll").exits(0);
    bed.receiver.accepted()
}

/// Checks each request of a recipe, and returns the last body. `schema` follows the vendor's documentation.
#[track_caller]
fn check_recipe(name: &str, path: &str, schema: Value) -> Value {
    let schema = Schema::new(schema);
    let requests = requests_of_recipe(name);
    for request in &requests {
        assert_eq!(request.method, "POST");
        assert_eq!(request.path(), path);
        assert_eq!(request.header("authorization"), "Scheme token");
        assert_eq!(request.header("content-type"), "application/json");
        schema.check(&request.json());
    }
    requests.last().unwrap().json()
}

fn string_schema(max_length: u32) -> Value {
    json!({"type": "string", "minLength": 1, "maxLength": max_length})
}

/// Returns the schema of an object that has no properties but the given ones.
fn closed_object_schema(required: &[&str], properties: Value) -> Value {
    json!({"type": "object", "required": required, "properties": properties, "additionalProperties": false})
}

#[test]
fn the_splunk_recipe_sends_what_splunk_documents() {
    let properties = json!({
        "time": {"type": "number", "minimum": 1e9, "maximum": 1e10},
        "source": string_schema(99),
        "sourcetype": string_schema(99),
        "event": {"type": "object"},
    });
    let body = check_recipe("splunk", "/services/collector/event", closed_object_schema(&["event"], properties));
    EVENT_SCHEMA.check(&body["event"]);
}

#[test]
fn the_elasticsearch_recipe_sends_what_elastic_documents() {
    let schema = json!({"type": "object", "required": ["@timestamp"], "propertyNames": {"not": {"pattern": "^_"}}});
    let body = check_recipe("elasticsearch", "/logs-atlas.audit-default/_doc", schema);
    assert!(text(&body, "/@timestamp").parse::<chrono::DateTime<chrono::Utc>>().is_ok());
    assert_eq!(body["event"]["action"], "member.added");
}

#[test]
fn the_opsgenie_recipe_sends_what_opsgenie_documents() {
    let properties = json!({
        "message": string_schema(130),
        "alias": string_schema(512),
        "description": string_schema(15_000),
        "source": string_schema(100),
        "priority": {"enum": ["P1", "P2", "P3", "P4", "P5"]},
        "details": {"type": "object", "additionalProperties": {"type": "string"}},
    });
    let body = check_recipe("opsgenie", "/v2/alerts", closed_object_schema(&["message"], properties));
    assert_eq!(body["priority"], "P1");
}

#[test]
fn the_ntfy_recipe_sends_what_ntfy_documents() {
    let properties = json!({
        "topic": {"pattern": "^[-_A-Za-z0-9]{1,64}$"},
        "title": string_schema(250),
        "message": string_schema(1000),
        "priority": {"enum": [1, 2, 3, 4, 5]},
        "click": {"type": "string"},
    });
    let body = check_recipe("ntfy", "/", closed_object_schema(&["topic"], properties));
    assert_eq!(body["priority"], 5);
}
