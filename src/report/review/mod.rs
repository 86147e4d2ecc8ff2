//! Evidence for an access review: the same sheets as HTML, as a workbook and as CSVs, under one manifest.

mod access;
mod html;
mod period;
mod workbook;

use std::fs;
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use chrono_tz::Tz;
use sha2::{Digest, Sha256};

use super::output::{BOM, write_csv};
use super::view::{Question, View};
use super::{ReportError, Result};
use crate::model::{self, Policy, Time, text};
use crate::store::Store;

pub struct Sheet {
    /// The CSV's name, less `.csv`.
    pub file: &'static str,
    pub title: &'static str,
    /// What the sheet holds, for the auditor.
    pub about: &'static str,
    pub columns: &'static [&'static str],
    pub rows: Vec<Vec<String>>,
}

pub struct Review {
    /// The summary comes first.
    sheets: Vec<Sheet>,
    period: String,
    /// What the reader must know before relying on it.
    pub warnings: Vec<String>,
    pub head: String,
    pub is_verified: bool,
}

/// Writes times in the report's zone.
#[derive(Clone, Copy)]
struct Clock(Tz);

impl Clock {
    fn show(self, at: impl Into<Option<Time>>) -> String {
        at.into().map(|at| at.with_timezone(&self.0).format("%F %T").to_string()).unwrap_or_default()
    }
}

impl Review {
    pub async fn gather(store: &Store, policy: &Policy, timezone: Tz, from: Time, to: Time) -> Result<Self> {
        let clock = Clock(timezone);
        let view = View::open(store, Question { at: Some(to), ..Question::default() }).await?;
        let verdict = store.read().await?.verify(None).await?;
        let [access, privileged, organization, invitations] = access::sheets(store, &view, policy, clock).await?;
        let changes = period::changes(store, from, to, clock).await?;
        let violations = period::violations(store, from, to, clock).await?;
        let (coverage, polls, blind) = period::coverage(store, &view, from, clock).await?;

        let mut warnings: Vec<String> =
            view.caveats.iter().map(|caveat| format!("At the period's end, {}.", caveat.text)).collect();

        warnings
            .extend((blind > 0).then(|| format!("The period has {}; see Coverage.", text::count(blind, "blind spot"))));
        warnings.extend(verdict.problems.first().map(|problem| format!("The history fails verification: {problem}.")));
        let (period, head) =
            (format!("{} to {} ({})", clock.show(from), clock.show(to), clock.0), verdict.head.unwrap_or_default());
        let facts = [
            ("Period", period.clone()),
            ("Time zone", clock.0.to_string()),
            ("Organizations", text::list(view.worlds.iter().map(|world| &world.org.scope.name), usize::MAX)),
            ("Projects watched", view.projects().count().to_string()),
            ("Sources", text::list(view.sources().iter().map(ToString::to_string), usize::MAX)),
            ("Polls made", polls),
            ("Rules now in force", period::rules(policy)),
            ("Chain head", head.clone()),
            ("Chain check", if verdict.problems.is_empty() { "passed" } else { "FAILED" }.to_owned()),
            ("Written", format!("{} by atlas-audit {}", clock.show(model::now()), env!("CARGO_PKG_VERSION"))),
        ];
        let facts = facts.into_iter().chain(warnings.iter().map(|warning| ("Warning", warning.clone())));
        let rows = facts.map(|(name, value)| vec![name.to_owned(), value]).collect();
        let summary = Sheet { file: "summary", title: "Summary", about: "", columns: &["Item", "Value"], rows };
        let exceptions = period::exceptions(policy, to, clock);
        let sheets =
            vec![summary, privileged, access, organization, changes, invitations, violations, exceptions, coverage];
        Ok(Self { sheets, period, warnings, head, is_verified: verdict.problems.is_empty() })
    }

    /// Never replaces a file, since it may be evidence that someone has already signed. Returns the files' names.
    pub fn write(&self, folder: &Path) -> Result<Vec<String>> {
        let failed = |path: &Path, error: &dyn std::error::Error| {
            ReportError::Write(path.display().to_string(), error.to_string())
        };
        let workbook = workbook::render(&self.sheets).map_err(|error| failed(folder, &error))?;
        let mut files =
            vec![("report.html".to_owned(), html::render(self).into_bytes()), ("report.xlsx".to_owned(), workbook)];
        for sheet in &self.sheets {
            let mut csv = BOM.to_vec();
            write_csv(&mut csv, [sheet.columns])
                .and_then(|()| write_csv(&mut csv, &sheet.rows))
                .map_err(|error| failed(folder, &error))?;
            files.push((format!("{}.csv", sheet.file), csv));
        }
        let manifest: String =
            files.iter().map(|(name, bytes)| format!("{}  {name}\n", hex::encode(Sha256::digest(bytes)))).collect();
        files.push(("SHA256SUMS".to_owned(), manifest.into_bytes()));

        if let Some((name, _)) = files.iter().find(|(name, _)| folder.join(name).exists()) {
            return Err(ReportError::Usage(format!("{} already holds {name}; choose another --out", folder.display())));
        }
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(|error| failed(folder, &error))?;
        for (name, bytes) in &files {
            let path = folder.join(name);
            fs::File::create_new(&path)
                .and_then(|mut file| file.write_all(bytes))
                .map_err(|error| failed(&path, &error))?;
        }
        Ok(files.into_iter().map(|(name, _)| name).collect())
    }
}
