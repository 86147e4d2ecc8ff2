//! Lays out rows as a table for a terminal.

use comfy_table::{Attribute, Cell, Color, ColumnConstraint, ContentArrangement, Table, Width, presets};
use textwrap::core::display_width;

use super::Row;
use crate::model::text;

/// The number of spaces between two columns.
const COLUMN_GAP: u16 = 2;
/// A column is widened to keep a word in one piece only if the word is at most this long.
const MAX_WHOLE_WORD: u16 = 32;
/// The width that is reserved for a longer word, which is broken anyway.
const BROKEN_WORD_WIDTH: u16 = 12;
/// If not even words of this length fit, the columns get no minimum width.
const MIN_WHOLE_WORD: u16 = 8;

#[derive(Clone, Copy)]
pub struct Style {
    pub max_width: Option<usize>,
    pub has_color: bool,
}

/// Renders the columns `R::SHOWN` of `rows`, each of which has a cell for every one of `R::COLUMNS`.
pub fn render<R: Row>(rows: Vec<Vec<String>>, style: Style) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    table.set_content_arrangement(ContentArrangement::Dynamic);
    table.set_header(R::SHOWN.iter().map(|(_, heading)| heading_cell(heading, style)));

    let shown_columns = shown_columns::<R>();
    let mut min_widths = Vec::new();
    if let Some(max_width) = style.max_width {
        table.set_width(u16::try_from(max_width).unwrap_or(u16::MAX));
        let word_widths = word_widths::<R>(&rows, &shown_columns);
        min_widths = min_column_widths(&word_widths, max_width).unwrap_or_default();
    }

    for row in rows {
        let texts = shown_columns.iter().filter_map(|index| row.get(*index));
        table.add_row(texts.map(|text| body_cell(text, style)));
    }

    for (index, column) in table.column_iter_mut().enumerate() {
        let left_padding = if index == 0 { 0 } else { COLUMN_GAP };
        column.set_padding((left_padding, 0));
        if let Some(min_width) = min_widths.get(index) {
            column.set_constraint(ColumnConstraint::LowerBoundary(Width::Fixed(min_width + left_padding)));
        }
    }
    table.trim_fmt()
}

/// Returns the position in `R::COLUMNS` of each column that the table shows.
fn shown_columns<R: Row>() -> Vec<usize> {
    R::SHOWN.iter().filter_map(|(name, _)| R::COLUMNS.iter().position(|column| column == name)).collect()
}

/// Returns, for each shown column, the width that the words of its heading and its cells need.
fn word_widths<R: Row>(rows: &[Vec<String>], shown_columns: &[usize]) -> Vec<u16> {
    let mut widths: Vec<u16> = R::SHOWN.iter().map(|(_, heading)| max_word_width(heading)).collect();
    for row in rows {
        let texts = shown_columns.iter().filter_map(|index| row.get(*index));
        for (width, text) in widths.iter_mut().zip(texts) {
            *width = max_word_width(text).max(*width);
        }
    }
    widths
}

fn max_word_width(text: &str) -> u16 {
    text.split(' ').map(word_width).max().unwrap_or(0)
}

fn word_width(word: &str) -> u16 {
    match u16::try_from(display_width(word)) {
        Ok(width) if width <= MAX_WHOLE_WORD => width,
        _ => BROKEN_WORD_WIDTH,
    }
}

/// Returns the width that each column needs so that times, addresses and ids stay in one piece. If they do not all
/// fit in `table_width`, the widest columns are narrowed first.
fn min_column_widths(word_widths: &[u16], table_width: usize) -> Option<Vec<u16>> {
    for limit in (MIN_WHOLE_WORD..=MAX_WHOLE_WORD).rev() {
        let widths: Vec<u16> = word_widths.iter().map(|width| limit.min(*width)).collect();
        let width_with_gaps: usize = widths.iter().map(|width| usize::from(width + COLUMN_GAP)).sum();
        // The sum counts one gap too many, because the first column has none before it.
        if width_with_gaps <= table_width + usize::from(COLUMN_GAP) {
            return Some(widths);
        }
    }
    None
}

fn heading_cell(heading: &str, style: Style) -> Cell {
    let cell = Cell::new(heading);
    if style.has_color { cell.add_attribute(Attribute::Bold) } else { cell }
}

fn body_cell(text: &str, style: Style) -> Cell {
    let cell = Cell::new(text::one_line(text));
    if style.has_color
        && let Some(color) = state_color(text)
    {
        return cell.fg(color);
    }
    cell
}

/// Returns the colour of a cell whose whole text is a severity or a state.
fn state_color(text: &str) -> Option<Color> {
    match text {
        "critical" | "failed" | "failing" | "incomplete" | "set_aside" | "removed" | "outstanding" | "unmanaged"
        | "wider" => Some(Color::Red),
        "warning" | "pending" | "stale" | "violated" | "undecided" | "missing" | "gained" => Some(Color::Yellow),
        "ok" | "added" | "delivered" | "done" => Some(Color::Green),
        _ => None,
    }
}
