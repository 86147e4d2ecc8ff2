//! Builds bodies for Google Chat webhooks.

use serde_json::json;

use super::neutralize_markup;
use crate::notify::chat::{ChatMessage, Line};

const MAX_BODY_BYTES: usize = 30_000;

pub fn body(message: &ChatMessage) -> Option<String> {
    let mut lines: Vec<String> = message.lines.iter().map(render_line).collect();
    if let Some(footer) = &message.footer {
        lines.push(footer.clone());
    }
    // The title comes last, because a notification shows only the start of the text.
    lines.push(format!("_{}_", message.title));

    let body = json!({"text": lines.join("\n")}).to_string();
    if body.len() <= MAX_BODY_BYTES { Some(body) } else { None }
}

fn render_line(line: &Line) -> String {
    let mut text = format!("{}: {}", line.label(), neutralize_markup(&line.text));
    if let Some(link) = &line.link {
        text += &format!(" <{link}|Open in Atlas>");
    }
    text
}
