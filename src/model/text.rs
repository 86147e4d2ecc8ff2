//! Small helpers for sentences.

use chrono::{SecondsFormat, TimeDelta};

use super::Time;

/// Replaces what could break a line, drive a terminal or reverse the reading order.
pub fn one_line(text: &str) -> String {
    // Plain text is nearly all there is, and a large report has much of it.
    if text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return text.to_owned();
    }
    let unsafe_char = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.replace(unsafe_char, " ")
}

/// At most `bytes` bytes, ending in an ellipsis when cut.
pub fn clip(text: &str, bytes: usize) -> String {
    if text.len() <= bytes {
        return text.to_owned();
    }
    format!("{}…", &text[..text.floor_char_boundary(bytes.saturating_sub('…'.len_utf8()))])
}

/// "1 project", "2 projects".
pub fn count(n: usize, noun: &str) -> String {
    match (n, noun) {
        (1, _) => format!("1 {noun}"),
        (_, "person") => format!("{n} people"),
        _ => format!("{n} {noun}s"),
    }
}

/// "a, b and c", or "a, b and 7 more" beyond `most` items.
pub fn list(items: impl IntoIterator<Item = impl Into<String>>, most: usize) -> String {
    let mut items: Vec<String> = items.into_iter().map(Into::into).collect();
    if items.len() > most {
        let rest = items.split_off(most);
        items.push(format!("{} more", rest.len()));
    }
    match items.split_last() {
        Some((last, head)) if !head.is_empty() => format!("{} and {last}", head.join(", ")),
        _ => items.concat(),
    }
}

/// A length of time, rounded to one unit.
pub fn span(delta: TimeDelta) -> String {
    let seconds = usize::try_from(delta.num_seconds()).unwrap_or(0);
    let (size, unit) = match seconds {
        172_000.. => (86_400, "day"),
        5_400.. => (3_600, "hour"),
        90.. => (60, "minute"),
        _ => (1, "second"),
    };
    count((seconds + size / 2) / size, unit)
}

/// The end of an error message, if one of `known` is close to what was given.
pub fn did_you_mean<'a>(given: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let given = clip(&given.to_lowercase(), 100);
    let scored = known.into_iter().map(|name| (strsim::jaro_winkler(&given, &name.to_lowercase()), name));
    let best = scored.filter(|(score, _)| *score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0));
    best.map(|(_, name)| format!("; did you mean {name}?")).unwrap_or_default()
}

/// RFC 3339 in UTC, to the second.
pub fn time(at: Time) -> String {
    at.to_rfc3339_opts(SecondsFormat::Secs, true)
}

/// "name (description)".
pub fn described(name: &str, description: Option<&str>) -> String {
    description.map_or_else(|| name.to_owned(), |description| format!("{name} ({})", clip(description, 80)))
}

pub fn eq_ignore_case(a: &str, b: &str) -> bool {
    a.chars().flat_map(char::to_lowercase).eq(b.chars().flat_map(char::to_lowercase))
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
