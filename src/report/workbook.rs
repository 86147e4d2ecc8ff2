//! Renders the sheets as an Excel workbook. Every cell is written as a string or a link, so none can be a formula.

use rust_xlsxwriter::{DataValidation, Format, FormatAlign, FormatBorder, Url, Workbook, Worksheet, XlsxError};
use strum::VariantNames;

use super::Sheet;
use super::assignments::{DECISION_COLUMN, LINK_COLUMN};
use crate::model::text;
use crate::review::returned::Decision;

/// A column is sized for its longest text, but for no fewer and no more characters than these.
const MIN_COLUMN_CHARS: usize = 10;
const MAX_COLUMN_CHARS: usize = 70;
const LINK_COLUMN_WIDTH: f64 = 12.0;

/// An estimate of how much text fits on a line of the widest column when it is wrapped at words.
const BYTES_PER_LINE: usize = MAX_COLUMN_CHARS - 10;
const LINE_HEIGHT_POINTS: f64 = 15.0;
/// Excel limits a row's height to 409 points.
const MAX_ROW_LINES: usize = 27;

/// Excel limits a cell to 32,767 characters.
const MAX_CELL_BYTES: usize = 32_000;
/// Excel limits the number of links in a sheet. Further ones are written as plain text.
const MAX_LINKS: u32 = 65_000;

pub fn render(sheets: &[Sheet]) -> Result<Vec<u8>, XlsxError> {
    let mut workbook = Workbook::new();
    // At the default level, compression takes longer than everything else in a large report.
    workbook.set_zip_compression_level(1);

    for sheet in sheets {
        let worksheet = workbook.add_worksheet_with_constant_memory()?;
        set_up_page(worksheet, sheet)?;
        write_columns(worksheet, sheet)?;
        write_rows(worksheet, sheet)?;
        add_filter(worksheet, sheet)?;
    }
    workbook.save_to_buffer()
}

/// Keeps the heading in view while scrolling and on every printed page, and prints the sheet one page wide.
fn set_up_page(worksheet: &mut Worksheet, sheet: &Sheet) -> Result<(), XlsxError> {
    worksheet.set_name(sheet.title)?;
    worksheet.set_freeze_panes(1, 0)?;
    worksheet.set_landscape();
    worksheet.set_print_fit_to_pages(1, 0);
    worksheet.set_repeat_rows(0, 0)?;
    Ok(())
}

/// Writes each column's heading, and sets its width and format.
fn write_columns(worksheet: &mut Worksheet, sheet: &Sheet) -> Result<(), XlsxError> {
    let heading_format =
        Format::new().set_bold().set_background_color(0xe8_ee_ec).set_border_bottom(FormatBorder::Thin);
    // In the number format "@" (Text), a cell that starts with `=` stays text even after someone edits it.
    let body_format = Format::new().set_num_format("@").set_align(FormatAlign::Top).set_text_wrap();
    // The sheet "Access review" has a column "Decision" too, but only the assignments offer a list to choose from.
    let is_assignments_sheet = sheet.columns.contains(&LINK_COLUMN);

    for (column, title) in (0_u16..).zip(sheet.columns) {
        worksheet.set_column_width(column, column_width(sheet, column, title))?;
        worksheet.set_column_format(column, &body_format)?;
        worksheet.write_string_with_format(0, column, *title, &heading_format)?;

        if is_assignments_sheet && *title == DECISION_COLUMN {
            let choices = DataValidation::new().allow_list_strings(Decision::VARIANTS)?;
            let last_row = sheet.rows.len().max(1) as u32;
            worksheet.add_data_validation(1, column, last_row, column, &choices)?;
        }
    }
    Ok(())
}

fn column_width(sheet: &Sheet, column: u16, title: &str) -> f64 {
    if title == LINK_COLUMN {
        return LINK_COLUMN_WIDTH;
    }
    let cells = sheet.rows.iter().filter_map(|row| row.get(usize::from(column)));
    let cell_chars = cells.map(|cell| cell.chars().count()).max().unwrap_or(0);
    // The heading shares its cell with the filter's button.
    let heading_chars = title.len() + 3;
    let chars = cell_chars.max(heading_chars).clamp(MIN_COLUMN_CHARS, MAX_COLUMN_CHARS);
    chars as f64 + 2.0
}

fn write_rows(worksheet: &mut Worksheet, sheet: &Sheet) -> Result<(), XlsxError> {
    let link_column = sheet.columns.iter().position(|title| *title == LINK_COLUMN);

    for (row, cells) in (1_u32..).zip(&sheet.rows) {
        // LibreOffice does not fit these rows to their wrapped text by itself.
        let line_count = wrapped_line_count(cells, link_column);
        if line_count > 1 {
            worksheet.set_row_height(row, LINE_HEIGHT_POINTS * line_count.min(MAX_ROW_LINES) as f64)?;
        }

        for (column, cell) in (0_u16..).zip(cells) {
            let is_link = link_column == Some(usize::from(column)) && cell.starts_with("http");
            if is_link && row <= MAX_LINKS {
                worksheet.write_url(row, column, Url::new(cell).set_text("Atlas"))?;
            } else if !cell.is_empty() {
                worksheet.write_string(row, column, cell_text(cell))?;
            }
        }
    }
    Ok(())
}

/// Estimates how many lines a row's longest cell takes. A link does not count, because its URL is not shown.
fn wrapped_line_count(cells: &[String], link_column: Option<usize>) -> usize {
    let text_cells = cells.iter().enumerate().filter(|(column, _)| Some(*column) != link_column);
    let max_bytes = text_cells.map(|(_, cell)| cell.len()).max().unwrap_or(0);
    max_bytes.div_ceil(BYTES_PER_LINE)
}

fn cell_text(cell: &str) -> String {
    let line = text::one_line(cell);
    if line.len() > MAX_CELL_BYTES { text::clip(&line, MAX_CELL_BYTES) } else { line }
}

/// Adds filter buttons to the heading, unless the sheet is empty or is the two-column summary.
fn add_filter(worksheet: &mut Worksheet, sheet: &Sheet) -> Result<(), XlsxError> {
    if sheet.columns.len() > 2 && !sheet.rows.is_empty() {
        let last_row = sheet.rows.len() as u32;
        let last_column = sheet.columns.len() as u16 - 1;
        worksheet.autofilter(0, 0, last_row, last_column)?;
    }
    Ok(())
}
