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
    // To leave room for the decisions: what only `review` reads, and an organization that is the same in every row.
    let is_constant = |column: usize| sheet.rows.iter().all(|row| row.get(column) == sheet.rows[0].get(column));
    let is_shown =
        |(index, title): &(usize, &&str)| **title != "As of" && !(**title == "Organization" && is_constant(*index));
    let columns: Vec<(usize, &&str)> = sheet.columns.iter().enumerate().filter(is_shown).collect();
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
                    thead { tr { @for (_, title) in &columns { th scope="col" { (title) } } } }
                    tbody { @for row in rows { (row) } }
                }
            }
        }
    }
}

/// Words stay whole. Anything long enough to push the last columns off the page may break anywhere.
fn cell(title: &str, text: &str) -> Markup {
    let class = match text {
        _ if ["Id", "Event"].contains(&title) => Some("id"),
        _ if text.split(' ').any(|word| word.len() > 16) => Some("long"),
        _ => None,
    };
    html! {
        @if title == LINK && !text.is_empty() { td { a href=(text) { "Atlas" } } }
        @else { td class=[class] { (text::one_line(text)) } }
    }
}
