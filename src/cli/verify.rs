//! `verify`: checks the hash chain of the history, to show that it has not been altered.

use serde::Serialize;

use super::print::{self, Output};
use super::{CommandResult, ExitStatus, open_store};
use crate::config::Config;
use crate::model::text;
use crate::output::{Format, Row};

#[derive(clap::Args)]
pub struct Args {
    /// Also prove that the history still holds this chain head, from a report or a webhook's chain_head
    #[arg(long, value_name = "H", value_parser = parse_head)]
    head: Option<[u8; 32]>,
    #[command(flatten)]
    output: Output,
}

fn parse_head(text: &str) -> Result<[u8; 32], String> {
    hex::FromHex::from_hex(text.trim()).map_err(|_| "a chain head is 64 hexadecimal digits".to_owned())
}

/// One row of the output: a problem, a remark, or the statement that the history is intact. Every row repeats the
/// figures of the whole history.
#[derive(Clone, Serialize)]
struct Finding {
    /// "ok", "failed" or "note".
    result: &'static str,
    detail: String,
    commits: i64,
    rows: u64,
    head: Option<String>,
    /// The commit whose hash was given with `--head`.
    head_commit: Option<i64>,
}

impl Row for Finding {
    const COLUMNS: &[&str] = &["result", "detail", "commits", "rows", "head", "head_commit"];
    const SHOWN: &[(&str, &str)] = &[];

    fn cells(&self) -> Vec<String> {
        vec![
            self.result.to_owned(),
            self.detail.clone(),
            self.commits.to_string(),
            self.rows.to_string(),
            self.head.clone().unwrap_or_default(),
            self.head_commit.map(|commit| commit.to_string()).unwrap_or_default(),
        ]
    }
}

/// Everything that the command prints.
struct Findings {
    /// The row that is shown if there are no problems. The other rows copy its figures.
    intact: Finding,
    problems: Vec<String>,
    remarks: Vec<String>,
}

pub async fn run(args: Args, config: &Config) -> CommandResult {
    let findings = verify(config, args.head).await?;
    let printed = if args.output.format == Format::Table {
        findings.print_text()
    } else {
        findings.print_rows(args.output).await
    };

    // The error of a closed pipe exits with 0, so a failure has to be returned before it.
    if !findings.is_intact() {
        print::remark("Keep this file as evidence, and compare it with a backup.");
        return Ok(ExitStatus::Failure);
    }
    printed?;
    Ok(ExitStatus::Success)
}

async fn verify(config: &Config, given_head: Option<[u8; 32]>) -> anyhow::Result<Findings> {
    let store = open_store(config).await?;
    let verification = store.read().await?.verify(given_head.as_ref().map(|head| head.as_slice())).await?;

    let mut problems = verification.problems;
    if given_head.is_some() && verification.found.is_none() {
        let problem =
            "no commit has that head: the history was rewritten or cut short, or the head is another database's";
        problems.push(problem.to_owned());
    }

    let commits = text::count(verification.commits as usize, "commit");
    let rows = text::count(verification.rows as usize, "row");
    let intact = Finding {
        result: "ok",
        detail: format!("The history is intact: {commits}, {rows}."),
        commits: verification.commits,
        rows: verification.rows,
        head: verification.head,
        head_commit: verification.found,
    };
    Ok(Findings { intact, problems, remarks: verification.remarks })
}

impl Findings {
    fn is_intact(&self) -> bool {
        self.problems.is_empty()
    }

    fn print_text(&self) -> anyhow::Result<()> {
        for remark in &self.remarks {
            print::note(remark);
        }

        let mut lines = Vec::new();
        if self.is_intact() {
            lines.push(self.intact.detail.clone());
            if let Some(commit) = self.intact.head_commit {
                lines.push(format!("It holds the given head, at commit {commit}."));
            }
            if let Some(head) = &self.intact.head {
                lines.push(format!("Head: {head}"));
            }
        } else {
            lines.push("The history does NOT verify:".to_owned());
            lines.extend(self.problems.iter().map(|problem| format!("  {problem}")));
        }
        print::line(lines.join("\n"))
    }

    async fn print_rows(&self, output: Output) -> anyhow::Result<()> {
        let mut rows = Vec::new();
        if self.is_intact() {
            rows.push(self.intact.clone());
        }
        for problem in &self.problems {
            rows.push(Finding { result: "failed", detail: problem.clone(), ..self.intact.clone() });
        }
        for remark in &self.remarks {
            rows.push(Finding { result: "note", detail: remark.clone(), ..self.intact.clone() });
        }
        output.rows(rows).await?;
        Ok(())
    }
}
