//! The first sheet, which says what the report covers and how far it can be relied on.

use super::{Inputs, Sheet};
use crate::model::{self, text};
use crate::query::caveats::Caveat;
use crate::rules::Policy;

/// These two label the rows that hold caveats.
pub const WARNING_LABEL: &str = "Warning";
pub const NOTE_LABEL: &str = "Note";

/// The facts that are known only once the other sheets have been made.
pub struct Summary<'a> {
    pub period: &'a str,
    /// The number of polls in the period, in words.
    pub polls: &'a str,
    pub chain_head: &'a str,
    pub is_verified: bool,
    pub caveats: &'a [Caveat],
}

impl Summary<'_> {
    pub fn sheet(&self, inputs: &Inputs) -> Sheet {
        let Inputs { config, view, times, .. } = *inputs;
        let organizations = view.org_snapshots.iter().map(|snapshot| &snapshot.org.scope.name);
        let sources = text::list(view.sources().iter().map(ToString::to_string), usize::MAX);
        let revoke_within = config.roster.as_ref().and_then(|settings| settings.revoke_within);
        let written = format!("{} by atlas-audit {}", times.format(model::now()), env!("CARGO_PKG_VERSION"));

        let mut rows = vec![
            row("Period", self.period),
            row("Time zone", times.zone.to_string()),
            row("Organizations", text::list(organizations, usize::MAX)),
            row("Projects watched", view.projects().count().to_string()),
            row("Sources", sources),
            row("Polls made", self.polls),
            row("Rules now in force", describe_rules(&config.policy)),
            row("Leavers' access to end within", revoke_within.map_or("not set".to_owned(), text::span)),
            row("Chain head", self.chain_head),
            row("Chain check", if self.is_verified { "passed" } else { "FAILED" }),
            row("Written", written),
        ];
        for caveat in self.caveats {
            let label = if caveat.is_doubt() { WARNING_LABEL } else { NOTE_LABEL };
            rows.push(row(label, &caveat.text));
        }

        Sheet { file_stem: "summary", title: "Summary", description: "", columns: &["Item", "Value"], rows }
    }
}

fn row(label: &str, value: impl Into<String>) -> Vec<String> {
    vec![label.to_owned(), value.into()]
}

/// Lists the rules that are switched on, each with its limit if it has one.
fn describe_rules(policy: &Policy) -> String {
    if !policy.has_rules() {
        return "none".to_owned();
    }

    let mut descriptions = Vec::new();
    for (rule, check) in policy.rules.iter() {
        let limit = check.limit();
        descriptions.push(if limit.is_empty() { rule.to_string() } else { format!("{rule}: {limit}") });
    }
    descriptions.join("; ")
}
