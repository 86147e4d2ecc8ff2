//! Renders a scan as one self-contained HTML page.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::{DISCLAIMER, Group, Scan};
use crate::model::text;
use crate::query::violations::Violation;

pub fn render(scan: &Scan) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            (head(scan))
            body {
                (headline(scan))
                @for group in scan.groups() {
                    (group_section(&group))
                }
                (passed_rules(scan))
                @if !scan.unjudged.is_empty() {
                    (unjudged_rules(scan))
                }
                (footer(scan))
            }
        }
    };
    page.into_string()
}

fn head(scan: &Scan) -> Markup {
    html! {
        head {
            meta charset="utf-8";
            meta name="viewport" content="width=device-width, initial-scale=1";
            meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
            title { "MongoDB Atlas scan, " (scan.at.format("%F")) }
            style { (PreEscaped(include_str!("scan.css"))) }
        }
    }
}

fn headline(scan: &Scan) -> Markup {
    html! {
        h1 { "MongoDB Atlas scan" }
        p.lead {
            (untrusted(&scan.scope)) ": "
            strong { (scan.totals()) }
        }
        @for problem in &scan.problems {
            p.problem {
                strong { "Incomplete: " }
                (untrusted(problem))
            }
        }
    }
}

fn group_section(group: &Group) -> Markup {
    html! {
        section class=(group.severity) {
            h2 {
                span.severity { (group.severity) }
                " " (group.advice.title)
            }
            ul {
                @for finding in group.findings {
                    (finding_item(finding))
                }
            }
            dl {
                dt { "Why" }
                dd { (group.advice.why) }
                dt { "Fix" }
                dd { (group.advice.fix) }
                dt { "Controls" }
                dd { (group.advice.controls().join(", ")) }
                dt { "Rule" }
                dd {
                    code { (group.rule) }
                }
            }
        }
    }
}

fn finding_item(finding: &Violation) -> Markup {
    html! {
        li {
            (untrusted(&finding.summary))
            @if let Some(link) = &finding.link {
                " "
                a href=(link) { "Open in Atlas" }
            }
        }
    }
}

fn passed_rules(scan: &Scan) -> Markup {
    html! {
        h2 { "Passed" }
        p {
            @for rule in &scan.passed {
                code { (rule) }
                " "
            }
            @if scan.passed.is_empty() {
                "No rule."
            }
        }
    }
}

fn unjudged_rules(scan: &Scan) -> Markup {
    html! {
        h2 { "Not judged" }
        dl {
            @for (rule, limits) in &scan.unjudged {
                dt {
                    code { (rule) }
                }
                @for limit in limits {
                    dd { (untrusted(limit)) }
                }
            }
        }
    }
}

fn footer(scan: &Scan) -> Markup {
    html! {
        footer {
            @for note in &scan.notes {
                p { (note) }
            }
            p { (DISCLAIMER) }
            p { "Made at " (text::time(scan.at)) " by atlas-audit " (env!("CARGO_PKG_VERSION")) "." }
        }
    }
}

/// Shows text that came from Atlas. The `bdi` element keeps right-to-left characters in it from reordering the text
/// around it.
fn untrusted(text: &str) -> Markup {
    html! {
        bdi { (text::one_line(text)) }
    }
}
