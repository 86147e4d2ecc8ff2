//! Writes rows as a terminal table, CSV or JSON, a batch at a time.

mod rows;
pub mod scan;
mod table;

use std::io::{self, Write};
use std::marker::PhantomData;

use serde::Serialize;

use crate::model::text;

/// Excel reads a CSV as UTF-8 only if it starts with this byte order mark.
pub const BOM: &[u8] = "\u{feff}".as_bytes();

/// A table is laid out once this many rows are waiting, so that a long one need not fit in memory.
const TABLE_CHUNK_ROWS: usize = 2000;

#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Json,
    Jsonl,
    Csv,
}

/// A value that can be written in every [`Format`]. The JSON formats use its `Serialize` implementation.
pub trait Row: Serialize {
    /// The names of the CSV's columns.
    const COLUMNS: &[&str];
    /// The columns that a table shows, each as its name in `COLUMNS` and its heading.
    const SHOWN: &[(&str, &str)];

    /// Returns one cell for each of `COLUMNS`, in the same order.
    fn cells(&self) -> Vec<String>;
}

pub struct Writer<R, W> {
    format: Format,
    pub out: W,
    /// The number of rows that `write` has been given.
    pub count: usize,
    /// The width that a table has to fit in, if there is a limit.
    pub width: Option<usize>,
    has_color: bool,
    /// The cells of the table rows that have not been laid out yet.
    pending_rows: Vec<Vec<String>>,
    row_type: PhantomData<fn(R)>,
}

impl<R: Row, W: Write> Writer<R, W> {
    /// Writes what precedes the first row: the CSV's header, or the JSON array's opening bracket.
    pub fn new(format: Format, mut out: W, has_color: bool) -> io::Result<Self> {
        match format {
            Format::Json => out.write_all(b"[")?,
            Format::Csv => write_csv(&mut out, [R::COLUMNS])?,
            Format::Table | Format::Jsonl => {}
        }
        Ok(Self { format, out, count: 0, width: None, has_color, pending_rows: Vec::new(), row_type: PhantomData })
    }

    pub fn write(&mut self, rows: &[R]) -> io::Result<()> {
        match self.format {
            Format::Csv => write_csv(&mut self.out, rows.iter().map(Row::cells))?,
            Format::Table => self.pending_rows.extend(rows.iter().map(Row::cells)),
            Format::Jsonl => self.write_json_lines(rows)?,
            Format::Json => self.write_array_elements(rows)?,
        }
        self.count += rows.len();

        if self.pending_rows.len() >= TABLE_CHUNK_ROWS {
            self.write_pending_rows()?;
        }
        Ok(())
    }

    /// Closes the JSON array or writes the rest of the table, and flushes.
    pub fn finish(&mut self) -> io::Result<()> {
        match self.format {
            Format::Json if self.count == 0 => self.out.write_all(b"]\n")?,
            Format::Json => self.out.write_all(b"\n]\n")?,
            Format::Table => self.write_pending_rows()?,
            Format::Jsonl | Format::Csv => {}
        }
        self.out.flush()
    }

    fn write_json_lines(&mut self, rows: &[R]) -> io::Result<()> {
        for row in rows {
            // A line is written in one piece, so that a buffer is never flushed in the middle of it.
            let mut line = serde_json::to_string(row)?;
            line.push('\n');
            self.out.write_all(line.as_bytes())?;
        }
        Ok(())
    }

    fn write_array_elements(&mut self, rows: &[R]) -> io::Result<()> {
        for (index, row) in rows.iter().enumerate() {
            let is_first = self.count + index == 0;
            self.out.write_all(if is_first { b"\n" } else { b",\n" })?;
            serde_json::to_writer(&mut self.out, row)?;
        }
        Ok(())
    }

    fn write_pending_rows(&mut self) -> io::Result<()> {
        if self.pending_rows.is_empty() {
            return Ok(());
        }
        let rows = std::mem::take(&mut self.pending_rows);
        let style = table::Style { max_width: self.width, has_color: self.has_color };
        writeln!(self.out, "{}", table::render::<R>(rows, style))
    }
}

/// Writes rows as CSV records that are safe to open in a spreadsheet.
pub fn write_csv(
    out: impl Write,
    rows: impl IntoIterator<Item = impl IntoIterator<Item = impl AsRef<str>>>,
) -> io::Result<()> {
    let mut writer = csv::Writer::from_writer(out);
    for row in rows {
        let cells = row.into_iter().map(|cell| escape_formula(cell.as_ref()));
        writer.write_record(cells).map_err(into_io_error)?;
    }
    writer.flush()
}

/// Puts a cell on one line, with an apostrophe in front if a spreadsheet would run it as a formula.
fn escape_formula(cell: &str) -> String {
    let cell = text::one_line(cell);
    if cell.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{cell}") } else { cell }
}

fn into_io_error(error: csv::Error) -> io::Error {
    match error.into_kind() {
        // An I/O error keeps its kind, so that the caller can recognise a closed pipe.
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    }
}
