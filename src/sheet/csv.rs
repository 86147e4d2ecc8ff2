//! Reads CSV files, and detects their separator.

use super::{MAX_COLUMNS, Result, Row, RowHandler};
use crate::config::encoding;

/// If two separators fit equally well, the later one is chosen.
const SEPARATORS: [u8; 4] = [b'|', b'\t', b';', b','];
/// The separator is detected from the start of the file, up to both of these limits.
const MAX_SAMPLE_BYTES: usize = 64 << 10;
const MAX_SAMPLE_ROWS: usize = 40;

pub fn read(bytes: Vec<u8>, on_row: RowHandler) -> Result<()> {
    let text = decode(bytes)?;
    let table = Table::find_in(&text);

    let mut parser = new_parser(table.text, table.separator);
    let mut record = csv::StringRecord::new();
    let mut cells = Vec::new();
    let mut number = table.rows_above;
    let mut record_start = 0;

    while parser.read_record(&mut record).map_err(invalid_csv_error)? {
        let record_end = usize::try_from(parser.position().byte()).unwrap_or(usize::MAX);

        // The parser skips blank lines, which a spreadsheet counts.
        number += 1 + count_leading_newlines(table.text.get(record_start..).unwrap_or_default());

        let raw_record = table.text.get(record_start..record_end).unwrap_or_default();
        if has_unclosed_quote(raw_record) {
            return Err(format!(
                "row {number} opens a quote that is never closed, which hides the rows after it. Export it again"
            ));
        }

        cells.clear();
        cells.extend(record.iter().take(MAX_COLUMNS).map(|cell| clean_cell(cell).to_owned()));
        on_row(&Row { sheet: "", number, cells: &cells })?;
        record_start = record_end;
    }
    Ok(())
}

/// Decodes the file and removes its NUL characters. Some directories leave a stray one in a name, but a file with many
/// is binary.
fn decode(bytes: Vec<u8>) -> Result<String> {
    let mut text = encoding::text(bytes);
    let original_length = text.len();
    text.retain(|c| c != '\0');

    let nul_count = original_length - text.len();
    let max_nul_count = 1 + original_length / 200;
    if nul_count > max_nul_count {
        return Err("it is neither CSV nor XLSX. Save it as one of those".to_owned());
    }
    Ok(text)
}

/// The part of a file that holds its rows.
struct Table<'a> {
    text: &'a str,
    separator: u8,
    /// How many rows a spreadsheet shows above `text`.
    rows_above: u64,
}

impl<'a> Table<'a> {
    /// Skips a first line that is Excel's `sep=` hint, or the `#TYPE` line with which PowerShell starts an export. A
    /// spreadsheet hides the former, and shows the latter as a row.
    fn find_in(text: &'a str) -> Self {
        let (first_line, rest) = text.split_once('\n').unwrap_or((text, ""));
        if let Some(separator) = separator_hint(first_line) {
            Self { text: rest, separator, rows_above: 0 }
        } else if first_line.starts_with("#TYPE") {
            Self { text: rest, separator: detect_separator(rest), rows_above: 1 }
        } else {
            Self { text, separator: detect_separator(text), rows_above: 0 }
        }
    }
}

/// Returns the separator that a line such as `sep=;` names.
fn separator_hint(line: &str) -> Option<u8> {
    let line = line.trim_matches('"').to_ascii_lowercase();
    line.strip_prefix("sep=")?.bytes().next()
}

fn detect_separator(text: &str) -> u8 {
    let sample = &text[..text.floor_char_boundary(MAX_SAMPLE_BYTES)];
    SEPARATORS.into_iter().max_by_key(|separator| separator_fit(sample, *separator)).unwrap_or(b',')
}

/// How well a separator fits a file. The one that splits more rows to the same width is better, and then the one that
/// gives the wider rows.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SeparatorFit {
    rows: usize,
    width: usize,
}

/// Returns `None` if the separator splits no row of the sample.
fn separator_fit(sample: &str, separator: u8) -> Option<SeparatorFit> {
    let records = new_parser(sample, separator).into_byte_records().take(MAX_SAMPLE_ROWS);
    let widths: Vec<usize> = records.filter_map(|record| record.ok()).map(|record| record.len()).collect();

    let mut best_fit = None;
    for &width in &widths {
        if width > 1 {
            let rows = widths.iter().filter(|other| **other == width).count();
            best_fit = best_fit.max(Some(SeparatorFit { rows, width }));
        }
    }
    best_fit
}

fn new_parser(text: &str, separator: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new().has_headers(false).flexible(true).delimiter(separator).from_reader(text.as_bytes())
}

fn invalid_csv_error(error: csv::Error) -> String {
    format!("it is not valid CSV ({error}). Export it again")
}

fn count_leading_newlines(text: &str) -> u64 {
    text.bytes().take_while(|byte| *byte == b'\n').count() as u64
}

/// The parser accepts an unclosed quote, and takes the lines after it as part of the cell.
fn has_unclosed_quote(raw_record: &str) -> bool {
    let has_several_lines = raw_record.trim().contains('\n');
    has_several_lines && raw_record.matches('"').count() % 2 == 1
}

/// Removes the markers that make a spreadsheet treat a value as text: `="value"` and `'value`. It also removes the
/// quotes that the parser keeps when a space stands before them.
fn clean_cell(cell: &str) -> &str {
    let mut cell = encoding::trim(cell);
    if cell.starts_with("=\"") {
        cell = &cell[1..];
    }
    encoding::unquote(cell).trim_start_matches('\'')
}
