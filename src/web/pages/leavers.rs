//! `/leavers`: the people who have left, according to the roster, and still have access.

use chrono_tz::Tz;
use maud::{Markup, html};

use super::PageResult;
use crate::model::Employment;
use crate::query::QueryError;
use crate::query::leavers::Leaver;
use crate::web::CurrentSite;
use crate::web::components::{BadgeStyle, badge, empty_state, local_time, notices, principal_link, table, untrusted};
use crate::web::layout::{self, Page};
use crate::web::paging::Pagination;
use crate::web::params::Params;

const PATH: &str = "/leavers";
const HEADINGS: &[&str] = &["Who", "Roster", "Ways in", "They created"];

pub async fn leavers(site: CurrentSite, params: Params) -> PageResult {
    let (leavers, caveats) = match site.leavers().await {
        Ok(found) => found,
        Err(QueryError::Usage(hint)) => return Ok(page_without_roster(&hint)),
        Err(error) => return Err(error.into()),
    };
    let pagination = Pagination::of_rows(&params)?;

    let subtitle = "Who has left and can still get in, the privileged first";
    let rows = pagination.visible(&leavers).map(|leaver| row(leaver, site.config.timezone, &params));
    let content = html! {
        (layout::heading("Leavers", subtitle, Some("/leavers.csv")))
        (notices(&caveats))
        div.card {
            @if leavers.is_empty() {
                (empty_state("No leaver is known to have access or an invitation."))
            } @else {
                (table("Leavers", HEADINGS, rows))
                (pagination.pager("Leavers", leavers.len(), PATH, &params))
            }
        }
    };
    Ok(layout::page(PATH, "Leavers", content))
}

/// A roster is optional, so its absence gets an ordinary page with a hint rather than an error.
fn page_without_roster(hint: &str) -> Page {
    let content = html! {
        (layout::heading("Leavers", "Who has left and can still get in", None))
        div.card { (empty_state(hint)) }
    };
    layout::page(PATH, "Leavers", content)
}

fn row(leaver: &Leaver, zone: Tz, params: &Params) -> Markup {
    html! {
        tr {
            th scope="row" {
                (principal_link(&leaver.principal, params))
                @if leaver.privileged {
                    " " (badge(BadgeStyle::Critical, "privileged"))
                }
            }
            td { (roster_status(leaver, zone)) }
            td.wide { (remaining_access(leaver, params)) }
            td {
                @for credential in &leaver.created {
                    div { (principal_link(credential, params)) }
                }
            }
        }
    }
}

fn roster_status(leaver: &Leaver, zone: Tz) -> Markup {
    html! {
        @if leaver.roster == Employment::Absent {
            "not in it"
        } @else {
            (leaver.roster)
        }
        @if let Some(left_at) = leaver.left_at {
            div.meta { "since " (local_time(left_at, zone)) }
        }
    }
}

/// Lists a leaver's own access, followed by that of the credentials that they own.
fn remaining_access(leaver: &Leaver, params: &Params) -> Markup {
    html! {
        @for assignment in &leaver.paths {
            div { (untrusted(&assignment.phrase())) }
        }
        @for owned in &leaver.owns {
            div { (principal_link(&owned.principal, params)) ": " (untrusted(&owned.phrase())) }
        }
    }
}
