//! What a receiver means by its reply.

use crate::config::Format;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Meaning {
    Delivered,
    Unavailable,
    /// Nothing gets through until someone corrects the destination.
    UrlRefused,
    AlertRefused,
}

/// In lower case. PagerDuty, Google Chat, Teams, Splunk and Slack say these with a 400.
const ABOUT_THE_DESTINATION: [&str; 13] = [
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
const SLACK_ABOUT_THE_MESSAGE: [&str; 6] =
    ["invalid_blocks", "invalid_payload", "invalid_json", "msg_too_long", "msg_blocks_too_long", "no_text"];
const SLACK_PASSING: [&str; 6] =
    ["ratelimited", "rate_limited", "internal_error", "fatal_error", "service_unavailable", "request_timeout"];

pub fn meaning(format: Format, status: u16, reply: &str) -> Meaning {
    let reply = reply.to_lowercase();
    let says = |signs: &[&str]| signs.iter().any(|sign| reply.contains(sign));
    // Only the start of a reply is read, so it may not parse.
    let is_not_ok = || reply.replace(char::is_whitespace, "").contains("\"ok\":false");
    match status {
        200..300 if matches!(format, Format::Slack | Format::Template) && is_not_ok() => match () {
            () if says(&SLACK_PASSING) => Meaning::Unavailable,
            () if says(&SLACK_ABOUT_THE_MESSAGE) => Meaning::AlertRefused,
            () => Meaning::UrlRefused,
        },
        // The retired connectors answer 200 with the error in the body.
        200..300 if format == Format::Teams && says(&["delivery failed", "returned http error"]) => {
            Meaning::Unavailable
        }
        200..300 => Meaning::Delivered,
        300..=399 | 401..=405 | 407 | 410 => Meaning::UrlRefused,
        408 | 423 | 425 | 429 | 500.. | ..200 => Meaning::Unavailable,
        _ if says(&ABOUT_THE_DESTINATION) => Meaning::UrlRefused,
        _ => Meaning::AlertRefused,
    }
}
