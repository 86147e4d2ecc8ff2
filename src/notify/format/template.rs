//! The user's own body, through MiniJinja.
//!
//! A value is written as JSON where it stands alone, and as the inside of a JSON string where it stands between
//! quotes, so both `{{ summary }}` and `"Atlas: {{ summary }}"` are safe. `|safe` writes it as it is.

use std::collections::BTreeSet;

use minijinja::value::{Serde, Value};
use minijinja::{Environment, UndefinedBehavior, context};

use strum::IntoEnumIterator;

use crate::config::Endpoint;
use crate::model::{EventType, Time, text};
use crate::notify::samples;

/// Put around each value while rendering. JSON text never holds these characters unescaped.
const OPEN: char = '\u{1}';
const CLOSE: char = '\u{2}';

pub fn body(template: &str, event: &impl serde::Serialize) -> Result<String, String> {
    render(template, event, UndefinedBehavior::Chainable)
}

/// Finds what would go wrong with some type of event: a misspelt variable, or a body that is not the declared JSON.
pub fn check(endpoint: &Endpoint) -> Result<(), String> {
    let Some(template) = &endpoint.template else { return Ok(()) };
    let full = samples::full(EventType::MemberAdded);
    let environment = environment(UndefinedBehavior::Strict);
    let used = environment.template_from_str(template).map(|it| it.undeclared_variables(true)).unwrap_or_default();
    for path in BTreeSet::from_iter(&used) {
        let (mut value, mut parts) = (&full, path.strip_prefix("event.").unwrap_or(path).split('.'));
        let is_global = path == "event" || environment.globals().any(|(name, _)| name == path);
        while let Some((fields, part)) = value.as_object().filter(|_| !is_global).zip(parts.next()) {
            let hint = || text::did_you_mean(part, fields.keys().map(String::as_str));
            value =
                fields.get(part).ok_or_else(|| format!("its template uses {path}, which no event has{}", hint()))?;
        }
    }

    let declared =
        endpoint.headers.get("content-type").map_or("json", |value| value.to_str().unwrap_or_default()).to_lowercase();
    let is_sent = |kind: &EventType| endpoint.route.events.as_ref().is_none_or(|types| types.contains(kind));
    for kind in EventType::iter() {
        let full = render(template, &samples::full(kind), UndefinedBehavior::Strict);
        for body in [full].into_iter().chain(is_sent(&kind).then(|| body(template, &samples::usual(kind)))) {
            let body = body.map_err(|problem| format!("for {kind}, {problem}"))?;
            let documents = if declared.contains("ndjson") { body.lines().collect() } else { vec![body.as_str()] };
            let error = documents.into_iter().find_map(|it| serde_json::from_str::<serde::de::IgnoredAny>(it).err());
            if let Some(error) = error.filter(|_| declared.contains("json")) {
                return Err(format!(
                    "for {kind}, its template gives invalid JSON ({error}). Correct it, or set headers.Content-Type"
                ));
            }
        }
    }
    Ok(())
}

fn environment(undefined: UndefinedBehavior) -> Environment<'static> {
    let mut environment = Environment::new();
    environment.set_undefined_behavior(undefined);
    let time = |value: &Value| value.as_str()?.parse::<Time>().ok();
    environment.add_filter("epoch", move |value: Value| time(&value).map(|at| at.timestamp()));
    environment.add_filter("epoch_ms", move |value: Value| time(&value).map(|at| at.timestamp_millis()));
    environment.add_filter("urlencode", |value: Value| {
        let text = if value.is_none() { String::new() } else { value.to_string() };
        Value::from_safe_string(
            url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>().replace('+', "%20"),
        )
    });
    environment.add_filter("truncate", |value: Value, most: usize| match value.as_str() {
        Some(text) if text.chars().count() > most => {
            Value::from(text.chars().take(most.saturating_sub(1)).chain(['…']).collect::<String>())
        }
        _ => value,
    });
    environment.set_auto_escape_callback(|_| minijinja::AutoEscape::Json);
    environment.set_formatter(|out, _, value| {
        Ok(match value.is_safe() {
            true => write!(out, "{value}"),
            false => write!(out, "{OPEN}{}{CLOSE}", serde_json::to_string(value).unwrap_or_default()),
        }?)
    });
    environment
}

fn render(template: &str, event: &impl serde::Serialize, undefined: UndefinedBehavior) -> Result<String, String> {
    let event = Value::from(Serde(event));
    let rendered = environment(undefined).render_str(template, context! { event => event.clone(), ..event });
    rendered
        .map(|text| place_values(&text))
        .map_err(|error| format!("the template failed at its line {}: {}", error.line().unwrap_or(1), error.kind()))
}

fn place_values(rendered: &str) -> String {
    let (mut body, mut quoted, mut escaped) = (String::new(), false, false);
    for piece in rendered.split(CLOSE) {
        let (literal, value) = piece.split_once(OPEN).unwrap_or((piece, ""));
        for c in literal.chars() {
            quoted ^= c == '"' && !escaped;
            escaped = c == '\\' && !escaped;
        }
        body += literal;
        if !quoted {
            body += value;
        } else if value != "null" {
            let string =
                if value.starts_with('"') { value.to_owned() } else { serde_json::Value::from(value).to_string() };
            body += string.get(1..string.len() - 1).unwrap_or_default();
        }
    }
    body
}
