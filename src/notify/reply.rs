//! Classifies a receiver's reply by its status and its body. The phrases in this file are in lower case, and are looked
//! for anywhere in the body.

use crate::config::Format;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReplyKind {
    Delivered,
    /// The receiver has a temporary problem.
    Unavailable,
    /// No alert gets through until someone corrects the destination.
    UrlRefused,
    /// The receiver does not accept this alert, but may accept others.
    AlertRefused,
}

/// PagerDuty, Google Chat, Teams, Splunk and Slack send these with a 400, although the fault is in the destination and
/// not in the alert.
const DESTINATION_ERRORS: [&str; 13] = [
    "invalid routing key",
    "'routing_key'",
    "api_key_invalid",
    "workflowtriggerisnotenabled",
    "triggerinputschemamismatch",
    "incorrect index",
    "data channel is missing",
    "invalid data channel",
    "ack is disabled",
    "query string authorization is not enabled",
    "invalid_token",
    "channel_not_found",
    "no_service",
];
const SLACK_MESSAGE_ERRORS: [&str; 6] =
    ["invalid_blocks", "invalid_payload", "invalid_json", "msg_too_long", "msg_blocks_too_long", "no_text"];
const SLACK_TEMPORARY_ERRORS: [&str; 6] =
    ["ratelimited", "rate_limited", "internal_error", "fatal_error", "service_unavailable", "request_timeout"];
/// The retired Teams connectors answer 200, with one of these in the body.
const TEAMS_CONNECTOR_ERRORS: [&str; 2] = ["delivery failed", "returned http error"];

pub fn classify(format: Format, status: u16, body: &str) -> ReplyKind {
    let body = body.to_lowercase();
    match status {
        200..300 => classify_success_status(format, &body),
        300..=399 | 401..=405 | 407 | 410 => ReplyKind::UrlRefused,
        408 | 423 | 425 | 429 | 500.. | ..200 => ReplyKind::Unavailable,
        _ if contains_any(&body, &DESTINATION_ERRORS) => ReplyKind::UrlRefused,
        _ => ReplyKind::AlertRefused,
    }
}

/// Looks for the errors that some receivers report in the body of a 2xx reply.
fn classify_success_status(format: Format, body: &str) -> ReplyKind {
    match format {
        // A template may be used to call Slack's Web API.
        Format::Slack | Format::Template => classify_slack_body(body),
        Format::Teams if contains_any(body, &TEAMS_CONNECTOR_ERRORS) => ReplyKind::Unavailable,
        Format::Teams
        | Format::Json
        | Format::Discord
        | Format::GoogleChat
        | Format::Pagerduty
        | Format::Alertmanager => ReplyKind::Delivered,
    }
}

fn classify_slack_body(body: &str) -> ReplyKind {
    // Only the start of a reply is read, so the body may not parse as JSON.
    let is_error = body.replace(char::is_whitespace, "").contains("\"ok\":false");
    if !is_error {
        ReplyKind::Delivered
    } else if contains_any(body, &SLACK_TEMPORARY_ERRORS) {
        ReplyKind::Unavailable
    } else if contains_any(body, &SLACK_MESSAGE_ERRORS) {
        ReplyKind::AlertRefused
    } else {
        ReplyKind::UrlRefused
    }
}

fn contains_any(body: &str, phrases: &[&str]) -> bool {
    phrases.iter().any(|phrase| body.contains(phrase))
}
