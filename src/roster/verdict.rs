//! What one row says of a person. They are active only if it was understood to say so.

use chrono::NaiveDate;

use super::layout::{Layout, Meaning};
use super::words::{Word, word};
use crate::sheet::Row;
use crate::sheet::values::{days, truth};

/// What one cell says. The later in this order counts.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Says {
    Nothing,
    Active,
    Unknown(Doubt),
    /// With their last day, if that is known.
    Left(Option<NaiveDate>),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    /// Under a column that says who is active.
    Status(usize),
    NotTrueOrFalse(usize),
    NotADate(usize),
    TwoDays(usize, NaiveDate, NaiveDate),
    /// Something that speaks of leaving, under another column.
    Elsewhere(usize),
}

/// For each cell, and at least for each column.
pub fn read(layout: &Layout, row: &Row, today: NaiveDate) -> Vec<Says> {
    let hires = layout.columns.iter().enumerate().filter(|(_, (_, meaning))| *meaning == Meaning::Hire);
    let hired = hires.filter_map(|(column, _)| days(&row.cell(column).to_lowercase())?.into_iter().min()).max();
    let says = |column: usize| {
        let meaning = layout.columns.get(column).map_or(&Meaning::Other, |(_, meaning)| meaning);
        cell(meaning, column, row.cell(column), today, hired)
    };
    (0..layout.columns.len().max(row.cells.len())).map(says).collect()
}

fn cell(meaning: &Meaning, column: usize, value: &str, today: NaiveDate, hired: Option<NaiveDate>) -> Says {
    let active_if = |is_active: bool| if is_active { Says::Active } else { Says::Left(None) };
    let flag = || truth(&value.to_lowercase());
    match (meaning, word(value)) {
        (Meaning::Address | Meaning::Hire | Meaning::Ignored, _) => Says::Nothing,
        (Meaning::ActiveIf(values), _) => active_if(values.contains(&value.to_lowercase())),
        (Meaning::Strict, word) => active_if(word == Some(Word::Active) || flag() == Some(true)),
        (Meaning::Status | Meaning::ActiveFlag, Some(word)) => active_if(word == Word::Active),
        (Meaning::Status, None) => Says::Unknown(Doubt::Status(column)),
        (Meaning::ActiveFlag, None) => flag().map_or(Says::Unknown(Doubt::Status(column)), active_if),
        (Meaning::LeftFlag, _) if value.is_empty() => Says::Nothing,
        (Meaning::LeftFlag, _) => {
            flag().map_or(Says::Unknown(Doubt::NotTrueOrFalse(column)), |has_left| active_if(!has_left))
        }
        (Meaning::End, _) => end(column, value, today, hired),
        (Meaning::SuspectDate, _) if matches!(end(column, value, today, hired), Says::Left(_)) => {
            Says::Unknown(Doubt::Elsewhere(column))
        }
        (Meaning::SecondStatus, Some(Word::Gone | Word::SwitchedOff)) => Says::Left(None),
        (Meaning::Other, Some(Word::Gone)) => Says::Unknown(Doubt::Elsewhere(column)),
        (Meaning::SuspectDate | Meaning::SecondStatus | Meaning::Other, _) => Says::Nothing,
    }
}

fn end(column: usize, value: &str, today: NaiveDate, hired: Option<NaiveDate>) -> Says {
    match days(&value.to_lowercase()).as_deref() {
        None => Says::Unknown(Doubt::NotADate(column)),
        Some([]) if matches!(word(value), Some(Word::Gone | Word::SwitchedOff)) => Says::Left(None),
        // It ended an earlier employment.
        Some(days) if days.iter().all(|day| Some(*day) < hired) => Says::Nothing,
        Some([one, other]) if (*one < today) != (*other < today) => Says::Unknown(Doubt::TwoDays(column, *one, *other)),
        Some([day]) if *day < today => Says::Left(Some(*day)),
        Some([day, _]) if *day < today => Says::Left(None),
        Some(_) => Says::Nothing,
    }
}
