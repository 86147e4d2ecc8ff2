//! `violations`: lists the policy violations that are open.

use super::print::Output;
use super::{CommandResult, ExitStatus, open_store};
use crate::config::Config;
use crate::query::caveats::is_in_doubt;
use crate::query::rule_files::RuleFiles;
use crate::query::violations;

pub async fn run(output: Output, config: &Config) -> CommandResult {
    let store = open_store(config).await?;
    let files = RuleFiles::new(config).read(&store).await?;
    let (open_violations, caveats) = violations::open(&store, &config.query_settings(), &files).await?;

    let empty_message = if config.policy.has_rules() {
        "No rule is broken."
    } else {
        "No rules are set. Try `atlas-audit scan`, or set preset = \"recommended\" in [policy]."
    };
    let count = output.rows(open_violations).await?;
    output.conclude(count, &caveats, empty_message);

    // A list that is in doubt may be incomplete, so it is a failure even if it has rows.
    Ok(ExitStatus::success_if(!is_in_doubt(&caveats)))
}
