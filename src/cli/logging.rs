//! Writes logs to stderr: as plain lines, as lines with journald's priority prefixes, or as JSON.

use std::fmt;
use std::io::{self, IsTerminal, Write};

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use crate::config::{Config, Environment};
use crate::model::{self, text};

const OWN_TARGET: &str = "atlas_audit";

pub fn start(config: &Config, environment: &Environment) {
    // Other crates are never logged, whatever `RUST_LOG` says: the HTTP libraries log URLs, and those are secrets.
    let level = requested_level(environment).unwrap_or(Level::INFO);
    let registry = tracing_subscriber::registry().with(Targets::new().with_target(OWN_TARGET, level));

    let layer = tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false);
    if config.json_logs {
        registry.with(layer.json().flatten_event(true).with_target(false)).init();
    } else {
        registry.with(layer.event_format(LineFormat { is_journal: is_journal() })).init();
    }
}

/// Returns the most verbose level that `RUST_LOG` enables for this crate.
fn requested_level(environment: &Environment) -> Option<Level> {
    let targets: Targets = environment.get("RUST_LOG")?.parse().ok()?;
    let levels = [Level::DEBUG, Level::INFO, Level::WARN, Level::ERROR];
    levels.into_iter().find(|level| targets.would_enable(OWN_TARGET, level))
}

/// Whether stderr goes to journald. The variable is not enough to tell, because a terminal inside a systemd session
/// inherits it too.
fn is_journal() -> bool {
    std::env::var_os("JOURNAL_STREAM").is_some() && !io::stderr().is_terminal()
}

/// Prints the error that ends the process. It has the format of the logs, unless logging has not started or stderr is
/// a terminal.
pub fn fatal(message: &str) {
    if tracing::dispatcher::has_been_set() && !io::stderr().is_terminal() {
        tracing::error!("{message}");
        return;
    }
    let prefix = if is_journal() { "<3>" } else { "error: " };
    let _ = writeln!(io::stderr(), "{prefix}{message}");
}

/// Formats each log event as one line of text.
struct LineFormat {
    /// journald adds the time itself, and takes the level from a prefix such as `<4>`.
    is_journal: bool,
}

impl<S, N> FormatEvent<S, N> for LineFormat
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(&self, context: &FmtContext<'_, S, N>, mut out: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let mut fields = String::new();
        context.format_fields(Writer::new(&mut fields), event)?;
        let message = text::one_line(&fields);
        let level = *event.metadata().level();

        if self.is_journal {
            writeln!(out, "<{}>{message}", syslog_priority(level))
        } else {
            writeln!(out, "{} {level:<5} {message}", text::time(model::now()))
        }
    }
}

fn syslog_priority(level: Level) -> u8 {
    match level {
        Level::ERROR => 3,
        Level::WARN => 4,
        Level::INFO => 6,
        _ => 7,
    }
}
