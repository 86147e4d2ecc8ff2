//! Builds bodies for Discord webhooks.

use std::time::Duration;

use serde_json::{Value, json};
use url::Url;

use super::break_links_and_mentions;
use crate::model::Severity;
use crate::net;
use crate::notify::chat::{ChatMessage, Line};

/// The limit on an embed's description, in UTF-16 code units.
const MAX_DESCRIPTION_LENGTH: usize = 4096;
const MARKDOWN_CHARACTERS: &str = "\\*_~`|[]<>";

pub fn adjust_url(url: &mut Url) {
    // Without a version in the path, Discord uses a deprecated version of its API.
    let path = url.path().trim_end_matches('/').replacen("/api/webhooks/", "/api/v10/webhooks/", 1);
    url.set_path(&path);

    // Without `wait`, Discord answers before it has saved the message.
    if !url.query_pairs().any(|(key, _)| key == "wait") {
        url.query_pairs_mut().append_pair("wait", "true");
    }
}

pub fn body(message: &ChatMessage) -> Option<String> {
    let mut lines: Vec<String> = message.lines.iter().map(render_line).collect();
    if let Some(footer) = &message.footer {
        lines.push(footer.clone());
    }
    let description = lines.join("\n");
    if description.encode_utf16().count() > MAX_DESCRIPTION_LENGTH {
        return None;
    }

    let color = match message.main_line()?.severity {
        Severity::Critical => 0xd1_24_2f,
        Severity::Warning => 0xbf_87_00,
        Severity::Info => 0x09_69_da,
    };
    let embed = json!({"title": message.title, "description": description, "color": color});

    let mut body = json!({"embeds": [embed], "allowed_mentions": {"parse": []}});
    if !message.is_single_line() {
        body["content"] = json!(escape(&message.headline()));
    }
    Some(body.to_string())
}

fn render_line(line: &Line) -> String {
    let mut markdown = format!("**{}:** {}", line.label(), escape(&line.text));
    if let Some(link) = &line.link {
        markdown += &format!(" [Open in Atlas]({link})");
    }
    markdown
}

fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for character in break_links_and_mentions(text).chars() {
        if MARKDOWN_CHARACTERS.contains(character) {
            escaped.push('\\');
        }
        escaped.push(character);
    }
    escaped
}

/// Reads the wait from the body of a 429, where Discord gives it in fractional seconds.
pub fn retry_after(reply_body: &str) -> Option<Duration> {
    let reply: Value = serde_json::from_str(reply_body).ok()?;
    let seconds = reply.get("retry_after")?.as_f64()?;
    net::seconds(seconds)
}
