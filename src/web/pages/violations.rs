//! `/violations`: the open policy violations, with how to fix each.

use crate::query::caveats::empty_message;
use chrono_tz::Tz;
use maud::{Markup, html};

use super::PageResult;
use crate::query::violations::Violation;
use crate::web::components::{
    empty_state, local_time, notices, principal_link, project_link, severity_badge, table, untrusted,
};
use crate::web::paging::Pagination;
use crate::web::params::Params;
use crate::web::{CurrentSite, layout};

const PATH: &str = "/violations";
const HEADINGS: &[&str] = &["Severity", "Rule", "What", "Open since"];

pub async fn violations(site: CurrentSite, params: Params) -> PageResult {
    let (violations, caveats) = site.violations().await?;
    let pagination = Pagination::of_rows(&params)?;

    let subtitle = format!("{} open, the worst first", violations.len());
    let rows = pagination.visible(&violations).map(|violation| row(violation, site.config.timezone, &params));
    let content = html! {
        (layout::heading("Violations", &subtitle, Some("/violations.csv")))
        (notices(&caveats))
        div.card {
            @if !violations.is_empty() {
                (table("Violations", HEADINGS, rows))
                (pagination.pager("Violations", violations.len(), PATH, &params))
            } @else if site.config.policy.has_rules() {
                (empty_state(empty_message(&caveats, "No rule is known to be broken.")))
            } @else {
                (empty_state("No rules are set. Set preset = \"recommended\" in [policy] to have them watched."))
            }
        }
    };
    Ok(layout::page(PATH, "Violations", content))
}

fn row(violation: &Violation, zone: Tz, params: &Params) -> Markup {
    html! {
        tr {
            td { (severity_badge(violation.severity)) }
            td {
                @if let Some(rule) = violation.rule {
                    code { (rule) }
                }
            }
            td.wide {
                (untrusted(&violation.summary))
                (subject_links(violation, params))
                (advice(violation))
            }
            td { (local_time(violation.since, zone)) }
        }
    }
}

fn subject_links(violation: &Violation, params: &Params) -> Markup {
    html! {
        div.meta {
            @if let Some(principal) = &violation.principal {
                span { (principal_link(principal, params)) }
            }
            @if let Some(project) = &violation.project {
                (project_link(project, params))
            }
        }
    }
}

fn advice(violation: &Violation) -> Markup {
    html! {
        p.fix {
            b { "Fix: " }
            (violation.fix)
            @if let Some(link) = &violation.link {
                " "
                a href=(link) rel="noreferrer" { "Open in Atlas" }
            }
        }
        div.meta { (violation.controls.join(", ")) }
    }
}
