use super::{Done, Outcome, open, print};
use crate::config::Config;
use crate::model::text;

#[derive(clap::Args)]
pub struct Args {
    /// Also prove that the history still holds this chain head, from a report or a webhook's chain_head
    #[arg(long, value_name = "H", value_parser = parse_head)]
    head: Option<[u8; 32]>,
}

fn parse_head(text: &str) -> Result<[u8; 32], String> {
    hex::FromHex::from_hex(text.trim()).map_err(|_| "a chain head is 64 hexadecimal digits".to_owned())
}

pub async fn run(args: Args, config: &Config) -> Outcome {
    let mut verdict = open(config).await?.read().await?.verify(args.head.as_ref().map(|head| &head[..])).await?;
    if args.head.is_some() && verdict.found.is_none() {
        verdict.problems.push(
            "no commit has that head: the history was rewritten or cut short, or the head is another database's"
                .to_owned(),
        );
    }
    if !verdict.problems.is_empty() {
        // A closed pipe must not turn this into a success.
        let _ = print::line(format!("The history does NOT verify:\n  {}", verdict.problems.join("\n  ")));
        print::remark("Keep this file as evidence, and compare it with a backup.");
        return Ok(Done::Badly);
    }
    print::line(format!(
        "The history is intact: {}, {}.",
        text::count(verdict.commits as usize, "commit"),
        text::count(verdict.rows as usize, "row")
    ))?;
    verdict.found.map(|commit| print::line(format!("It holds the given head, at commit {commit}."))).transpose()?;
    verdict.head.map(|head| print::line(format!("Head: {head}"))).transpose()?;
    Ok(Done::Well)
}
