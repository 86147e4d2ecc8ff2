//! Reads Excel workbooks a cell at a time, so that no whole sheet is held in memory.

use std::io::{self, Cursor, Read};
use std::ops::Range;

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};

use super::{MAX_BYTES, MAX_COLUMNS, Result, Row, RowHandler, too_large_error};
use crate::config::encoding;

/// The serial numbers that are converted to a date. A smaller one is a bare time of day, and a larger one is past the
/// year 9999.
const SERIAL_DATES: Range<f64> = 1.0..3e6;

type Workbook<'a> = Xlsx<Cursor<&'a [u8]>>;

pub fn damaged_error(error: impl std::fmt::Display) -> String {
    format!("it is not a readable XLSX workbook ({error}). Save it again as XLSX or CSV")
}

pub fn read(bytes: &[u8], on_row: RowHandler) -> Result<()> {
    check_unpacked_size(bytes)?;
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(damaged_error)?;
    for sheet in visible_worksheets(&workbook) {
        read_worksheet(&mut workbook, &sheet, on_row)?;
    }
    Ok(())
}

/// Hidden sheets are left out, because whoever saved the file did not see them.
fn visible_worksheets(workbook: &Workbook) -> Vec<String> {
    workbook
        .sheets_metadata()
        .iter()
        .filter(|sheet| sheet.typ == SheetType::WorkSheet && sheet.visible == SheetVisible::Visible)
        .map(|sheet| sheet.name.clone())
        .collect()
}

/// Collects the cells into rows. `on_row` also receives blank rows.
fn read_worksheet(workbook: &mut Workbook, sheet: &str, on_row: RowHandler) -> Result<()> {
    let mut reader = workbook.worksheet_cells_reader(sheet).map_err(damaged_error)?;
    let mut cells = Vec::new();
    let mut number = 0;

    while let Some(cell) = reader.next_cell().map_err(damaged_error)? {
        let (row_index, column) = cell.get_position();

        let cell_row_number = u64::from(row_index) + 1;
        if cell_row_number != number {
            on_row(&Row { sheet, number, cells: &cells })?;
            number = cell_row_number;
            cells.clear();
        }

        let column = column as usize;
        if column < MAX_COLUMNS {
            if cells.len() <= column {
                cells.resize(column + 1, String::new());
            }
            cells[column] = cell_text(cell.get_value());
        }
    }
    on_row(&Row { sheet, number, cells: &cells })
}

/// Rejects an archive that unpacks to more than `MAX_BYTES`. The sizes that it states are checked first, which is
/// quick. They may be false, so it is then unpacked and measured.
fn check_unpacked_size(bytes: &[u8]) -> Result<()> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(damaged_error)?;
    if archive.decompressed_size().is_some_and(|size| size > MAX_BYTES.into()) {
        return Err(too_large_error());
    }

    let mut remaining_bytes = MAX_BYTES;
    for index in 0..archive.len() {
        let member = archive.by_index(index).map_err(damaged_error)?;
        let size = io::copy(&mut member.take(remaining_bytes + 1), &mut io::sink()).map_err(damaged_error)?;
        remaining_bytes = remaining_bytes.checked_sub(size).ok_or_else(too_large_error)?;
    }
    Ok(())
}

fn cell_text(value: &DataRef) -> String {
    match value {
        DataRef::SharedString(text) => encoding::trim(text).to_owned(),
        DataRef::String(text) | DataRef::DateTimeIso(text) => encoding::trim(text).to_owned(),
        DataRef::DateTime(time) if SERIAL_DATES.contains(&time.as_f64()) => {
            let (year, month, day, ..) = time.to_ymd_hms_milli();
            format!("{year}-{month:02}-{day:02}")
        }
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) => number.to_string(),
        DataRef::Bool(flag) => flag.to_string(),
        DataRef::Error(error) => error.to_string(),
        _ => String::new(),
    }
}
