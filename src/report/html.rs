//! Renders the sheets as one self-contained HTML page that prints well.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::assignments::LINK_COLUMN;
use super::summary::{NOTE_LABEL, WARNING_LABEL};
use super::{Review, Sheet};
use crate::model::text;
use crate::query::caveats::Caveat;

/// The page shows this many bytes of rows from the sheet that reviewers fill in, and from each other sheet. The limits
/// keep the whole page under 3 MB.
const MAX_ASSIGNMENTS_BYTES: usize = 1_400_000;
const MAX_SHEET_BYTES: usize = 150_000;

/// A column's width is estimated from this many rows.
const SAMPLED_ROWS: usize = 500;
/// A longer word does not widen its column further, and is broken instead.
const MAX_WORD_CHARS: usize = 24;
/// A column is made wide enough to show up to `MAX_CELL_CHARS` of a cell on `LINES_PER_CELL` lines.
const MAX_CELL_CHARS: usize = 120;
const LINES_PER_CELL: usize = 3;
const PADDING_CHARS: usize = 3;

pub fn render(review: &Review) -> String {
    let (summary, sheets) = review.sheets.split_at(1);
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            (head(&review.period))
            body {
                h1 { "MongoDB Atlas access review" }
                @for caveat in &review.caveats {
                    (caveat_paragraph(caveat))
                }
                (summary_list(&summary[0]))
                (navigation(sheets))
                @for (index, sheet) in sheets.iter().enumerate() {
                    @let max_bytes = if index == 0 { MAX_ASSIGNMENTS_BYTES } else { MAX_SHEET_BYTES };
                    (section(sheet, max_bytes))
                }
                (footer(&review.head))
            }
        }
    };
    page.into_string()
}

fn head(period: &str) -> Markup {
    html! {
        head {
            meta charset="utf-8";
            meta name="viewport" content="width=device-width, initial-scale=1";
            meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
            title { "MongoDB Atlas access review, " (period) }
            style { (PreEscaped(include_str!("report.css"))) }
        }
    }
}

fn caveat_paragraph(caveat: &Caveat) -> Markup {
    html! {
        @if caveat.is_doubt() {
            p.warning {
                strong { "Warning: " }
                (caveat.text)
            }
        } @else {
            p.note { (caveat.text) }
        }
    }
}

/// Lists the summary's rows, except for the caveats, which the page shows above it.
fn summary_list(summary: &Sheet) -> Markup {
    let facts = summary.rows.iter().filter_map(|row| row.first().zip(row.get(1)));
    html! {
        dl {
            @for (label, value) in facts {
                @if label != WARNING_LABEL && label != NOTE_LABEL {
                    dt { (label) }
                    dd { (value) }
                }
            }
        }
    }
}

fn navigation(sheets: &[Sheet]) -> Markup {
    html! {
        nav {
            @for sheet in sheets {
                a href={ "#" (sheet.file_stem) } {
                    b { (sheet.rows.len()) }
                    (sheet.title)
                }
            }
        }
    }
}

fn footer(chain_head: &str) -> Markup {
    html! {
        footer {
            "To check the files, run "
            code { "sha256sum -c SHA256SUMS" }
            " in their folder. To check that the history is the one that this report was written from, run "
            code { "atlas-audit verify --head " (chain_head) }
            "."
        }
    }
}

/// Shows a sheet, with as many of its rows as fit in `max_bytes`.
fn section(sheet: &Sheet, max_bytes: usize) -> Markup {
    let columns = shown_columns(sheet);
    let rows = rows_that_fit(sheet, &columns, max_bytes);
    html! {
        section id=(sheet.file_stem) {
            h2 { (sheet.title) }
            p.about { (sheet.description) }
            @if rows.len() < sheet.rows.len() {
                (truncation_note(sheet, rows.len()))
            }
            @if sheet.rows.is_empty() {
                p { "None." }
            } @else {
                (table(&columns, &rows))
            }
        }
    }
}

fn truncation_note(sheet: &Sheet, shown_count: usize) -> Markup {
    let csv_name = format!("{}.csv", sheet.file_stem);
    html! {
        p.note {
            "These are the first " (shown_count) " of " (sheet.rows.len()) " rows. All are in "
            a href=(csv_name) { (csv_name) }
            " and "
            a href="report.xlsx" { "report.xlsx" }
            "."
        }
    }
}

/// Gives each column a fixed percentage of the width, so that no text can push a column off the page.
fn table(columns: &[Column], rows: &[Markup]) -> Markup {
    let total_width: usize = columns.iter().map(|column| column.width).sum();
    html! {
        table {
            thead {
                tr {
                    @for column in columns {
                        @let percent = 100.0 * column.width as f64 / total_width as f64;
                        th scope="col" style=(format!("width: {percent:.1}%")) { (column.title) }
                    }
                }
            }
            tbody {
                @for row in rows {
                    (row)
                }
            }
        }
    }
}

/// A column that the page shows.
struct Column {
    /// The column's position in the sheet.
    index: usize,
    title: &'static str,
    /// The width that the column needs, roughly in characters.
    width: usize,
}

fn shown_columns(sheet: &Sheet) -> Vec<Column> {
    let mut columns = Vec::new();
    for (index, title) in sheet.columns.iter().enumerate() {
        if is_shown(sheet, index, title) {
            columns.push(Column { index, title, width: column_width(sheet, index, title) });
        }
    }
    columns
}

/// To leave room for the decisions, the page omits the columns that tell a reader nothing.
fn is_shown(sheet: &Sheet, index: usize, title: &str) -> bool {
    match title {
        // Only the command `review` reads this column.
        "As of" => false,
        // The summary names the organization if there is only one.
        "Organization" => sheet.rows.iter().any(|row| row.get(index) != sheet.rows[0].get(index)),
        "Note" | "Owner" | "Last decision" => column_cells(&sheet.rows, index).any(|cell| !cell.is_empty()),
        // The column "Reaches" names the project too.
        "Project" => !sheet.columns.contains(&"Reaches"),
        _ => true,
    }
}

fn column_width(sheet: &Sheet, index: usize, title: &str) -> usize {
    let mut width = max_word_length(title) + 1;
    // The page does not show a link's URL, so the heading alone decides that column's width.
    if title != LINK_COLUMN {
        for cell in column_cells(&sheet.rows, index).take(SAMPLED_ROWS) {
            let word_width = max_word_length(cell).min(MAX_WORD_CHARS);
            let wrapped_width = cell.len().min(MAX_CELL_CHARS) / LINES_PER_CELL;
            width = width.max(word_width).max(wrapped_width);
        }
    }
    width + PADDING_CHARS
}

fn column_cells(rows: &[Vec<String>], index: usize) -> impl Iterator<Item = &String> {
    rows.iter().filter_map(move |row| row.get(index))
}

fn max_word_length(text: &str) -> usize {
    text.split(' ').map(str::len).max().unwrap_or(0)
}

/// Renders the sheet's rows from the first, and stops before the one that would exceed `max_bytes` in total.
fn rows_that_fit(sheet: &Sheet, columns: &[Column], max_bytes: usize) -> Vec<Markup> {
    let mut rows = Vec::new();
    let mut total_bytes = 0;
    for cells in &sheet.rows {
        let row = table_row(columns, cells);
        total_bytes += row.0.len();
        if total_bytes > max_bytes {
            break;
        }
        rows.push(row);
    }
    rows
}

fn table_row(columns: &[Column], cells: &[String]) -> Markup {
    html! {
        tr {
            @for column in columns {
                @let text = cells.get(column.index).map_or("", String::as_str);
                (table_cell(column, text))
            }
        }
    }
}

fn table_cell(column: &Column, text: &str) -> Markup {
    let class = if matches!(column.title, "Id" | "Event") { Some("id") } else { None };
    html! {
        @if column.title == LINK_COLUMN && !text.is_empty() {
            td {
                a href=(text) { "Atlas" }
            }
        } @else {
            td class=[class] { (text::one_line(text)) }
        }
    }
}
