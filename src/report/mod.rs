//! Evidence for an access review: the same sheets as HTML, as a workbook and as CSVs, under one manifest.

mod access;
mod assignments;
mod coverage;
mod html;
mod inventory;
mod leavers;
mod period;
mod workbook;

use std::fs;
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;

use chrono_tz::Tz;
use sha2::{Digest, Sha256};

use crate::config::Config;
use crate::model::{self, Roster, Time, text};
use crate::output::{BOM, write_csv};
use crate::query::caveats::Caveat;
use crate::query::view::{Question, View};
use crate::query::{QueryError, Result, violations};
use crate::roster::RosterFile;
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
    pub caveats: Vec<Caveat>,
    pub head: String,
    pub is_verified: bool,
}

/// What the sheets are made from.
#[derive(Clone, Copy)]
struct Subject<'a> {
    store: &'a Store,
    config: &'a Config,
    from: Time,
    /// The period's end.
    view: &'a View,
    roster: Option<&'a Roster>,
    clock: Clock,
}

/// Writes times in the report's zone.
#[derive(Clone, Copy)]
struct Clock(Tz);

impl Clock {
    fn show(self, at: impl Into<Option<Time>>) -> String {
        at.into().map(|at| at.with_timezone(&self.0).format("%F %T").to_string()).unwrap_or_default()
    }
}

/// One of the report's files, before it is written.
struct File {
    name: String,
    bytes: Vec<u8>,
    sha256: String,
}

impl File {
    fn new(name: &str, bytes: Vec<u8>) -> Self {
        Self { name: name.to_owned(), sha256: hex::encode(Sha256::digest(&bytes)), bytes }
    }
}

impl Review {
    pub async fn gather(store: &Store, config: &Config, from: Time, to: Time) -> Result<Self> {
        let checked = store.clone();
        let verdict = tokio::spawn(async move { checked.read().await?.verify(None).await });
        let view =
            View::open(store, Question { at: Some(to), policy: Some(&config.policy), ..Question::default() }).await?;
        let at_the_end = |it: &Caveat| Caveat { text: format!("At the period's end, {}.", it.text), ..it.clone() };
        let mut caveats: Vec<Caveat> = view.caveats.iter().map(at_the_end).collect();
        let mut roster = None;
        if let Some(settings) = config.roster.clone() {
            let read = crate::query::leavers::roster(Arc::new(RosterFile::new(settings)), Some(store)).await;
            roster = read.map_err(|why| caveats.push(Caveat::doubt(&format!("Leavers may be missing: {why}.")))).ok();
        }

        let (clock, policy) = (Clock(config.timezone), &config.policy);
        let subject = Subject { store, config, from, view: &view, roster: roster.as_deref(), clock };
        let ([access, privileged, organization, invitations], held) = access::sheets(&subject).await?;
        let broken = violations::until(store, Some(to)).await?;
        let assignments = assignments::sheet(&subject, &held).await?;
        let leavers = leavers::sheet(&subject, &held, &broken).await?;
        let (changes, violations) = (period::changes(&subject).await?, period::violations(&subject, broken));
        let coverage::Coverage { sheet: coverage, polls, blind_spots, starts } = coverage::read(&subject).await?;
        let verdict =
            verdict.await.map_err(|error| QueryError::Write("the report".to_owned(), error.to_string()))??;

        let blind = format!("The period has {}; see Coverage.", text::count(blind_spots, "blind spot"));
        caveats.extend((blind_spots > 0).then(|| Caveat::doubt(&blind)));
        caveats.extend(
            verdict.problems.first().map(|it| Caveat::doubt(&format!("The history fails verification: {it}."))),
        );
        caveats.extend(
            starts.map(|at| Caveat::note(&format!("The history starts at {}, within the period.", clock.show(at)))),
        );
        caveats.sort_by_key(|caveat| !caveat.is_doubt);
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
            (
                "Leavers' access to end within",
                config.roster.as_ref().and_then(|it| it.revoke_within).map_or("not set".to_owned(), text::span),
            ),
            ("Chain head", head.clone()),
            ("Chain check", if verdict.problems.is_empty() { "passed" } else { "FAILED" }.to_owned()),
            ("Written", format!("{} by atlas-audit {}", clock.show(model::now()), env!("CARGO_PKG_VERSION"))),
        ];
        let facts = facts
            .into_iter()
            .chain(caveats.iter().map(|it| (if it.is_doubt { "Warning" } else { "Note" }, it.text.clone())));
        let rows = facts.map(|(name, value)| vec![name.to_owned(), value]).collect();
        let summary = Sheet { file: "summary", title: "Summary", about: "", columns: &["Item", "Value"], rows };
        let exceptions = period::exceptions(policy, to, clock);
        let mut sheets = vec![
            summary,
            assignments,
            privileged,
            access,
            organization,
            changes,
            leavers,
            invitations,
            violations,
            exceptions,
            coverage,
        ];
        sheets.extend(inventory::sheets(&subject).await?);
        sheets.push(period::reviews(&subject).await?);
        Ok(Self { sheets, period, caveats, head, is_verified: verdict.problems.is_empty() })
    }

    /// Never replaces a file, since it may be evidence that someone has already signed. Returns the files' names.
    pub fn write(&self, folder: &Path) -> Result<Vec<String>> {
        let failed = |path: &Path, error: &dyn std::error::Error| {
            QueryError::Write(path.display().to_string(), error.to_string())
        };
        let as_text = || {
            let mut files = vec![File::new("report.html", html::render(self).into_bytes())];
            for sheet in &self.sheets {
                let mut csv = BOM.to_vec();
                write_csv(&mut csv, [sheet.columns])?;
                write_csv(&mut csv, &sheet.rows)?;
                files.push(File::new(&format!("{}.csv", sheet.file), csv));
            }
            std::io::Result::Ok(files)
        };
        let (mut files, mut workbook) = (Ok(Vec::new()), Ok(Vec::new()));
        std::thread::scope(|scope| {
            scope.spawn(|| files = as_text());
            workbook = workbook::render(&self.sheets);
        });
        let mut files = files.map_err(|error| failed(folder, &error))?;
        files.insert(1, File::new("report.xlsx", workbook.map_err(|error| failed(folder, &error))?));
        let manifest: String = files.iter().map(|File { name, sha256, .. }| format!("{sha256}  {name}\n")).collect();
        files.push(File::new("SHA256SUMS", manifest.into_bytes()));

        if let Some(File { name, .. }) = files.iter().find(|file| folder.join(&file.name).exists()) {
            return Err(QueryError::Usage(format!("{} already holds {name}; choose another --out", folder.display())));
        }
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(|error| failed(folder, &error))?;
        for File { name, bytes, .. } in &files {
            let path = folder.join(name);
            fs::File::create_new(&path)
                .and_then(|mut file| file.write_all(bytes))
                .map_err(|error| failed(&path, &error))?;
        }
        Ok(files.into_iter().map(|file| file.name).collect())
    }
}
