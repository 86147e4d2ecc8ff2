//! Microsoft Teams Workflows. Outside text goes only into a `TextRun`, the one element that renders no Markdown.

use serde_json::{Value, json};

use crate::model::Severity;
use crate::notify::gather::{Line, Note};

const MAX_BYTES: usize = 18_000;

pub fn body(note: &Note) -> Option<String> {
    let mut elements =
        vec![json!({"type": "TextBlock", "text": note.title, "weight": "Bolder", "size": "Medium", "wrap": true})];
    elements.extend(note.lines.iter().map(line));
    elements.extend(
        note.footer
            .as_ref()
            .map(|footer| json!({"type": "RichTextBlock", "inlines": [{"type": "TextRun", "text": footer}]})),
    );
    let card = json!({"type": "AdaptiveCard", "version": "1.4", "msteams": {"width": "Full"}, "body": elements});
    // Some flows refuse an attachment that has no `contentUrl`.
    let attachment =
        json!({"contentType": "application/vnd.microsoft.card.adaptive", "contentUrl": null, "content": card});
    let mut body = json!({"type": "message", "attachments": [attachment]});
    if !note.is_single() {
        body["summary"] = json!(super::without_angles(&note.headline()));
    }
    Some(body.to_string()).filter(|body| body.len() <= MAX_BYTES)
}

fn line(line: &Line) -> Value {
    let color = match line.severity {
        Severity::Critical => "Attention",
        Severity::Warning => "Warning",
        Severity::Info => "Default",
    };
    let mut runs = vec![
        json!({"type": "TextRun", "text": format!("{}: ", line.label()), "weight": "Bolder", "color": color}),
        json!({"type": "TextRun", "text": format!("{} ", line.text)}),
    ];
    runs.extend(line.link.as_ref().map(|url| {
        json!({"type": "TextRun", "text": "Open in Atlas", "color": "Accent", "selectAction": {"type": "Action.OpenUrl", "url": url}})
    }));
    json!({"type": "RichTextBlock", "inlines": runs})
}
