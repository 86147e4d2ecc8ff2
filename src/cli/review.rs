//! `review`: compares the decisions of a filled-in review with the current access, and can sign the review.

use std::path::PathBuf;

use strum::IntoEnumIterator;

use super::print::{self, Output};
use super::{CommandResult, ExitStatus, open_store};
use crate::config::{Config, ConfigError};
use crate::model::text;
use crate::review::{self, CheckedReview, State, signed};
use crate::routing::Route;
use crate::store::Store;

/// The most remarks of one kind that are printed. The rest are only counted.
const MAX_REMARKS: usize = 20;

const MAX_SIGNER_LENGTH: usize = 200;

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
    let signer = args.sign.as_deref().map(parse_signer).transpose()?;
    let store = open_store(config).await?;
    let mut review = review::follow_up(&store, &config.policy, &args.files).await?;

    // Printing takes the rows out of the review, so everything that depends on them is computed first.
    let is_complete = review.is_complete();
    let obstacles = review.obstacles();
    let tally = count_by_state(&review);

    let count = args.output.rows(std::mem::take(&mut review.rows)).await?;
    args.output.conclude(count, &review.caveats, "Every row says keep, and no access was gained since.");
    if count > 0 {
        print::remark(&tally);
    }
    print_remarks("note", &review.merged.conflicts);

    let Some(signer) = signer else {
        print_remarks("note: in the way of signing", &review.merged.flaws);
        return Ok(ExitStatus::success_if(is_complete));
    };
    sign(&store, config, &review, &signer, &obstacles).await
}

fn parse_signer(name: &str) -> Result<String, ConfigError> {
    let name = text::one_line(name.trim());
    if name.is_empty() || name.len() > MAX_SIGNER_LENGTH {
        return Err(ConfigError(format!(
            "--sign takes the name of whoever signs, of up to {MAX_SIGNER_LENGTH} characters"
        )));
    }
    Ok(name)
}

/// Returns a line that says how many rows are in each state.
fn count_by_state(review: &CheckedReview) -> String {
    let mut counts = Vec::new();
    for state in State::iter() {
        let count = review.rows.iter().filter(|row| row.state == state).count();
        if count > 0 {
            counts.push(format!("{count} {state}"));
        }
    }
    counts.join(", ")
}

/// Stores the review in the history, unless the same files are already signed or there are obstacles.
async fn sign(
    store: &Store,
    config: &Config,
    review: &CheckedReview,
    signer: &str,
    obstacles: &[String],
) -> CommandResult {
    let id = signed::id_of(review);
    let signed_reviews = signed::all(store).await?;
    if let Some(earlier) = signed_reviews.iter().find(|signed| signed.review.id == id) {
        let signed_at = text::time(earlier.signed_at);
        print::remark(&format!("{} signed these files at {signed_at}, as {id}.", earlier.review.signer));
        return Ok(ExitStatus::Success);
    }
    if !obstacles.is_empty() {
        print_remarks("not signed", obstacles);
        return Ok(ExitStatus::Failure);
    }

    let routes = readable_routes(config);
    let writable_store = Store::open_queues(&config.database).await?;
    let summary = signed::sign(&writable_store, review, signer, &routes).await?;
    writable_store.close().await;
    print::remark(&format!("{summary}. It is stored as {id}."));
    Ok(ExitStatus::Success)
}

/// Returns the routes of the webhooks whose secrets this user can read, and warns about the others.
fn readable_routes(config: &Config) -> Vec<Route> {
    let mut routes = Vec::new();
    for webhook in &config.webhooks {
        match webhook.read_secrets() {
            Ok(endpoint) => routes.push(endpoint.route),
            Err(error) => print::warning(format!("webhook {} will not hear of it: {error}", webhook.name)),
        }
    }
    routes
}

fn print_remarks(label: &str, remarks: &[String]) {
    for remark in remarks.iter().take(MAX_REMARKS) {
        print::remark(&format!("{label}: {remark}"));
    }
    if remarks.len() > MAX_REMARKS {
        print::remark(&format!("and {} more", remarks.len() - MAX_REMARKS));
    }
}
