//! Builds Adaptive Cards for Microsoft Teams Workflows. In the card, untrusted text goes only into a `TextRun`, which
//! is the one element that renders no Markdown.

use serde_json::{Value, json};

use super::neutralize_markup;
use crate::model::Severity;
use crate::notify::chat::{ChatMessage, Line};

const MAX_BODY_BYTES: usize = 18_000;

pub fn body(message: &ChatMessage) -> Option<String> {
    // Some flows refuse an attachment that has no `contentUrl`.
    let attachment = json!({
        "contentType": "application/vnd.microsoft.card.adaptive",
        "contentUrl": null,
        "content": card(message),
    });
    let mut body = json!({"type": "message", "attachments": [attachment]});
    if !message.is_single_line() {
        body["summary"] = json!(neutralize_markup(&message.headline()));
    }

    let body = body.to_string();
    if body.len() <= MAX_BODY_BYTES { Some(body) } else { None }
}

fn card(message: &ChatMessage) -> Value {
    let title = json!({"type": "TextBlock", "text": message.title, "weight": "Bolder", "size": "Medium", "wrap": true});
    let mut elements = vec![title];
    elements.extend(message.lines.iter().map(line_element));
    if let Some(footer) = &message.footer {
        elements.push(json!({"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": footer}]}));
    }
    json!({"type": "AdaptiveCard", "version": "1.4", "msteams": {"width": "Full"}, "body": elements})
}

fn line_element(line: &Line) -> Value {
    let color = match line.severity {
        Severity::Critical => "Attention",
        Severity::Warning => "Warning",
        Severity::Info => "Default",
    };
    let mut runs = vec![
        json!({"type": "TextRun", "text": format!("{}: ", line.label()), "weight": "Bolder", "color": color}),
        json!({"type": "TextRun", "text": format!("{} ", line.text)}),
    ];
    if let Some(url) = &line.link {
        runs.push(json!({
            "type": "TextRun",
            "text": "Open in Atlas",
            "color": "Accent",
            "selectAction": {"type": "Action.OpenUrl", "url": url},
        }));
    }
    json!({"type": "RichTextBlock", "inlines": runs})
}
