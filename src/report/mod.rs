//! Gathers the evidence for an access review. The same sheets are written as HTML, as a workbook and as CSVs, with
//! one manifest of checksums.

mod access;
mod assignments;
mod changes;
mod coverage;
mod files;
mod html;
mod inventory;
mod leavers;
mod policy;
mod reviews;
mod summary;
mod workbook;

use std::path::Path;
use std::sync::Arc;

use chrono_tz::Tz;

use self::coverage::Coverage;
use self::summary::Summary;
use crate::config::Config;
use crate::model::{Roster, Time, text};
use crate::query::caveats::Caveat;
use crate::query::view::{Question, View};
use crate::query::{self, QueryError, Result};
use crate::roster::RosterFile;
use crate::store::Store;

/// One table of the report.
pub struct Sheet {
    /// The name of the sheet's CSV file, without `.csv`.
    pub file_stem: &'static str,
    pub title: &'static str,
    /// Explains to the auditor what the sheet holds.
    pub description: &'static str,
    pub columns: &'static [&'static str],
    /// Each row has one cell for each of `columns`.
    pub rows: Vec<Vec<String>>,
}

pub struct Review {
    /// The summary comes first, and the sheet that reviewers fill in comes second.
    sheets: Vec<Sheet>,
    /// The period's start, end and time zone, in words.
    period: String,
    /// What the reader must know before relying on the report.
    pub caveats: Vec<Caveat>,
    /// The hash of the history's last commit.
    pub head: String,
    /// Whether the history passed verification.
    pub is_verified: bool,
}

/// What the sheets are made from.
struct Inputs<'a> {
    store: &'a Store,
    config: &'a Config,
    /// The period's start.
    from: Time,
    /// The state of Atlas at the period's end.
    view: &'a View,
    /// None if no roster is configured, or if it could not be read.
    roster: Option<&'a Roster>,
    times: TimeFormat,
}

/// Formats times in the report's time zone.
#[derive(Clone, Copy)]
struct TimeFormat {
    zone: Tz,
}

impl TimeFormat {
    fn format(self, time: Time) -> String {
        time.with_timezone(&self.zone).format("%F %T").to_string()
    }

    /// Returns an empty cell if there is no time.
    fn format_optional(self, time: Option<Time>) -> String {
        time.map(|time| self.format(time)).unwrap_or_default()
    }
}

impl Review {
    pub async fn gather(store: &Store, config: &Config, from: Time, to: Time) -> Result<Self> {
        // Verification reads the whole history, so it runs while the sheets are being made.
        let verification = tokio::spawn({
            let store = store.clone();
            async move { store.read().await?.verify(None).await }
        });

        let question = Question { at: Some(to), policy: Some(&config.policy), ..Question::default() };
        let view = View::open(store, question).await?;
        let mut caveats: Vec<Caveat> = view.caveats.iter().map(at_period_end).collect();
        let roster = read_roster(store, config, &mut caveats).await;
        let times = TimeFormat { zone: config.timezone };
        let inputs = Inputs { store, config, from, view: &view, roster: roster.as_deref(), times };

        let access = access::read(&inputs).await?;
        let violations = policy::violations(&inputs).await?;
        let assignments_sheet = assignments::sheet(&inputs, &access.assignments).await?;
        let leavers_sheet = leavers::sheet(&inputs, &access.assignments, &violations).await?;
        let changes_sheet = changes::sheet(&inputs).await?;
        let violations_sheet = policy::violations_sheet(&inputs, violations);
        let coverage = coverage::read(&inputs).await?;
        let verification =
            verification.await.map_err(|error| QueryError::Write("the report".to_owned(), error.to_string()))??;

        caveats.extend(history_caveats(&coverage, &verification.problems, times));
        // Warnings come before notes.
        caveats.sort_by_key(|caveat| !caveat.is_doubt());

        let period = format!("{} to {} ({})", times.format(from), times.format(to), times.zone);
        let is_verified = verification.problems.is_empty();
        let head = verification.head.unwrap_or_default();
        let summary =
            Summary { period: &period, polls: &coverage.polls, chain_head: &head, is_verified, caveats: &caveats };

        let mut sheets = vec![
            summary.sheet(&inputs),
            assignments_sheet,
            access.privileged_roles,
            access.project_roles,
            access.organization_roles,
            changes_sheet,
            leavers_sheet,
            access.invitations,
            violations_sheet,
            policy::exceptions_sheet(&config.policy, to, times),
            coverage.sheet,
        ];
        sheets.extend(inventory::sheets(&inputs).await?);
        sheets.push(reviews::sheet(&inputs).await?);
        Ok(Self { sheets, period, caveats, head, is_verified })
    }

    /// Writes the report into `folder`, and returns the names of its files. It never replaces a file, since that may
    /// be evidence that someone has already signed.
    pub fn write(&self, folder: &Path) -> Result<Vec<String>> {
        files::write(self, folder)
    }
}

fn at_period_end(caveat: &Caveat) -> Caveat {
    Caveat { text: format!("At the period's end, {}.", caveat.text), ..caveat.clone() }
}

/// Reads the roster, if one is configured. If it cannot be used, the report goes on without it and gets a caveat.
async fn read_roster(store: &Store, config: &Config, caveats: &mut Vec<Caveat>) -> Option<Arc<Roster>> {
    let file = Arc::new(RosterFile::new(config.roster.clone()?));
    match query::leavers::roster(file, Some(store)).await {
        Ok(roster) => Some(roster),
        Err(reason) => {
            caveats.push(Caveat::doubt(&format!("Leavers may be missing: {reason}.")));
            None
        }
    }
}

/// Says in which ways the history is not a complete and verified record of the period.
fn history_caveats(coverage: &Coverage, verification_problems: &[String], times: TimeFormat) -> Vec<Caveat> {
    let mut caveats = Vec::new();
    if coverage.blind_spots > 0 {
        let blind_spots = text::count(coverage.blind_spots, "blind spot");
        caveats.push(Caveat::doubt(&format!("The period has {blind_spots}; see Coverage.")));
    }
    if let Some(problem) = verification_problems.first() {
        caveats.push(Caveat::doubt(&format!("The history fails verification: {problem}.")));
    }
    if let Some(start) = coverage.history_start {
        caveats.push(Caveat::note(&format!("The history starts at {}, within the period.", times.format(start))));
    }
    caveats
}
