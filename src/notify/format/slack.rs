//! Slack incoming webhooks. Outside text goes only into `plain_text`.

use serde_json::{Value, json};

use super::{defuse, without_angles};
use crate::notify::gather::Note;

const MAX_SECTION: usize = 3000;
/// A message of much over 10,000 characters is refused, whatever its blocks.
const MAX_BYTES: usize = 10_000;

pub fn body(note: &Note) -> Option<String> {
    let plain = |text: &str| json!({"type": "plain_text", "text": escape(text), "emoji": false});
    let mut blocks = vec![json!({"type": "header", "text": plain(&note.title)})];
    for line in note.lines {
        blocks.push(json!({"type": "section", "text": plain(&format!("{}: {}", line.label(), line.text))}));
        blocks.extend(line.link.as_ref().map(|link| {
            let link = json!({"type": "mrkdwn", "verbatim": true, "text": format!("<{}|Open in Atlas>", escape(link))});
            json!({"type": "context", "elements": [link]})
        }));
    }
    blocks.extend(note.footer.as_ref().map(|footer| json!({"type": "section", "text": plain(footer)})));
    let (fits, preview) = (blocks.len() <= 50, escape(&defuse(&note.headline())));
    let body =
        json!({"text": preview, "mrkdwn": false, "unfurl_links": false, "blocks": Value::from(blocks)}).to_string();
    Some(body).filter(|body| fits && body.len() <= MAX_BYTES)
}

/// A workflow takes flat variables, and no blocks.
pub fn workflow(note: &Note) -> Option<String> {
    let first = note.lines.first()?;
    let lines = note
        .lines
        .iter()
        .map(|line| format!("{}: {}", line.label(), without_angles(&line.text)))
        .chain(note.footer.clone());
    let (text, link) = (lines.collect::<Vec<_>>().join("\n"), first.link.as_deref().unwrap_or_default());
    let body = json!({"text": text, "title": note.title, "severity": first.severity, "link": link}).to_string();
    Some(body).filter(|body| body.len() <= MAX_BYTES)
}

/// Stops before the limit rather than inside an entity.
fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for c in text.chars() {
        match c {
            _ if escaped.len() + "&amp;".len() > MAX_SECTION => break,
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            _ => escaped.push(c),
        }
    }
    escaped
}
