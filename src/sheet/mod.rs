//! Reads a table as people save it: CSV with any separator and encoding, or XLSX.

mod csv;
pub mod values;
mod xlsx;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::files::unreadable;
use crate::panics;

/// The row of headings and blank rows do not count towards this limit.
const MAX_ROWS: usize = 500_000;
const MAX_BYTES: u64 = 100_000_000;
/// Further columns are ignored.
const MAX_COLUMNS: usize = 500;

/// An XLSX workbook is a ZIP archive.
const ZIP_SIGNATURE: &[u8] = b"PK\x03\x04";
/// Both XLS files and encrypted workbooks are OLE compound files.
const OLE_SIGNATURE: &[u8] = &[0xd0, 0xcf, 0x11, 0xe0];

/// An error is the end of a sentence about the file, and says what to do.
type Result<T> = std::result::Result<T, String>;
/// A callback that receives each row. Its error stops the parsing.
type RowHandler<'a> = &'a mut dyn FnMut(&Row) -> Result<()>;

/// One row of a table. Its cells are trimmed.
pub struct Row<'a> {
    /// The name of the worksheet, which is empty for a CSV file.
    pub sheet: &'a str,
    /// The row's number as a spreadsheet shows it.
    pub number: u64,
    pub cells: &'a [String],
}

impl Row<'_> {
    /// Returns an empty string for a column beyond the end of the row.
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    /// Names a cell as a spreadsheet does, such as "cell C7".
    pub fn place(&self, column: usize) -> String {
        let letters = rust_xlsxwriter::column_number_to_name(u16::try_from(column).unwrap_or(0));
        format!("cell {letters}{}", self.number)
    }

    fn is_blank(&self) -> bool {
        self.cells.iter().all(String::is_empty)
    }
}

/// Reads a file into memory. A pipe has no known size, so reading stops one byte past the limit, which `parse` rejects.
pub fn load(path: &Path) -> Result<Vec<u8>> {
    let file = File::open(path).map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    if metadata.len() > MAX_BYTES {
        return Err(too_large_error());
    }

    let mut bytes = Vec::new();
    file.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    Ok(bytes)
}

/// Passes each row of each visible sheet to `on_row`, except for blank rows.
pub fn parse(bytes: &[u8], on_row: RowHandler) -> Result<()> {
    if bytes.len() as u64 > MAX_BYTES {
        return Err(too_large_error());
    }
    if bytes.starts_with(OLE_SIGNATURE) {
        return Err("it is an old or password-protected Excel file. Save it as plain XLSX or CSV".to_owned());
    }

    let mut row_count = 0;
    let mut on_any_row = |row: &Row| {
        if row.is_blank() {
            return Ok(());
        }
        row_count += 1;
        // One more row is allowed for the headings.
        if row_count > MAX_ROWS + 1 {
            return Err(too_large_error());
        }
        on_row(row)
    };

    if bytes.starts_with(ZIP_SIGNATURE) {
        let result = panics::contain(|| xlsx::read(bytes, &mut on_any_row));
        result.unwrap_or_else(|| Err(xlsx::damaged_error("it is damaged")))
    } else {
        csv::read(bytes.to_vec(), &mut on_any_row)
    }
}

fn too_large_error() -> String {
    "it has more than 500,000 rows, or more than 100 MB when unpacked. Export fewer rows or columns".to_owned()
}

/// Normalizes a heading for comparison: it is put in lower case, and loses its spaces and punctuation.
pub fn heading(cell: &str) -> String {
    cell.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}
