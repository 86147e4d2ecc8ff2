//! Google Chat webhooks.

use serde_json::json;

use super::without_angles;
use crate::notify::gather::{Line, Note};

const MAX_BYTES: usize = 30_000;

pub fn body(note: &Note) -> Option<String> {
    let line = |line: &Line| {
        let link = line.link.as_ref().map(|link| format!(" <{link}|Open in Atlas>")).unwrap_or_default();
        format!("{}: {}{link}", line.label(), without_angles(&line.text))
    };
    // The title comes last, since a notification shows only the start.
    let lines = note.lines.iter().map(line).chain(note.footer.clone()).chain([format!("_{}_", note.title)]);
    Some(json!({"text": lines.collect::<Vec<_>>().join("\n")}).to_string()).filter(|body| body.len() <= MAX_BYTES)
}
