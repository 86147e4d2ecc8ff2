use serde::Serialize;

use super::print::{self, Output};
use super::{CommandResult, Done, open};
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

/// One problem or remark, or the word that there is no problem.
#[derive(Serialize)]
struct Finding {
    result: &'static str,
    detail: String,
    commits: i64,
    rows: u64,
    head: Option<String>,
    /// The commit that has the given head.
    head_commit: Option<i64>,
}

impl Row for Finding {
    const COLUMNS: &[&str] = &["result", "detail", "commits", "rows", "head", "head_commit"];
    const SHOWN: &[(&str, &str)] = &[];

    fn cells(&self) -> Vec<String> {
        let (head, commit) = (self.head.clone().unwrap_or_default(), self.head_commit.map(|it| it.to_string()));
        vec![
            self.result.to_owned(),
            self.detail.clone(),
            self.commits.to_string(),
            self.rows.to_string(),
            head,
            commit.unwrap_or_default(),
        ]
    }
}

fn parse_head(text: &str) -> Result<[u8; 32], String> {
    hex::FromHex::from_hex(text.trim()).map_err(|_| "a chain head is 64 hexadecimal digits".to_owned())
}

pub async fn run(args: Args, config: &Config) -> CommandResult {
    let mut verdict = open(config).await?.read().await?.verify(args.head.as_ref().map(|head| &head[..])).await?;
    if args.head.is_some() && verdict.found.is_none() {
        verdict.problems.push(
            "no commit has that head: the history was rewritten or cut short, or the head is another database's"
                .to_owned(),
        );
    }
    let is_intact = verdict.problems.is_empty();
    let (commits, rows) = (text::count(verdict.commits as usize, "commit"), text::count(verdict.rows as usize, "row"));
    let intact = format!("The history is intact: {commits}, {rows}.");
    let printed = if args.output.format == Format::Table {
        let mut lines = vec![if is_intact { intact } else { "The history does NOT verify:".to_owned() }];
        lines.extend(verdict.problems.iter().map(|problem| format!("  {problem}")));
        lines.extend(
            verdict.found.filter(|_| is_intact).map(|commit| format!("It holds the given head, at commit {commit}.")),
        );
        lines.extend(verdict.head.filter(|_| is_intact).map(|head| format!("Head: {head}")));
        verdict.remarks.iter().for_each(|remark| print::remark(&format!("note: {remark}")));
        print::line(lines.join("\n"))
    } else {
        let (commits, rows, head_commit) = (verdict.commits, verdict.rows, verdict.found);
        let finding =
            |result, detail| Finding { result, detail, commits, rows, head: verdict.head.clone(), head_commit };
        let problems = verdict.problems.into_iter().map(|it| finding("failed", it));
        let remarks = verdict.remarks.into_iter().map(|it| finding("note", it));
        args.output
            .rows(problems.chain(is_intact.then(|| finding("ok", intact))).chain(remarks).collect())
            .await
            .map(drop)
    };
    if is_intact {
        return printed.map(|()| Done::Well);
    }
    // A closed pipe must not turn this into a success.
    print::remark("Keep this file as evidence, and compare it with a backup.");
    Ok(Done::Badly)
}
