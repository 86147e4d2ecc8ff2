//! Excel workbooks, a cell at a time.

use std::io::{self, Cursor, Read};

use calamine::{DataRef, Reader, Xlsx};

use super::{MAX_BYTES, MAX_COLUMNS, Result, Row, Take, too_large};
use crate::config::encoding;

pub fn damaged(error: impl std::fmt::Display) -> String {
    format!("it is not a readable XLSX workbook ({error}). Save it again as XLSX or CSV")
}

pub fn read(bytes: &[u8], take: Take) -> Result<()> {
    check_size(bytes)?;
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(damaged)?;
    let worksheets = workbook.sheets_metadata().iter().filter(|sheet| sheet.typ == calamine::SheetType::WorkSheet);
    // A hidden sheet is not what whoever saved the file has seen.
    let worksheets = worksheets.filter(|sheet| sheet.visible == calamine::SheetVisible::Visible);
    for sheet in &worksheets.map(|sheet| sheet.name.clone()).collect::<Vec<_>>() {
        let (mut reader, mut cells, mut number) =
            (workbook.worksheet_cells_reader(sheet).map_err(damaged)?, Vec::new(), 0);
        while let Some(cell) = reader.next_cell().map_err(damaged)? {
            let (row, column) = (u64::from(cell.get_position().0) + 1, cell.get_position().1 as usize);
            if row != number {
                take(&Row { sheet, number, cells: &cells })?;
                (number, cells) = (row, Vec::new());
            }
            if column < MAX_COLUMNS {
                cells.resize(cells.len().max(column + 1), String::new());
                cells[column] = text(cell.get_value());
            }
        }
        take(&Row { sheet, number, cells: &cells })?;
    }
    Ok(())
}

/// The sizes that the archive states refuse an honest file at once. Unpacking it finds the others.
fn check_size(bytes: &[u8]) -> Result<()> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    let mut room = MAX_BYTES;
    if archive.decompressed_size().is_some_and(|size| size > room.into()) {
        return Err(too_large());
    }
    for index in 0..archive.len() {
        let size = io::copy(&mut archive.by_index(index).map_err(damaged)?.take(room + 1), &mut io::sink())
            .map_err(damaged)?;
        room = room.checked_sub(size).ok_or_else(too_large)?;
    }
    Ok(())
}

fn text(value: &DataRef) -> String {
    match value {
        DataRef::SharedString(text) => encoding::trim(text).to_owned(),
        DataRef::String(text) | DataRef::DateTimeIso(text) => encoding::trim(text).to_owned(),
        DataRef::DateTime(time) if (1.0..3e6).contains(&time.as_f64()) => {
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
