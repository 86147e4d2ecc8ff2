//! Helpers for writing sentences.

use chrono::{SecondsFormat, TimeDelta};

use super::Time;

/// A known name is suggested only if its Jaro-Winkler similarity to the given one is above this.
const MIN_SIMILARITY: f64 = 0.8;

/// Replaces with a space each character that could break a line, control a terminal or reverse the reading order.
pub fn one_line(text: &str) -> String {
    // Nearly all text is printable ASCII, and a large report has much of it.
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return text.to_owned();
    }
    text.replace(is_unsafe_in_a_line, " ")
}

/// The two ranges hold Unicode's line and paragraph separators, and its controls for bidirectional text.
fn is_unsafe_in_a_line(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Shortens a text to at most `max_bytes`. A text that was cut ends in an ellipsis.
pub fn clip(text: &str, max_bytes: usize) -> String {
    if text.len() <= max_bytes {
        return text.to_owned();
    }
    let end = text.floor_char_boundary(max_bytes.saturating_sub('…'.len_utf8()));
    format!("{}…", &text[..end])
}

/// Writes a number with its noun, as in "1 project" or "2 projects".
pub fn count(number: usize, noun: &str) -> String {
    match (number, noun) {
        (1, _) => format!("1 {noun}"),
        (_, "person") => format!("{number} people"),
        _ => format!("{number} {noun}s"),
    }
}

/// Joins items as "a, b and c", or as "a, b and 7 more" if there are more than `max_items`.
pub fn list(items: impl IntoIterator<Item = impl Into<String>>, max_items: usize) -> String {
    let mut items: Vec<String> = items.into_iter().map(Into::into).collect();
    if items.len() > max_items {
        let omitted = items.split_off(max_items);
        items.push(format!("{} more", omitted.len()));
    }
    match items.split_last() {
        Some((last, others)) if !others.is_empty() => format!("{} and {last}", others.join(", ")),
        _ => items.concat(),
    }
}

/// Writes a length of time, rounded to a whole number of days, hours, minutes or seconds.
pub fn span(delta: TimeDelta) -> String {
    let seconds = usize::try_from(delta.num_seconds()).unwrap_or(0);
    let (unit_seconds, unit) = match seconds {
        172_000.. => (86_400, "day"),
        5_400.. => (3_600, "hour"),
        90.. => (60, "minute"),
        _ => (1, "second"),
    };
    let rounded = (seconds + unit_seconds / 2) / unit_seconds;
    count(rounded, unit)
}

/// Returns a suggestion to append to an error message. It is empty unless one of `known` is close to `given`.
pub fn did_you_mean<'a>(given: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let given = clip(&given.to_lowercase(), 100);
    let closest = known
        .into_iter()
        .map(|name| (strsim::jaro_winkler(&given, &name.to_lowercase()), name))
        .filter(|(similarity, _)| *similarity > MIN_SIMILARITY)
        .max_by(|(left, _), (right, _)| left.total_cmp(right));
    match closest {
        Some((_, name)) => format!("; did you mean {name}?"),
        None => String::new(),
    }
}

/// Writes a time as RFC 3339 in UTC, to the second.
pub fn time(at: Time) -> String {
    at.to_rfc3339_opts(SecondsFormat::Secs, true)
}

/// Writes "name (description)", or only the name if there is no description.
pub fn described(name: &str, description: Option<&str>) -> String {
    match description {
        Some(description) => format!("{name} ({})", clip(description, 80)),
        None => name.to_owned(),
    }
}

pub fn eq_ignore_case(left: &str, right: &str) -> bool {
    left.chars().flat_map(char::to_lowercase).eq(right.chars().flat_map(char::to_lowercase))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sentences_read_well() {
        assert_eq!(list(["a"], 3), "a");
        assert_eq!(list(["a", "b", "c"], 3), "a, b and c");
        assert_eq!(list(["a", "b", "c", "d"], 2), "a, b and 2 more");
        assert_eq!(span(TimeDelta::days(7) - TimeDelta::seconds(3)), "7 days");
        assert_eq!(span(TimeDelta::hours(23)), "23 hours");
        assert_eq!(clip("ééééé", 8), "éé…");
        assert_eq!(one_line("a\n\u{1b}[2J\u{202e}b"), "a  [2J b");
    }
}
