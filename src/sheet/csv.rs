//! Text with separators.

use super::{MAX_COLUMNS, Result, Row, Take};
use crate::config::encoding;

pub fn read(bytes: Vec<u8>, take: Take) -> Result<()> {
    let mut text = encoding::text(bytes);
    // Some directories leave a stray one in a name.
    let length = text.len();
    text.retain(|c| c != '\0');
    if length - text.len() > 1 + length / 200 {
        return Err("it is neither CSV nor XLSX. Save it as one of those".to_owned());
    }
    // Excel's hint, and the line with which PowerShell starts an export, are no rows.
    let (first, rest) = text.split_once('\n').unwrap_or((&text, ""));
    let hint = first.trim_matches('"').to_ascii_lowercase().strip_prefix("sep=").and_then(|rest| rest.bytes().next());
    let body = if hint.is_some() || first.starts_with("#TYPE") { rest } else { &text };

    let mut reader = parser(body, hint.unwrap_or_else(|| separator(body)));
    let (mut record, mut cells, mut number) =
        (csv::StringRecord::new(), Vec::new(), u64::from(hint.is_none() && body.len() < text.len()));
    let mut end = 0;
    while reader.read_record(&mut record).map_err(|error| format!("it is not valid CSV ({error}). Export it again"))? {
        // The parser skips blank lines, which a spreadsheet counts.
        number += 1 + body.get(end..).unwrap_or_default().bytes().take_while(|byte| *byte == b'\n').count() as u64;
        let start = std::mem::replace(&mut end, usize::try_from(reader.position().byte()).unwrap_or(usize::MAX));
        let raw = body.get(start..end).unwrap_or_default();
        if raw.trim().contains('\n') && raw.matches('"').count() % 2 == 1 {
            return Err(format!(
                "row {number} opens a quote that is never closed, which hides the rows after it. Export it again"
            ));
        }
        cells.clear();
        cells.extend(record.iter().take(MAX_COLUMNS).map(|cell| plain(cell).to_owned()));
        take(&Row { sheet: "", number, cells: &cells })?;
    }
    Ok(())
}

fn parser(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new().has_headers(false).flexible(true).delimiter(separator).from_reader(text.as_bytes())
}

/// The one that splits the most of the first rows, and of those the one that gives the widest row.
fn separator(text: &str) -> u8 {
    let start = &text[..text.floor_char_boundary(64 << 10)];
    let score = |separator: &u8| {
        let widths: Vec<usize> =
            parser(start, *separator).into_byte_records().take(40).flatten().map(|record| record.len()).collect();
        let rows_of = |width: &usize| widths.iter().filter(|other| *other == width).count();
        widths.iter().filter(|width| **width > 1).map(|width| (rows_of(width), *width)).max()
    };
    [b'|', b'\t', b';', b','].into_iter().max_by_key(score).unwrap_or(b',')
}

/// Without the ways of making a spreadsheet leave a value alone, and the quotes that a space before them has kept.
fn plain(cell: &str) -> &str {
    let cell = encoding::trim(cell);
    encoding::unquote(cell.strip_prefix("=\"").map_or(cell, |_| &cell[1..])).trim_start_matches('\'')
}
