//! Packs a batch of events into a few chat messages, with one line for each action, in the order that `order` gives.
//! Events that get no line are counted in the footer of the last message.

use std::cmp::Reverse;

use chrono::TimeDelta;

use super::describe::describe_group;
use super::grouping::{self, Group};
use super::order::{self, OrderedGroup};
use crate::model::{Event, Severity, Time, text};

const MAX_MESSAGES: usize = 4;
const MAX_LINES_PER_MESSAGE: usize = 20;
/// A batch with up to this many lines gets further messages to show them all. In a larger batch, only critical lines
/// get a further message.
const MAX_LINES_OF_SMALL_BATCH: usize = 2 * MAX_LINES_PER_MESSAGE;
const MAX_LINE_BYTES: usize = 900;
const MAX_HEADLINE_BYTES: usize = 300;
/// A longer link is left out.
const MAX_LINK_BYTES: usize = 300;
/// The line of an event that is older than this says when the event happened.
const MAX_AGE_WITHOUT_TIME: TimeDelta = TimeDelta::minutes(10);

/// Why a batch of events is being sent.
#[derive(Clone, Copy, PartialEq)]
pub enum BatchKind {
    /// The events are sent as soon as possible.
    Immediate,
    /// The events waited for a scheduled digest, which is always a single message.
    Digest,
}

/// Turns a message into the request body of one chat service. It returns `None` if the body would exceed the service's
/// limits, but it must accept any message that has a single line.
pub type Renderer = fn(&ChatMessage) -> Option<String>;

/// The content of a message, independent of any chat service.
pub struct ChatMessage<'a> {
    pub title: String,
    /// These are the only part that holds untrusted text.
    pub lines: &'a [Line],
    pub footer: Option<String>,
}

impl ChatMessage<'_> {
    /// Returns the first of the most severe lines.
    pub fn main_line(&self) -> Option<&Line> {
        self.lines.iter().min_by_key(|line| Reverse(line.severity))
    }

    /// Returns the most severe line, for a notification that has room for only one.
    pub fn headline(&self) -> String {
        let Some(line) = self.main_line() else { return self.title.clone() };
        let suffix = if self.is_single_line() { "" } else { " (and more)" };
        format!("{}: {}{suffix}", line.label(), text::clip(&line.text, MAX_HEADLINE_BYTES))
    }

    pub fn is_single_line(&self) -> bool {
        self.lines.len() == 1 && self.footer.is_none()
    }
}

pub struct Line {
    pub severity: Severity,
    /// This holds untrusted text, such as names from Atlas, which a renderer must escape.
    pub text: String,
    pub link: Option<String>,
    /// The events of the batch that the line describes.
    event_indexes: Group,
    /// These two are explained at `OrderedGroup`.
    priority: Severity,
    selection_index: usize,
}

impl Line {
    fn new(batch: &[&Event], ordered_group: OrderedGroup, now: Time) -> Self {
        let OrderedGroup { group: event_indexes, priority, selection_index, .. } = ordered_group;
        let events: Vec<&Event> = event_indexes.iter().map(|index| batch[*index]).collect();
        let first_event = events[0];

        let mut description = describe_group(&events);
        if now - first_event.timestamp > MAX_AGE_WITHOUT_TIME {
            description += &format!(" (as of {})", text::time(first_event.timestamp));
        }

        Self {
            severity: first_event.severity,
            text: text::clip(&text::one_line(&description), MAX_LINE_BYTES),
            link: first_event.link.clone().filter(|link| link.len() <= MAX_LINK_BYTES),
            event_indexes,
            priority,
            selection_index,
        }
    }

    /// Returns the severity in words as well as in colour.
    pub fn label(&self) -> &'static str {
        match self.severity {
            Severity::Critical => "🔴 Critical",
            Severity::Warning => "🟠 Warning",
            Severity::Info => "🔵 Info",
        }
    }
}

pub struct RenderedMessage {
    pub body: String,
    /// The events of the batch that the message describes or counts, in ascending order.
    pub event_indexes: Vec<usize>,
}

/// Renders a batch as at most `MAX_MESSAGES` messages, which together cover each event once.
pub fn render_messages(events: &[&Event], now: Time, kind: BatchKind, render: Renderer) -> Vec<RenderedMessage> {
    let groups = order::arrange(events, &grouping::for_chat(events));
    let mut lines: Vec<Line> = groups.into_iter().map(|group| Line::new(events, group, now)).collect();

    // Which lines are left out depends on how many fit, and how many fit depends on their lengths. So the selection
    // shrinks until all of it fits.
    let mut selected_count = lines.len();
    loop {
        lines.sort_by_key(|line| line.selection_index >= selected_count);
        let mut packer = MessagePacker {
            events,
            kind,
            render,
            line_count: lines.len(),
            remaining_lines: &lines,
            remaining_selected: selected_count,
        };
        let mut messages = Vec::new();
        while let Some(message) = packer.next_message(messages.len()) {
            messages.push(message);
        }

        if packer.remaining_selected == 0 {
            return messages;
        }
        selected_count -= packer.remaining_selected;
    }
}

/// Distributes the lines of a batch over messages.
struct MessagePacker<'a> {
    events: &'a [&'a Event],
    kind: BatchKind,
    render: Renderer,
    /// The number of lines in the whole batch.
    line_count: usize,
    /// The lines that no message has shown or counted yet.
    remaining_lines: &'a [Line],
    /// How many of the lines that are selected to be shown have not been. They come first in `remaining_lines`.
    remaining_selected: usize,
}

impl MessagePacker<'_> {
    /// Renders as many of the remaining lines as the service accepts in one message. Returns `None` if there are no
    /// lines left, or if not even one fits.
    fn next_message(&mut self, message_index: usize) -> Option<RenderedMessage> {
        let max_shown = self.remaining_lines.len().min(self.remaining_selected).min(MAX_LINES_PER_MESSAGE);
        for shown_count in (1..=max_shown).rev() {
            let (shown_lines, later_lines) = self.remaining_lines.split_at(shown_count);
            let later_selected = &later_lines[..self.remaining_selected - shown_count];
            let counted_lines =
                if self.gets_another_message(later_selected, message_index) { &[] } else { later_lines };

            let message = ChatMessage {
                title: self.title(message_index),
                lines: shown_lines,
                footer: self.footer(counted_lines),
            };
            if let Some(body) = (self.render)(&message) {
                self.remaining_selected -= shown_count;
                let event_indexes = self.take_lines(shown_count + counted_lines.len());
                return Some(RenderedMessage { body, event_indexes });
            }
        }
        None
    }

    /// Whether the selected lines after a message go into a further message, rather than being counted in its footer.
    fn gets_another_message(&self, later_lines: &[Line], message_index: usize) -> bool {
        let is_last_message = self.kind == BatchKind::Digest || message_index + 1 >= MAX_MESSAGES;
        let is_small_batch = self.line_count <= MAX_LINES_OF_SMALL_BATCH;
        let is_worth_showing = later_lines.iter().any(|line| is_small_batch || line.priority == Severity::Critical);
        is_worth_showing && !is_last_message
    }

    /// Removes the next `count` lines, and returns the indexes of their events in ascending order.
    fn take_lines(&mut self, count: usize) -> Vec<usize> {
        let (taken_lines, remaining_lines) = self.remaining_lines.split_at(count);
        self.remaining_lines = remaining_lines;

        let mut event_indexes: Vec<usize> = taken_lines.iter().flat_map(|line| &line.event_indexes).copied().collect();
        event_indexes.sort_unstable();
        event_indexes
    }

    fn title(&self, message_index: usize) -> String {
        if self.kind == BatchKind::Digest {
            return format!("Atlas audit digest: {}", count_events(self.events));
        }
        if let [event] = self.events {
            let type_in_words = event.kind().to_string().replace(['.', '_'], " ");
            return format!("Atlas audit: {type_in_words} ({})", event.severity);
        }
        if message_index > 0 {
            return "Atlas audit, continued".to_owned();
        }
        format!("Atlas audit: {}", count_events(self.events))
    }

    /// Says how many events are behind the lines that are not shown, and how to list them. Returns `None` if there are
    /// no such lines.
    fn footer(&self, counted_lines: &[Line]) -> Option<String> {
        let event_indexes = counted_lines.iter().flat_map(|line| &line.event_indexes);
        let events: Vec<&Event> = event_indexes.map(|index| self.events[*index]).collect();
        let earliest = events.iter().map(|event| event.timestamp).min()?;
        Some(format!(
            "… and {} more ({}). List them with: atlas-audit events --since {}",
            events.len(),
            count_by_severity(&events),
            text::time(earliest)
        ))
    }
}

/// Returns a text such as "3 events (1 critical, 2 info)".
fn count_events(events: &[&Event]) -> String {
    format!("{} ({})", text::count(events.len(), "event"), count_by_severity(events))
}

/// Returns a text such as "1 critical, 2 info".
fn count_by_severity(events: &[&Event]) -> String {
    let mut counts = Vec::new();
    for severity in [Severity::Critical, Severity::Warning, Severity::Info] {
        let count = events.iter().filter(|event| event.severity == severity).count();
        if count > 0 {
            counts.push(format!("{count} {severity}"));
        }
    }
    counts.join(", ")
}
