//! Slack incoming webhooks. Outside text goes only into `plain_text`.

use serde_json::{Value, json};

use super::defuse;
use crate::notify::gather::Note;

const LONGEST_SECTION: usize = 3000;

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
    let preview = match note.lines {
        [only] if note.footer.is_none() => &only.text,
        _ => &note.title,
    };
    let fits = blocks.len() <= 50;
    fits.then(|| {
        json!({"text": escape(&defuse(preview)), "mrkdwn": false, "unfurl_links": false, "blocks": Value::from(blocks)})
            .to_string()
    })
}

/// Stops before the limit rather than inside an entity.
fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for c in text.chars() {
        match c {
            _ if escaped.len() + "&amp;".len() > LONGEST_SECTION => break,
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            _ => escaped.push(c),
        }
    }
    escaped
}
