//! Takes a file's rows, and gives each exactly one outcome.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use chrono::NaiveDate;

use super::addresses::{addresses, is_one_address};
use super::layout::{Layout, Meaning};
use super::verdict::{self, Doubt, Says};
use super::words::{self, Word};
use crate::config::RosterSettings;
use crate::model::{Roster, Standing, start_of_day, text};
use crate::sheet::values::truth;
use crate::sheet::{self, Row};

/// A title and some notes may stand above the headings.
const MAX_TITLE_ROWS: usize = 20;
const MAX_VALUES_COUNTED: usize = 12;

pub fn read(bytes: &[u8], settings: &RosterSettings, today: NaiveDate) -> Result<Roster, String> {
    let mut reader = Reader::new(settings, today, BTreeSet::new());
    sheet::parse(bytes, &mut |row| reader.take(row))?;
    // A file is judged by presence alone only if nothing in it looks like a status.
    if !reader.status_like.is_empty() {
        reader = Reader::new(settings, today, reader.status_like);
        sheet::parse(bytes, &mut |row| reader.take(row))?;
    }
    reader.finish()
}

#[derive(Clone, Copy, Default)]
struct Tally {
    active: usize,
    left: usize,
    unknown: usize,
    without_an_address: usize,
}

struct Reader<'a> {
    settings: &'a RosterSettings,
    today: NaiveDate,
    layout: Option<Layout>,
    roster: Roster,
    /// The rows of the current sheet so far, while no layout is known.
    skipped: (String, usize),
    /// In a file with no known status, the columns that hold a value such as "active" or "false".
    status_like: BTreeSet<usize>,
    /// By column and value: what it was taken for, and in how many rows. None stands for all further values.
    counts: BTreeMap<usize, BTreeMap<Option<String>, (&'static str, usize)>>,
    doubts: HashSet<Arc<str>>,
    first_doubt: Option<Arc<str>>,
    rows: Tally,
    other_sheets: BTreeSet<String>,
}

impl<'a> Reader<'a> {
    fn new(settings: &'a RosterSettings, today: NaiveDate, status_like: BTreeSet<usize>) -> Self {
        let (layout, roster, skipped, counts, doubts, first_doubt, rows, other_sheets) = Default::default();
        Self { settings, today, layout, roster, skipped, status_like, counts, doubts, first_doubt, rows, other_sheets }
    }

    fn take(&mut self, row: &Row) -> Result<(), String> {
        let Some(layout) = self.layout.take() else { return self.look_for_headings(row) };
        let taken = match () {
            () if layout.sheet != row.sheet => self.take_from_another_sheet(row),
            () if layout.columns.is_empty() => self.take_from_a_plain_list(row),
            () => self.take_person(&layout, row),
        };
        self.layout = Some(layout);
        taken
    }

    fn look_for_headings(&mut self, row: &Row) -> Result<(), String> {
        self.skipped = (row.sheet.to_owned(), if self.skipped.0 == row.sheet { self.skipped.1 + 1 } else { 1 });
        if self.skipped.1 <= MAX_TITLE_ROWS {
            self.layout = Layout::recognise(row, self.settings, &self.status_like)?;
        }
        if self.layout.as_ref().is_some_and(|layout| layout.columns.is_empty()) { self.take(row) } else { Ok(()) }
    }

    /// It adds nobody, but may be a list of leavers.
    fn take_from_another_sheet(&mut self, row: &Row) -> Result<(), String> {
        self.other_sheets.insert(row.sheet.to_owned());
        let speaks_of_leaving = words::looks_like_a_status(&sheet::heading(row.sheet))
            && words::word(row.sheet) != Some(Word::Active)
            || row
                .cells
                .iter()
                .map(String::as_str)
                .chain([row.sheet])
                .any(|cell| words::word(cell) == Some(Word::Gone));
        if speaks_of_leaving && !self.settings.presence_only {
            let doubt = self.keep(format!(
                "they are also on the sheet \"{}\", which speaks of leaving. Correct it, or hide it",
                row.sheet
            ));
            row.cells
                .iter()
                .flat_map(|cell| addresses(cell))
                .for_each(|address| self.roster.cast_doubt(&address, doubt.clone()));
        }
        Ok(())
    }

    /// Each address is a person of their own.
    fn take_from_a_plain_list(&mut self, row: &Row) -> Result<(), String> {
        let found: Vec<String> = row.cells.iter().flat_map(|cell| addresses(cell)).collect();
        let remark = row
            .cells
            .iter()
            .find(|cell| !cell.is_empty() && !is_one_address(cell))
            .filter(|_| !self.settings.presence_only);
        let standing = match remark {
            Some(remark) if matches!(words::word(remark), Some(Word::Gone | Word::SwitchedOff)) => {
                return Err(format!(
                    "row {} has a status, and no heading says so. Add headings, or set email_column and status_column",
                    row.number
                ));
            }
            Some(remark) if !found.is_empty() => Standing::Unknown(self.keep(format!(
                "\"{}\" stands beside them in a list without headings. Add headings, or set presence_only in [roster]",
                text::clip(remark, 60)
            ))),
            _ => Standing::Active,
        };
        self.rows.without_an_address += usize::from(found.is_empty());
        found.into_iter().for_each(|address| self.add(&[address], &standing));
        Ok(())
    }

    fn take_person(&mut self, layout: &Layout, row: &Row) -> Result<(), String> {
        // In a workbook, a cell beyond the headings has not pushed the others out of place.
        if row.sheet.is_empty() && row.cells.iter().skip(layout.columns.len()).any(|cell| !cell.is_empty()) {
            return Err(format!(
                "row {} has more cells than there are headings. Put quotes around a value that holds the separator",
                row.number
            ));
        }
        let columns = || layout.columns.iter().enumerate().map(|(column, (_, meaning))| (column, meaning));
        let found: Vec<String> = columns()
            .filter(|(_, it)| **it == Meaning::Address)
            .flat_map(|(column, _)| addresses(row.cell(column)))
            .collect();
        if found.is_empty() {
            self.rows.without_an_address += 1;
            return Ok(());
        }
        if !layout.has_a_status() {
            // A lone letter or digit is more likely an initial or a count.
            let is_status_like =
                |cell: &str| words::word(cell).is_some() || cell.len() > 1 && truth(&cell.to_lowercase()).is_some();
            self.status_like.extend(
                columns()
                    .filter(|(column, it)| **it == Meaning::Other && is_status_like(row.cell(*column)))
                    .map(|(column, _)| column),
            );
        }
        let cells = verdict::read(layout, row, self.today);
        columns()
            .filter(|(_, meaning)| meaning.is_a_status())
            .for_each(|(column, _)| self.count(column, row.cell(column), &cells[column]));
        let standing = match cells.into_iter().max() {
            Some(Says::Left(day)) => {
                Standing::Left(day.and_then(|day| start_of_day(day.succ_opt()?, self.settings.timezone)))
            }
            Some(Says::Unknown(doubt)) => Standing::Unknown(self.keep(explain(&doubt, layout, row))),
            Some(Says::Active | Says::Nothing) | None => Standing::Active,
        };
        self.add(&found, &standing);
        Ok(())
    }

    fn add(&mut self, addresses: &[String], standing: &Standing) {
        self.roster.add(addresses, standing);
        match standing {
            Standing::Active => self.rows.active += 1,
            Standing::Left(_) => self.rows.left += 1,
            Standing::Unknown(_) => self.rows.unknown += 1,
        }
    }

    /// Many people can share one.
    fn keep(&mut self, doubt: String) -> Arc<str> {
        let doubt = self.doubts.get(doubt.as_str()).cloned().unwrap_or_else(|| doubt.into());
        self.doubts.insert(doubt.clone());
        self.first_doubt.get_or_insert(doubt.clone());
        doubt
    }

    fn count(&mut self, column: usize, value: &str, says: &Says) {
        let (values, value) = (self.counts.entry(column).or_default(), Some(text::clip(value, 40)));
        let taken_for = match says {
            Says::Active | Says::Nothing => "active",
            Says::Unknown(_) => "unknown",
            Says::Left(_) => "left",
        };
        let has_room = values.len() < MAX_VALUES_COUNTED || values.contains_key(&value);
        values.entry(value.filter(|_| has_room)).or_insert((taken_for, 0)).1 += 1;
    }

    fn finish(self) -> Result<Roster, String> {
        let no_addresses = match &self.settings.email_column {
            _ if self.skipped.1 == 0 => "it is empty. Export it again".to_owned(),
            Some(column) if self.layout.is_none() => format!("it has no column \"{column}\". Correct email_column"),
            _ => "no column of addresses was recognised. Set email_column, and status_column if it has one".to_owned(),
        };
        let Tally { active, left, unknown, without_an_address } = self.rows;
        match (&self.layout, &self.first_doubt) {
            (None, _) => Err(no_addresses),
            _ if active + left + unknown == 0 && without_an_address > 0 => Err(no_addresses),
            (_, Some(doubt)) if self.roster.headcount == 0 => {
                Err(format!("nobody in it is known to be active: {doubt}"))
            }
            _ if self.roster.headcount == 0 => {
                Err("it lists nobody who is active. Export it again, or check active_values".to_owned())
            }
            (Some(layout), _) => {
                let (reading, mut roster) = (self.reading(layout), self.roster);
                roster.reading = reading;
                Ok(roster)
            }
        }
    }

    fn reading(&self, layout: &Layout) -> Vec<String> {
        let named = |wanted: Meaning| {
            let columns = layout.columns.iter().filter(|(_, meaning)| *meaning == wanted);
            text::list(columns.map(|(heading, _)| format!("\"{heading}\"")), 8)
        };
        let Tally { active, left, unknown, without_an_address } = self.rows;
        let sheet = if layout.sheet.is_empty() { String::new() } else { format!("sheet \"{}\", ", layout.sheet) };
        let addresses = if layout.columns.is_empty() {
            "a plain list".to_owned()
        } else {
            format!("addresses under {}", named(Meaning::Address))
        };
        let mut lines = vec![format!("{sheet}{addresses}: {active} active, {left} left, {unknown} unknown")];
        for (column, values) in &self.counts {
            let counted = values.iter().map(|(value, (taken_for, count))| match value {
                Some(value) => format!("{count} \"{value}\" ({taken_for})"),
                None => format!("{count} with other values"),
            });
            lines.push(format!("under \"{}\": {}", layout.columns[*column].0, text::list(counted, usize::MAX)));
        }
        let others =
            [(Meaning::End, "a past day means left"), (Meaning::SecondStatus, "a word for leaving counts too")];
        let others = others
            .into_iter()
            .map(|(meaning, words)| (named(meaning), words))
            .filter(|(columns, _)| !columns.is_empty());
        lines.extend(others.map(|(columns, words)| format!("under {columns}, {words}")));
        lines.extend((!layout.has_a_status()).then(|| "it has no status, so being in it counts as active".to_owned()));
        lines.extend(
            (without_an_address > 0).then(|| format!("{} without an address", text::count(without_an_address, "row"))),
        );
        lines.extend(
            (!self.other_sheets.is_empty())
                .then(|| format!("nobody was taken from {}", text::list(&self.other_sheets, 5))),
        );
        lines
    }
}

/// Names the value, and the key that settles it.
fn explain(doubt: &Doubt, layout: &Layout, row: &Row) -> String {
    let found = |column: usize| {
        let heading =
            layout.columns.get(column).map_or("no heading".to_owned(), |(heading, _)| format!("\"{heading}\""));
        format!("\"{}\" under {heading}", text::clip(row.cell(column), 60))
    };
    match *doubt {
        Doubt::Status(column) => format!(
            "{} is known neither as active nor as left. List every value that means active in active_values of [roster]. \
             If that column is no status, set status_column or presence_only",
            found(column)
        ),
        Doubt::Elsewhere(column) => {
            format!("{} speaks of leaving. If that is the status, name it in status_column of [roster]", found(column))
        }
        Doubt::NotTrueOrFalse(column) => format!("{} is neither true nor false. Correct it", row.place(column)),
        Doubt::NotADate(column) => format!("{} is not a date. Write it like 2027-03-31", row.place(column)),
        Doubt::TwoDays(column, one, other) => {
            format!("{} could mean {one} or {other}. Write the dates like 2027-03-31", row.place(column))
        }
    }
}
