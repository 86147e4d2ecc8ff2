use super::print::Output;
use super::{CommandResult, Done, open};
use crate::config::Config;
use crate::query::{caveats, violations};

pub async fn run(output: Output, config: &Config) -> CommandResult {
    let (open, caveats) = violations::open(&open(config).await?).await?;
    let none = if config.policy.has_rules() {
        "No rule is broken."
    } else {
        "No rules are set. Try `atlas-audit scan`, or set preset = \"recommended\" in [policy]."
    };
    output.conclude(output.rows(open).await?, &caveats, none);
    Ok(Done::well_if(!caveats::is_in_doubt(&caveats)))
}
