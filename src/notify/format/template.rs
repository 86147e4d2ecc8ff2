//! The user's own body, through MiniJinja.
//!
//! A value is written as JSON where it stands alone, and as the inside of a JSON string where it stands between
//! quotes, so both `{{ summary }}` and `"Atlas: {{ summary }}"` are safe. `|safe` writes it as it is.

use minijinja::value::{Serde, Value};
use minijinja::{Environment, UndefinedBehavior, context};

use crate::model::Event;

/// Put around each value while rendering. JSON text never holds these characters unescaped.
const OPEN: char = '\u{1}';
const CLOSE: char = '\u{2}';

pub fn body(template: &str, event: &Event) -> Result<String, String> {
    let mut environment = Environment::new();
    environment.set_undefined_behavior(UndefinedBehavior::Chainable);
    environment.set_auto_escape_callback(|_| minijinja::AutoEscape::Json);
    environment.set_formatter(|out, _, value| {
        Ok(match value.is_safe() {
            true => write!(out, "{value}"),
            false => write!(out, "{OPEN}{}{CLOSE}", serde_json::to_string(value).unwrap_or_default()),
        }?)
    });
    let event = Value::from(Serde(event));
    let rendered = environment.render_str(template, context! { event => event.clone(), ..event });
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
