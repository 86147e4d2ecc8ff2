//! A scan as one page that needs nothing else.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::{DISCLAIMER, Group, Scan};
use crate::model::text;

pub fn render(scan: &Scan) -> String {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { "MongoDB Atlas scan, " (scan.at.format("%F")) }
                style { (PreEscaped(include_str!("scan.css"))) }
            }
            body {
                h1 { "MongoDB Atlas scan" }
                p.lead { (outside(&scan.scope)) ": " strong { (scan.totals()) } }
                @for problem in &scan.problems { p.problem { strong { "Incomplete: " } (outside(problem)) } }
                @for group in scan.groups() { (section(&group)) }
                h2 { "Passed" }
                p { @for rule in &scan.passed { code { (rule) } " " } @if scan.passed.is_empty() { "No rule." } }
                @if !scan.unjudged.is_empty() {
                    h2 { "Not judged" }
                    dl { @for (rule, limits) in &scan.unjudged { dt { code { (rule) } } @for limit in limits { dd { (outside(limit)) } } } }
                }
                footer {
                    @for note in &scan.notes { p { (note) } }
                    p { (DISCLAIMER) }
                    p { "Made at " (text::time(scan.at)) " by atlas-audit " (env!("CARGO_PKG_VERSION")) "." }
                }
            }
        }
    }
    .into_string()
}

fn section(group: &Group) -> Markup {
    html! {
        section class=(group.severity) {
            h2 { span.severity { (group.severity) } " " (group.advice.title) }
            ul { @for finding in group.findings {
                li { (outside(&finding.summary)) @if let Some(link) = &finding.link { " " a href=(link) { "Open in Atlas" } } }
            } }
            dl {
                dt { "Why" } dd { (group.advice.why) }
                dt { "Fix" } dd { (group.advice.fix) }
                dt { "Controls" } dd { (group.advice.controls().join(", ")) }
                dt { "Rule" } dd { code { (group.rule) } }
            }
        }
    }
}

fn outside(text: &str) -> Markup {
    html! { bdi { (text::one_line(text)) } }
}
