use std::path::PathBuf;

use strum::IntoEnumIterator;

use super::print::{self, Output};
use super::{CommandResult, Done, open};
use crate::config::{Config, ConfigError};
use crate::model::text;
use crate::review::{self, State, signed};
use crate::store::Store;

const MAX_NAMED: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    /// A report's workbook or its assignments.csv, with keep or revoke under Decision; one from each reviewer
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// If the review is complete, store its decisions in the history under this name
    #[arg(long, value_name = "NAME")]
    sign: Option<String>,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args, config: &Config) -> CommandResult {
    let signer = args.sign.as_deref().map(|name| text::one_line(name.trim()));
    if signer.as_ref().is_some_and(|name| name.is_empty() || name.len() > 200) {
        return Err(ConfigError("--sign takes the name of whoever signs, of up to 200 characters".to_owned()).into());
    }
    let store = open(config).await?;
    let mut outcome = review::follow_up(&store, &config.policy, &args.files).await?;
    let (is_complete, obstacles) = (outcome.is_complete(), outcome.obstacles());
    let counts = State::iter().map(|state| (state, outcome.rows.iter().filter(|row| row.state == state).count()));
    let tally: Vec<String> =
        counts.filter(|(_, count)| *count > 0).map(|(state, count)| format!("{count} {state}")).collect();

    let count = args.output.rows(std::mem::take(&mut outcome.rows)).await?;
    args.output.conclude(count, &outcome.caveats, "Every row says keep, and no access was gained since.");
    if count > 0 {
        print::remark(&tally.join(", "));
    }
    name_some("note", &outcome.merged.conflicts);
    match signer {
        None => name_some("note: in the way of signing", &outcome.merged.flaws),
        Some(signer) => return sign(&store, config, &outcome, &signer, &obstacles).await,
    }
    Ok(Done::well_if(is_complete))
}

async fn sign(
    store: &Store,
    config: &Config,
    outcome: &review::CheckedReview,
    signer: &str,
    obstacles: &[String],
) -> CommandResult {
    let id = signed::id_of(outcome);
    if let Some(earlier) = signed::all(store).await?.into_iter().find(|it| it.review.id == id) {
        print::remark(&format!(
            "{} signed these files at {}, as {id}.",
            earlier.review.signer,
            text::time(earlier.signed_at)
        ));
        return Ok(Done::Well);
    } else if !obstacles.is_empty() {
        name_some("not signed", obstacles);
        return Ok(Done::Badly);
    }
    let mut routes = Vec::new();
    for webhook in &config.webhooks {
        match webhook.unlock() {
            Ok(endpoint) => routes.push(endpoint.route),
            Err(error) => print::remark(&format!("warning: webhook {} will not hear of it: {error}", webhook.name)),
        }
    }
    let store = Store::open_queues(&config.database).await?;
    let summary = signed::sign(&store, outcome, signer, &routes).await?;
    store.close().await;
    print::remark(&format!("{summary}. It is stored as {id}."));
    Ok(Done::Well)
}

fn name_some(label: &str, sentences: &[String]) {
    sentences.iter().take(MAX_NAMED).for_each(|sentence| print::remark(&format!("{label}: {sentence}")));
    if let Some(more) = sentences.len().checked_sub(MAX_NAMED).filter(|more| *more > 0) {
        print::remark(&format!("and {more} more"));
    }
}
