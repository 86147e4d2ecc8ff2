//! Renders the user's own body with MiniJinja, and checks a template before it is used.
//!
//! A value is written as JSON where it stands alone, and as the inside of a JSON string where it stands between
//! quotes, so both `{{ summary }}` and `"Atlas: {{ summary }}"` are safe. `|safe` writes it as it is.
//!
//! MiniJinja's formatter cannot see the text around a value, so this takes two passes. The formatter writes each value
//! as JSON between two markers, and `resolve_marked_values` then adapts it to its place.

use std::collections::BTreeSet;

use minijinja::value::{Serde, Value};
use minijinja::{AutoEscape, Environment, UndefinedBehavior, context};
use serde::Serialize;
use serde::de::IgnoredAny;
use strum::IntoEnumIterator;

use crate::config::Endpoint;
use crate::model::{EventType, Time, text};
use crate::notify::samples;

/// These mark each value in the output of the first pass. JSON text never holds these characters unescaped.
const VALUE_START: char = '\u{1}';
const VALUE_END: char = '\u{2}';

pub fn body(template: &str, event: &impl Serialize) -> Result<String, String> {
    render(template, event, UndefinedBehavior::Chainable)
}

/// Finds what would go wrong with some type of event: a misspelt variable, or a body that is not the declared JSON.
pub fn check(endpoint: &Endpoint) -> Result<(), String> {
    let Some(template) = &endpoint.template else { return Ok(()) };
    check_variables(template)?;

    let content_type = match endpoint.headers.get("content-type") {
        Some(value) => value.to_str().unwrap_or_default().to_lowercase(),
        None => "application/json".to_owned(),
    };
    for kind in EventType::iter() {
        let full_body = render(template, &samples::full_payload(kind), UndefinedBehavior::Strict);
        check_body(full_body, &content_type, kind)?;

        // The template has to cope with null fields only for the types that this webhook gets.
        let is_sent = endpoint.route.events.as_ref().is_none_or(|types| types.contains(&kind));
        if is_sent {
            let minimal_body = body(template, &samples::minimal_payload(kind));
            check_body(minimal_body, &content_type, kind)?;
        }
    }
    Ok(())
}

/// Checks that each variable of the template is a field of an event. A syntax error is left for the rendering to find.
fn check_variables(template: &str) -> Result<(), String> {
    let environment = environment(UndefinedBehavior::Strict);
    let Ok(compiled) = environment.template_from_str(template) else { return Ok(()) };
    let paths: BTreeSet<String> = compiled.undeclared_variables(true).into_iter().collect();

    let payload = samples::full_payload(EventType::MemberAdded);
    for path in paths {
        let is_global = path == "event" || environment.globals().any(|(name, _)| name == path);
        if !is_global {
            check_path(&path, &payload)?;
        }
    }
    Ok(())
}

/// Follows a path such as `data.project.name` through a payload, as far as it leads through objects.
fn check_path(path: &str, payload: &serde_json::Value) -> Result<(), String> {
    let mut value = payload;
    for name in path.strip_prefix("event.").unwrap_or(path).split('.') {
        let Some(fields) = value.as_object() else { break };
        let Some(field) = fields.get(name) else {
            let hint = text::did_you_mean(name, fields.keys().map(String::as_str));
            return Err(format!("its template uses {path}, which no event has{hint}"));
        };
        value = field;
    }
    Ok(())
}

/// Checks that a sample of type `kind` was rendered, and that it is valid JSON if the content type says so.
fn check_body(rendered: Result<String, String>, content_type: &str, kind: EventType) -> Result<(), String> {
    let body = rendered.map_err(|problem| format!("for {kind}, {problem}"))?;
    if !content_type.contains("json") {
        return Ok(());
    }

    let documents = if content_type.contains("ndjson") { body.lines().collect() } else { vec![body.as_str()] };
    for document in documents {
        if let Err(error) = serde_json::from_str::<IgnoredAny>(document) {
            return Err(format!(
                "for {kind}, its template gives invalid JSON ({error}). Correct it, or set headers.Content-Type"
            ));
        }
    }
    Ok(())
}

/// Renders the template. The event's fields are variables, and the whole event is the variable `event`.
fn render(template: &str, event: &impl Serialize, undefined: UndefinedBehavior) -> Result<String, String> {
    let event = Value::from(Serde(event));
    let variables = context! { event => event.clone(), ..event };
    match environment(undefined).render_str(template, variables) {
        Ok(marked_text) => Ok(resolve_marked_values(&marked_text)),
        Err(error) => Err(format!("the template failed at its line {}: {}", error.line().unwrap_or(1), error.kind())),
    }
}

fn environment(undefined: UndefinedBehavior) -> Environment<'static> {
    let mut environment = Environment::new();
    environment.set_undefined_behavior(undefined);

    environment.add_filter("epoch", |value: Value| parse_time(&value).map(|at| at.timestamp()));
    environment.add_filter("epoch_ms", |value: Value| parse_time(&value).map(|at| at.timestamp_millis()));
    environment.add_filter("urlencode", urlencode);
    environment.add_filter("truncate", truncate);

    environment.set_auto_escape_callback(|_| AutoEscape::Json);
    environment.set_formatter(|output, _, value| {
        if value.is_safe() {
            write!(output, "{value}")?;
        } else {
            let json = serde_json::to_string(value).unwrap_or_default();
            write!(output, "{VALUE_START}{json}{VALUE_END}")?;
        }
        Ok(())
    });
    environment
}

fn parse_time(value: &Value) -> Option<Time> {
    value.as_str()?.parse().ok()
}

/// Percent-encodes a value, with `%20` for a space. The result is marked as safe, so it is written without quotes.
fn urlencode(value: Value) -> Value {
    let text = if value.is_none() { String::new() } else { value.to_string() };
    let form_encoded: String = url::form_urlencoded::byte_serialize(text.as_bytes()).collect();
    Value::from_safe_string(form_encoded.replace('+', "%20"))
}

/// Shortens a string to `max_chars`, of which the last is an ellipsis. Any other value is left as it is.
fn truncate(value: Value, max_chars: usize) -> Value {
    match value.as_str() {
        Some(text) if text.chars().count() > max_chars => {
            let mut shortened: String = text.chars().take(max_chars.saturating_sub(1)).collect();
            shortened.push('…');
            Value::from(shortened)
        }
        _ => value,
    }
}

/// Removes the markers, and adapts each value that stands inside a JSON string of the template.
fn resolve_marked_values(marked_text: &str) -> String {
    let mut body = String::new();
    let mut quotes = QuoteTracker::default();
    for piece in marked_text.split(VALUE_END) {
        let (literal, json) = piece.split_once(VALUE_START).unwrap_or((piece, ""));
        quotes.advance(literal);
        body += literal;

        if quotes.is_inside_string {
            push_as_string_content(&mut body, json);
        } else {
            body += json;
        }
    }
    body
}

/// Appends a JSON value to a string that is already open. Null adds nothing, a string adds its content, and any other
/// value adds its escaped JSON text.
fn push_as_string_content(body: &mut String, json: &str) {
    if json == "null" {
        return;
    }
    let quoted = if json.starts_with('"') { json.to_owned() } else { serde_json::Value::from(json).to_string() };
    let without_quotes = quoted.get(1..quoted.len() - 1).unwrap_or_default();
    body.push_str(without_quotes);
}

/// Follows the template's literal text, to know whether it has left a JSON string open.
#[derive(Default)]
struct QuoteTracker {
    is_inside_string: bool,
    /// Whether the previous character was a backslash that escapes the next one.
    is_escaped: bool,
}

impl QuoteTracker {
    fn advance(&mut self, literal: &str) {
        for character in literal.chars() {
            if self.is_escaped {
                self.is_escaped = false;
            } else if character == '\\' {
                self.is_escaped = true;
            } else if character == '"' {
                self.is_inside_string = !self.is_inside_string;
            }
        }
    }
}
