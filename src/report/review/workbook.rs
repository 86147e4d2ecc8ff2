//! The sheets as an Excel workbook. Every cell is written as a string, so none can be a formula.

use rust_xlsxwriter::{Format, FormatAlign, FormatBorder, Workbook, XlsxError};

use super::Sheet;
use crate::model::text;

const WIDEST: usize = 70;
const LONGEST_CELL: usize = 32_000;

pub fn render(sheets: &[Sheet]) -> Result<Vec<u8>, XlsxError> {
    let mut workbook = Workbook::new();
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
            page.set_column_width(column, longest as f64 + 2.0)?
                .write_string_with_format(0, column, *title, &heading)?;
        }
        let mut last = (0, 0);
        for (row, cells) in (1_u32..).zip(&sheet.rows) {
            // LibreOffice does not fit these rows to their wrapped text by itself.
            let longest = cells.iter().map(|cell| cell.chars().count()).max().unwrap_or(0);
            if longest > WIDEST - 10 {
                page.set_row_height(row, 15.0 * longest.div_ceil(WIDEST - 10).min(27) as f64)?;
            }
            for (column, cell) in (0_u16..).zip(cells) {
                if !cell.is_empty() {
                    page.write_string_with_format(row, column, text::clip(&text::one_line(cell), LONGEST_CELL), &body)?;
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
