//! Prints results to stdout and remarks to stderr. Unlike `println!`, nothing here panics if the pipe is closed.

use crate::query;
use std::env;
use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Write};

use futures_util::{StreamExt, TryStreamExt, stream};

use super::ExitStatus;
use crate::model::text;
use crate::output::{Format, Row, Writer};
use crate::query::Batches;
use crate::query::caveats::{Caveat, is_in_doubt};

const BUFFER_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, clap::Args)]
pub struct Output {
    /// How to print the rows; json is one array, and jsonl one object a line
    #[arg(long, value_enum, default_value_t, ignore_case = true, display_order = 99)]
    pub format: Format,
}

/// When buffered rows are written to stdout.
#[derive(Clone, Copy, PartialEq)]
enum Flush {
    AtEnd,
    AfterEachBatch,
}

impl Output {
    /// Prints the rows, and returns how many there were.
    pub async fn rows<R: Row + Send + 'static>(self, rows: Vec<R>) -> anyhow::Result<usize> {
        self.stream(stream::iter([Ok(rows)]).boxed()).await
    }

    /// Prints rows that arrive in batches, and returns how many there were.
    pub async fn stream<R: Row>(self, batches: Batches<R>) -> anyhow::Result<usize> {
        self.write_batches(batches, Flush::AtEnd).await
    }

    /// Like `stream`, but each batch is shown as soon as it has arrived.
    pub async fn stream_live<R: Row>(self, batches: Batches<R>) -> anyhow::Result<usize> {
        self.write_batches(batches, Flush::AfterEachBatch).await
    }

    async fn write_batches<R: Row>(self, mut batches: Batches<R>, flush: Flush) -> anyhow::Result<usize> {
        let stdout = BufWriter::with_capacity(BUFFER_BYTES, io::stdout());
        let mut writer = Writer::new(self.format, stdout, has_color())?;
        writer.width = width();

        while let Some(batch) = batches.try_next().await? {
            writer.write(&batch)?;
            if flush == Flush::AfterEachBatch {
                writer.finish()?;
            }
        }
        writer.finish()?;
        Ok(writer.count)
    }

    /// A table without rows prints nothing, so this prints a message that says what that means.
    pub fn explain_if_empty(self, row_count: usize, message: &str) {
        if row_count == 0 && self.format == Format::Table {
            remark(message);
        }
    }

    /// Prints what follows the rows of an answer: `empty_message` if there were none, and the caveats.
    ///
    /// An answer that is empty and in doubt is a failure, because "nobody" would then be a guess.
    pub fn conclude(self, row_count: usize, answer_caveats: &[Caveat], empty_message: &str) -> ExitStatus {
        let is_unknown = row_count == 0 && is_in_doubt(answer_caveats);
        self.explain_if_empty(row_count, query::caveats::empty_message(answer_caveats, empty_message));
        caveats(answer_caveats);
        ExitStatus::success_if(!is_unknown)
    }
}

/// Returns the width in `COLUMNS`, or else that of the terminal.
pub fn width() -> Option<usize> {
    let from_variable = env::var("COLUMNS").ok().and_then(|text| text.parse::<u16>().ok());
    let width = from_variable.or_else(|| comfy_table::Table::new().width())?;
    if width > 0 { Some(usize::from(width)) } else { None }
}

pub fn has_color() -> bool {
    let is_dumb_terminal = env::var_os("TERM").is_some_and(|term| term == "dumb");
    let is_disabled = env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    io::stdout().is_terminal() && !is_dumb_terminal && !is_disabled
}

/// Prints a line to stdout.
pub fn line(text: impl Display) -> anyhow::Result<()> {
    writeln!(io::stdout(), "{text}")?;
    Ok(())
}

/// Prints a message to stderr as a single line, and ignores a failure to do so.
pub fn remark(message: &str) {
    let _ = writeln!(io::stderr(), "{}", text::one_line(message));
}

pub fn note(message: impl Display) {
    remark(&format!("note: {message}"));
}

pub fn warning(message: impl Display) {
    remark(&format!("warning: {message}"));
}

pub fn caveats(caveats: &[Caveat]) {
    for caveat in caveats {
        if caveat.is_doubt() {
            warning(&caveat.text);
        } else {
            note(&caveat.text);
        }
    }
}
