//! Reads a table as people save it: CSV with any separator and encoding, or XLSX.

mod csv;
pub mod values;
mod xlsx;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use chrono::{Days, NaiveDate};

use crate::files::unreadable;

const MAX_ROWS: usize = 500_000;
const MAX_BYTES: u64 = 100_000_000;
/// Further columns are ignored.
const MAX_COLUMNS: usize = 500;

/// A row that is not blank. Its cells are trimmed.
pub struct Row<'a> {
    /// Empty in a CSV.
    pub sheet: &'a str,
    /// As a spreadsheet numbers it.
    pub number: u64,
    pub cells: &'a [String],
}

impl Row<'_> {
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    /// "cell C7".
    pub fn place(&self, column: usize) -> String {
        format!("cell {}{}", rust_xlsxwriter::column_number_to_name(u16::try_from(column).unwrap_or(0)), self.number)
    }
}

/// An error ends a sentence about the file, and says what to do.
type Result<T> = std::result::Result<T, String>;
type Take<'a> = &'a mut dyn FnMut(&Row) -> Result<()>;

/// The file's content, up to just past the limit.
pub fn load(path: &Path) -> Result<Vec<u8>> {
    let file = File::open(path).map_err(unreadable)?;
    if file.metadata().map_err(unreadable)?.len() > MAX_BYTES {
        return Err(too_large());
    }
    let mut bytes = Vec::new();
    file.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    Ok(bytes)
}

/// Hands over each row of each visible sheet, one at a time.
pub fn parse(bytes: &[u8], take: Take) -> Result<()> {
    let mut rows = 0;
    let mut take = |row: &Row| {
        let is_blank = row.cells.iter().all(String::is_empty);
        rows += usize::from(!is_blank);
        match rows {
            // One more for the headings.
            _ if rows > MAX_ROWS + 1 => Err(too_large()),
            _ if is_blank => Ok(()),
            _ => take(row),
        }
    };
    match bytes[..] {
        _ if bytes.len() as u64 > MAX_BYTES => Err(too_large()),
        [b'P', b'K', 3, 4, ..] => crate::panics::contain(|| xlsx::read(bytes, &mut take))
            .unwrap_or_else(|| Err(xlsx::damaged("it is damaged"))),
        [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            Err("it is an old or password-protected Excel file. Save it as plain XLSX or CSV".to_owned())
        }
        _ => csv::read(bytes.to_vec(), &mut take),
    }
}

fn too_large() -> String {
    "it has more than 500,000 rows, or more than 100 MB when unpacked. Export fewer rows or columns".to_owned()
}

/// A heading without its letter case, spaces and punctuation.
pub fn heading(cell: &str) -> String {
    cell.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The day that a spreadsheet's number stands for.
pub fn day_of_serial(serial: f64) -> Option<NaiveDate> {
    NaiveDate::from_ymd_opt(1899, 12, 30)?.checked_add_days(Days::new(serial as u64))
}
