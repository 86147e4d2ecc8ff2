//! The sheets as one page that needs nothing else and prints well.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::{Review, Sheet};
use crate::model::text;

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
                @for warning in &review.warnings { p.warning { strong { "Note: " } (warning) } }
                dl { @for (name, value) in facts.filter(|(name, _)| *name != "Warning") { dt { (name) } dd { (value) } } }
                nav { @for sheet in sheets { a href={ "#" (sheet.file) } { b { (sheet.rows.len()) } (sheet.title) } } }
                @for sheet in sheets { (section(sheet)) }
                footer {
                    "To check the files, run " code { "sha256sum -c SHA256SUMS" } " in their folder. To check that the history is the one \
                    that this report was written from, run " code { "atlas-audit verify --head " (review.head) } "."
                }
            }
        }
    }
    .into_string()
}

fn section(sheet: &Sheet) -> Markup {
    // Short values, such as addresses and times, read badly when they wrap.
    let class = |cell: &str| match cell {
        _ if cell.starts_with("evt_") => Some("id"),
        _ if cell.len() > 32 => Some("long"),
        _ if cell.len() < 20 => Some("short"),
        _ => None,
    };
    html! {
        section id=(sheet.file) {
            h2 { (sheet.title) }
            p.about { (sheet.about) }
            @if sheet.rows.is_empty() { p { "None." } } @else {
                table {
                    thead { tr { @for column in sheet.columns { th scope="col" { (column) } } } }
                    tbody { @for row in &sheet.rows { tr { @for cell in row { td class=[class(cell)] { (text::one_line(cell)) } } } } }
                }
            }
        }
    }
}
