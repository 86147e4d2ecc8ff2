//! The sheets as one page that needs nothing else and prints well.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::assignments::LINK;
use super::{Review, Sheet};
use crate::model::text;

/// How many bytes of rows the page shows of the sheet to be filled in, and of each other one. It stays under 3 MB.
const ROOM: [usize; 2] = [1_400_000, 150_000];

pub fn render(review: &Review) -> String {
    let (summary, sheets) = review.sheets.split_at(1);
    let facts = summary.iter().flat_map(|sheet| &sheet.rows).filter_map(|row| row.first().zip(row.get(1)));
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { "MongoDB Atlas access review, " (review.period) }
                style { (PreEscaped(include_str!("report.css"))) }
            }
            body {
                h1 { "MongoDB Atlas access review" }
                @for caveat in &review.caveats {
                    @if caveat.is_doubt { p.warning { strong { "Warning: " } (caveat.text) } } @else { p.note { (caveat.text) } }
                }
                dl { @for (name, value) in facts.filter(|(name, _)| !["Warning", "Note"].contains(&name.as_str())) { dt { (name) } dd { (value) } } }
                nav { @for sheet in sheets { a href={ "#" (sheet.file) } { b { (sheet.rows.len()) } (sheet.title) } } }
                @for (index, sheet) in sheets.iter().enumerate() { (section(sheet, ROOM[index.min(1)])) }
                footer {
                    "To check the files, run " code { "sha256sum -c SHA256SUMS" } " in their folder. To check that the history is the one \
                    that this report was written from, run " code { "atlas-audit verify --head " (review.head) } "."
                }
            }
        }
    }
    .into_string()
}

fn section(sheet: &Sheet, mut room: usize) -> Markup {
    // To leave room for the decisions, it leaves out what only `review` reads and what another column says too.
    let is_constant = |column: usize| sheet.rows.iter().all(|row| row.get(column) == sheet.rows[0].get(column));
    let is_shown = |(index, title): &(usize, &str)| match *title {
        "As of" => false,
        "Organization" => !is_constant(*index),
        "Note" | "Owner" | "Last decision" => {
            sheet.rows.iter().any(|row| row.get(*index).is_some_and(|it| !it.is_empty()))
        }
        "Project" => !sheet.columns.contains(&"Reaches"),
        _ => true,
    };
    let columns: Vec<(usize, &str)> = sheet.columns.iter().copied().enumerate().filter(is_shown).collect();
    let shares: Vec<usize> = columns.iter().map(|(index, title)| share(sheet, *index, title)).collect();
    let whole = shares.iter().sum::<usize>() as f64;
    let row = |cells: &Vec<String>| html! { tr { @for (index, title) in &columns { (cell(title, cells.get(*index).map_or("", String::as_str))) } } };
    let fits = |row: &Markup| room.checked_sub(row.0.len()).map(|left| room = left).is_some();
    let rows: Vec<Markup> = sheet.rows.iter().map(row).take_while(fits).collect();
    html! {
        section id=(sheet.file) {
            h2 { (sheet.title) }
            p.about { (sheet.about) }
            @if rows.len() < sheet.rows.len() {
                p.note {
                    "These are the first " (rows.len()) " of " (sheet.rows.len()) " rows. All are in "
                    a href={ (sheet.file) ".csv" } { (sheet.file) ".csv" } " and " a href="report.xlsx" { "report.xlsx" } "."
                }
            }
            @if sheet.rows.is_empty() { p { "None." } } @else {
                table {
                    thead { tr { @for ((_, title), share) in columns.iter().zip(&shares) {
                        th scope="col" style=(format!("width: {:.1}%", 100.0 * *share as f64 / whole)) { (title) }
                    } } }
                    tbody { @for row in rows { (row) } }
                }
            }
        }
    }
}

/// A column's part of the page's width, roughly in letters. With fixed parts, no text can push a column off the page.
fn share(sheet: &Sheet, column: usize, title: &str) -> usize {
    let longest_word = |text: &str| text.split(' ').map(str::len).max().unwrap_or(0);
    let cells = sheet.rows.iter().take(500).filter_map(|row| row.get(column)).filter(|_| title != LINK);
    let need = cells.map(|cell| longest_word(cell).min(24).max(cell.len().min(120) / 3)).max().unwrap_or(0);
    need.max(longest_word(title) + 1) + 3
}

fn cell(title: &str, text: &str) -> Markup {
    html! {
        @if title == LINK && !text.is_empty() { td { a href=(text) { "Atlas" } } }
        @else { td class=[["Id", "Event"].contains(&title).then_some("id")] { (text::one_line(text)) } }
    }
}
