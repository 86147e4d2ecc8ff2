//! Builds bodies for Slack's incoming webhooks and workflows. In blocks, untrusted text goes only into `plain_text`
//! objects.

use serde_json::{Value, json};

use super::{break_links_and_mentions, neutralize_markup};
use crate::notify::chat::ChatMessage;

const MAX_SECTION_BYTES: usize = 3000;
const MAX_BLOCKS: usize = 50;
/// Slack refuses a message of much over 10,000 characters, whatever its blocks are.
const MAX_BODY_BYTES: usize = 10_000;
const MAX_ENTITY_BYTES: usize = "&amp;".len();

pub fn body(message: &ChatMessage) -> Option<String> {
    let mut blocks = vec![json!({"type": "header", "text": plain_text(&message.title)})];
    for line in message.lines {
        blocks.push(section_block(&format!("{}: {}", line.label(), line.text)));
        if let Some(link) = &line.link {
            blocks.push(link_block(link));
        }
    }
    if let Some(footer) = &message.footer {
        blocks.push(section_block(footer));
    }
    if blocks.len() > MAX_BLOCKS {
        return None;
    }

    let preview = escape(&break_links_and_mentions(&message.headline()));
    serialize_if_it_fits(&json!({"text": preview, "mrkdwn": false, "unfurl_links": false, "blocks": blocks}))
}

/// Builds the body for a workflow, which takes flat variables and no blocks.
pub fn workflow_body(message: &ChatMessage) -> Option<String> {
    let main_line = message.main_line()?;
    let mut lines: Vec<String> =
        message.lines.iter().map(|line| format!("{}: {}", line.label(), neutralize_markup(&line.text))).collect();
    if let Some(footer) = &message.footer {
        lines.push(footer.clone());
    }

    serialize_if_it_fits(&json!({
        "text": lines.join("\n"),
        "title": message.title,
        "severity": main_line.severity,
        "link": main_line.link.as_deref().unwrap_or_default(),
    }))
}

fn serialize_if_it_fits(body: &Value) -> Option<String> {
    let body = body.to_string();
    if body.len() <= MAX_BODY_BYTES { Some(body) } else { None }
}

fn plain_text(text: &str) -> Value {
    json!({"type": "plain_text", "text": escape(text), "emoji": false})
}

fn section_block(text: &str) -> Value {
    json!({"type": "section", "text": plain_text(text)})
}

fn link_block(url: &str) -> Value {
    let link = json!({"type": "mrkdwn", "verbatim": true, "text": format!("<{}|Open in Atlas>", escape(url))});
    json!({"type": "context", "elements": [link]})
}

/// Escapes Slack's control characters, and cuts the text to the limit of a section. It stops while the longest entity
/// still fits, so that the cut is never inside an entity.
fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for character in text.chars() {
        if escaped.len() + MAX_ENTITY_BYTES > MAX_SECTION_BYTES {
            break;
        }
        match character {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            _ => escaped.push(character),
        }
    }
    escaped
}
