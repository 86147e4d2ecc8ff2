//! The sheets as an Excel workbook. Every cell is written as a string, so none can be a formula.

use rust_xlsxwriter::{DataValidation, Format, FormatAlign, FormatBorder, Url, Workbook, XlsxError};
use strum::VariantNames;

use super::Sheet;
use super::assignments::{DECISION, LINK};
use crate::model::text;
use crate::review::returned::Decision;

const WIDEST: usize = 70;
const MAX_CELL: usize = 32_000;
/// Excel allows no more in a sheet. Further ones are plain text.
const MAX_LINKS: u32 = 65_000;

pub fn render(sheets: &[Sheet]) -> Result<Vec<u8>, XlsxError> {
    let mut workbook = Workbook::new();
    // The default takes longer than all else in a large report.
    workbook.set_zip_compression_level(1);
    let heading = Format::new().set_bold().set_background_color(0xe8_ee_ec).set_border_bottom(FormatBorder::Thin);
    // As Text, a cell that starts with `=` stays text even after someone edits it.
    let body = Format::new().set_num_format("@").set_align(FormatAlign::Top).set_text_wrap();
    for sheet in sheets {
        let page = workbook.add_worksheet_with_constant_memory()?;
        page.set_name(sheet.title)?
            .set_freeze_panes(1, 0)?
            .set_landscape()
            .set_print_fit_to_pages(1, 0)
            .set_repeat_rows(0, 0)?;
        for (column, title) in (0_u16..).zip(sheet.columns) {
            let cells = sheet.rows.iter().filter_map(|row| row.get(usize::from(column)));
            let longest =
                cells.map(|cell| cell.chars().count()).max().unwrap_or(0).max(title.len() + 3).clamp(10, WIDEST);
            page.set_column_width(column, if *title == LINK { 12.0 } else { longest as f64 + 2.0 })?
                .set_column_format(column, &body)?
                .write_string_with_format(0, column, *title, &heading)?;
            if *title == DECISION && sheet.columns.contains(&LINK) {
                let choices = DataValidation::new().allow_list_strings(Decision::VARIANTS)?;
                page.add_data_validation(1, column, sheet.rows.len().max(1) as u32, column, &choices)?;
            }
        }
        let (mut last, link) = ((0, 0), sheet.columns.iter().position(|title| *title == LINK));
        for (row, cells) in (1_u32..).zip(&sheet.rows) {
            // LibreOffice does not fit these rows to their wrapped text by itself.
            let wrapped = cells.iter().enumerate().filter(|(column, _)| Some(*column) != link);
            let longest = wrapped.map(|(_, cell)| cell.len()).max().unwrap_or(0);
            if longest > WIDEST - 10 {
                page.set_row_height(row, 15.0 * longest.div_ceil(WIDEST - 10).min(27) as f64)?;
            }
            for (column, cell) in (0_u16..).zip(cells) {
                if link == Some(column.into()) && row <= MAX_LINKS && cell.starts_with("http") {
                    page.write_url(row, column, Url::new(cell).set_text("Atlas"))?;
                } else if !cell.is_empty() {
                    let text = text::one_line(cell);
                    page.write_string(
                        row,
                        column,
                        if text.len() > MAX_CELL { text::clip(&text, MAX_CELL) } else { text },
                    )?;
                }
                last = (row, column);
            }
        }
        if sheet.columns.len() > 2 && last.0 > 0 {
            page.autofilter(0, 0, last.0, last.1)?;
        }
    }
    workbook.save_to_buffer()
}
