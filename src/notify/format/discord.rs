//! Discord webhooks.

use std::time::Duration;

use serde_json::{Value, json};

use super::defuse;
use crate::model::Severity;
use crate::net;
use crate::notify::gather::{Line, Note};

const MAX_DESCRIPTION: usize = 4096;

pub fn body(note: &Note) -> Option<String> {
    let description = note.lines.iter().map(line).chain(note.footer.clone()).collect::<Vec<_>>().join("\n");
    let color = match note.lines.first()?.severity {
        Severity::Critical => 0xd1_24_2f,
        Severity::Warning => 0xbf_87_00,
        Severity::Info => 0x09_69_da,
    };
    let embed = json!({"title": note.title, "description": description, "color": color});
    let fits = description.encode_utf16().count() <= MAX_DESCRIPTION;
    let mut body = json!({"embeds": [embed], "allowed_mentions": {"parse": []}});
    if !note.is_single() {
        body["content"] = json!(escape(&note.headline()));
    }
    fits.then(|| body.to_string())
}

fn line(line: &Line) -> String {
    let link = line.link.as_ref().map(|link| format!(" [Open in Atlas]({link})")).unwrap_or_default();
    format!("**{}:** {}{link}", line.label(), escape(&line.text))
}

fn escape(text: &str) -> String {
    defuse(text).chars().flat_map(|c| ["\\*_~`|[]<>".contains(c).then_some('\\'), Some(c)]).flatten().collect()
}

/// A 429's body has the wait in fractional seconds.
pub fn retry_after(reply: &str) -> Option<Duration> {
    net::seconds(serde_json::from_str::<Value>(reply).ok()?.get("retry_after")?.as_f64()?)
}
