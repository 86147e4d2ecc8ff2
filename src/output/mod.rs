//! Rows as a terminal table, CSV or one JSON array, written a batch at a time.

mod rows;
pub mod scan;

use std::io::{self, Write};
use std::marker::PhantomData;

use comfy_table::{Attribute, Cell, Color, ColumnConstraint, ContentArrangement, Table, Width};
use serde::Serialize;

use crate::model::text;

/// Excel reads a CSV as UTF-8 only if it starts with this.
pub const BOM: &[u8] = "\u{feff}".as_bytes();
/// A table is laid out this many rows at a time, so that a long one need not fit in memory.
const TABLE_ROWS: usize = 2000;
/// Between two columns.
const GAP: u16 = 2;
const MAX_WHOLE_WORD: u16 = 32;
/// What a longer word, which is broken anyway, asks of its column.
const ROOM_FOR_A_BROKEN_WORD: u16 = 12;
/// If not even words of this length fit, the columns get no least width.
const MIN_WHOLE_WORD: u16 = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Json,
    Jsonl,
    Csv,
}

pub trait Row: Serialize {
    /// The CSV's columns.
    const COLUMNS: &[&str];
    /// Those of them that a table shows, and under which heading.
    const SHOWN: &[(&str, &str)];

    fn cells(&self) -> Vec<String>;
}

pub struct Writer<R, W> {
    format: Format,
    pub out: W,
    pub count: usize,
    /// That a table has to fit in.
    pub width: Option<usize>,
    color: bool,
    held: Vec<Vec<String>>,
    row: PhantomData<fn(R)>,
}

impl<R: Row, W: Write> Writer<R, W> {
    pub fn new(format: Format, mut out: W, color: bool) -> io::Result<Self> {
        match format {
            Format::Json => out.write_all(b"[")?,
            Format::Csv => write_csv(&mut out, [R::COLUMNS])?,
            Format::Table | Format::Jsonl => {}
        }
        Ok(Self { format, out, count: 0, width: None, color, held: Vec::new(), row: PhantomData })
    }

    pub fn write(&mut self, rows: &[R]) -> io::Result<()> {
        match self.format {
            Format::Csv => write_csv(&mut self.out, rows.iter().map(Row::cells))?,
            Format::Table => self.held.extend(rows.iter().map(Row::cells)),
            // A line is written in one piece, so that a buffer is never flushed in the middle of it.
            Format::Jsonl => {
                rows.iter().try_for_each(|row| self.out.write_all((serde_json::to_string(row)? + "\n").as_bytes()))?
            }
            Format::Json => {
                for (index, row) in rows.iter().enumerate() {
                    self.out.write_all(if self.count + index == 0 { b"\n" } else { b",\n" })?;
                    serde_json::to_writer(&mut self.out, row)?;
                }
            }
        }
        self.count += rows.len();
        if self.held.len() >= TABLE_ROWS { self.write_table() } else { Ok(()) }
    }

    pub fn finish(&mut self) -> io::Result<()> {
        match self.format {
            Format::Json => self.out.write_all(if self.count == 0 { b"]\n" } else { b"\n]\n" })?,
            Format::Table if !self.held.is_empty() => self.write_table()?,
            _ => {}
        }
        self.out.flush()
    }

    fn write_table(&mut self) -> io::Result<()> {
        let shown: Vec<usize> =
            R::SHOWN.iter().filter_map(|(name, _)| R::COLUMNS.iter().position(|column| column == name)).collect();
        let mut table = Table::new();
        table.load_style(comfy_table::presets::NOTHING).set_content_arrangement(ContentArrangement::Dynamic);
        if let Some(width) = self.width {
            table.set_width(u16::try_from(width).unwrap_or(u16::MAX));
        }
        let heading = |(_, heading): &(&str, &str)| {
            Cell::new(heading).add_attributes(Vec::from_iter(self.color.then_some(Attribute::Bold)))
        };
        table.set_header(R::SHOWN.iter().map(heading));
        let mut longest_words = Vec::from_iter(R::SHOWN.iter().map(|(_, heading)| longest_word(heading)));
        for row in std::mem::take(&mut self.held) {
            let cells = shown.iter().filter_map(|index| row.get(*index));
            if self.width.is_some() {
                for (longest, text) in longest_words.iter_mut().zip(cells.clone()) {
                    *longest = longest_word(text).max(*longest);
                }
            }
            table.add_row(cells.map(|text| cell(text, self.color)));
        }
        let least_widths = self.width.and_then(|width| least_widths(&longest_words, width)).unwrap_or_default();
        for (index, column) in table.column_iter_mut().enumerate() {
            let padding = if index == 0 { 0 } else { GAP };
            column.set_padding((padding, 0));
            if let Some(least) = least_widths.get(index) {
                column.set_constraint(ColumnConstraint::LowerBoundary(Width::Fixed(least + padding)));
            }
        }
        writeln!(self.out, "{}", table.trim_fmt())
    }
}

fn longest_word(text: &str) -> u16 {
    let width = |word: &str| u16::try_from(textwrap::core::display_width(word)).ok().filter(|it| *it <= MAX_WHOLE_WORD);
    text.split(' ').map(|word| width(word).unwrap_or(ROOM_FOR_A_BROKEN_WORD)).max().unwrap_or(0)
}

/// What each column needs so that times, addresses and ids stay whole. If they cannot all, the longest are broken.
fn least_widths(longest_words: &[u16], width: usize) -> Option<Vec<u16>> {
    let up_to = |most: u16| Vec::from_iter(longest_words.iter().map(|word| most.min(*word)));
    let fits =
        |widths: &Vec<u16>| widths.iter().map(|it| usize::from(it + GAP)).sum::<usize>() <= width + usize::from(GAP);
    (MIN_WHOLE_WORD..=MAX_WHOLE_WORD).rev().map(up_to).find(fits)
}

fn cell(text: &str, color: bool) -> Cell {
    let cell = Cell::new(text::one_line(text));
    match text {
        _ if !color => cell,
        "critical" | "failed" | "failing" | "incomplete" | "set_aside" | "removed" | "outstanding" | "unmanaged"
        | "wider" => cell.fg(Color::Red),
        "warning" | "pending" | "stale" | "violated" | "undecided" | "missing" | "gained" => cell.fg(Color::Yellow),
        "ok" | "added" | "delivered" | "done" => cell.fg(Color::Green),
        _ => cell,
    }
}

/// A cell that a spreadsheet would run as a formula gets an apostrophe in front.
pub fn write_csv(
    out: impl Write,
    rows: impl IntoIterator<Item = impl IntoIterator<Item = impl AsRef<str>>>,
) -> io::Result<()> {
    let mut csv = csv::Writer::from_writer(out);
    let safe = |cell: &str| {
        let cell = text::one_line(cell);
        if cell.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{cell}") } else { cell }
    };
    for row in rows {
        csv.write_record(row.into_iter().map(|cell| safe(cell.as_ref()))).map_err(|error| match error.into_kind() {
            // Kept as it is, so that a closed pipe is recognised.
            csv::ErrorKind::Io(error) => error,
            other => io::Error::other(format!("{other:?}")),
        })?;
    }
    csv.flush()
}
