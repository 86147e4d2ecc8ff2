//! Logs on stderr: plain lines, journald's priority prefixes, or JSON.

use std::fmt;
use std::io::{IsTerminal, Write};

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use crate::config::Environment;
use crate::model::{self, text};

pub fn start(json: bool, environment: &Environment) {
    let asked = environment.get("RUST_LOG").and_then(|spec| spec.parse::<Targets>().ok());
    let levels = [Level::DEBUG, Level::INFO, Level::WARN, Level::ERROR];
    let level = asked.and_then(|asked| levels.into_iter().find(|level| asked.would_enable("atlas_audit", level)));
    // Only our own lines, at any level: the HTTP libraries log URLs, and those are secrets.
    let logs =
        tracing_subscriber::registry().with(Targets::new().with_target("atlas_audit", level.unwrap_or(Level::INFO)));
    let layer = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).log_internal_errors(false);
    match json {
        true => logs.with(layer.json().flatten_event(true).with_target(false)).init(),
        false => logs.with(layer.event_format(Line { journal: is_journal() })).init(),
    }
}

/// A terminal inside a systemd session inherits the variable too.
fn is_journal() -> bool {
    std::env::var_os("JOURNAL_STREAM").is_some() && !std::io::stderr().is_terminal()
}

/// The error that ends the process, in the form that the logs have.
pub fn fatal(message: &str) {
    if tracing::dispatcher::has_been_set() && !std::io::stderr().is_terminal() {
        tracing::error!("{message}");
    } else {
        let _ = writeln!(std::io::stderr(), "{}{message}", if is_journal() { "<3>" } else { "error: " });
    }
}

struct Line {
    journal: bool,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N> for Line {
    fn format_event(&self, context: &FmtContext<'_, S, N>, mut out: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let mut message = String::new();
        context.format_fields(Writer::new(&mut message), event)?;
        let (level, message) = (*event.metadata().level(), text::one_line(&message));
        let priority = match level {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        if self.journal {
            writeln!(out, "<{priority}>{message}")
        } else {
            writeln!(out, "{} {level:<5} {message}", text::time(model::now()))
        }
    }
}
