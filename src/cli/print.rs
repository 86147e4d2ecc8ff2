//! Results go to stdout and remarks to stderr. Neither panics when its reader has gone.

use std::io::{self, BufWriter, IsTerminal, Write};

use futures_util::{StreamExt, TryStreamExt, stream};

use crate::model::text;
use crate::output::{Format, Row, Writer};
use crate::query::Batches;
use crate::query::caveats::{self, Caveat};

#[derive(Clone, Copy, clap::Args)]
pub struct Output {
    /// How to print the rows; json is one array, and jsonl one object a line
    #[arg(long, value_enum, default_value_t, ignore_case = true, display_order = 99)]
    pub format: Format,
}

impl Output {
    /// Returns the number of rows.
    pub async fn stream<R: Row>(self, batches: Batches<R>) -> anyhow::Result<usize> {
        self.print(batches, false).await
    }

    /// If it `is_live`, each batch goes out as soon as it has come.
    pub async fn print<R: Row>(self, mut batches: Batches<R>, is_live: bool) -> anyhow::Result<usize> {
        let mut writer = Writer::new(self.format, BufWriter::with_capacity(64 << 10, io::stdout()), has_color())?;
        writer.width = width();
        while let Some(batch) = batches.try_next().await? {
            writer.write(&batch)?;
            is_live.then(|| writer.finish()).transpose()?;
        }
        writer.finish()?;
        Ok(writer.count)
    }

    pub async fn rows<R: Row + Send + 'static>(self, rows: Vec<R>) -> anyhow::Result<usize> {
        self.stream(stream::iter([Ok(rows)]).boxed()).await
    }

    /// An empty table prints nothing, so this says what that means.
    pub fn if_none(self, count: usize, meaning: &str) {
        if count == 0 && self.format == Format::Table {
            remark(meaning);
        }
    }

    /// Says what limits an answer. One that is empty and in doubt is a failure, since "nobody" would be a guess.
    pub fn conclude(self, count: usize, caveats: &[Caveat], meaning: &str) -> super::Done {
        let in_doubt = count == 0 && caveats::is_in_doubt(caveats);
        self.if_none(
            count,
            if in_doubt { "Nothing is known, which is not the same as nothing being there." } else { meaning },
        );
        self::caveats(caveats);
        super::Done::well_if(!in_doubt)
    }
}

pub fn caveats(caveats: &[Caveat]) {
    for caveat in caveats {
        remark(&format!("{}: {}", if caveat.is_doubt { "warning" } else { "note" }, caveat.text));
    }
}

/// Of the terminal, or as `COLUMNS` gives it.
pub fn width() -> Option<usize> {
    let given = std::env::var("COLUMNS").ok().and_then(|text| text.parse::<u16>().ok());
    given.or_else(|| comfy_table::Table::new().width()).filter(|width| *width > 0).map(usize::from)
}

pub fn has_color() -> bool {
    let dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
    io::stdout().is_terminal() && !dumb && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

pub fn line(text: impl std::fmt::Display) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

pub fn remark(text: &str) {
    let _ = writeln!(io::stderr(), "{}", text::one_line(text));
}
