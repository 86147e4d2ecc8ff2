//! `/invitations`: the invitations that can still be accepted.

use crate::query::caveats::empty_message;
use chrono_tz::Tz;
use maud::{Markup, html};

use super::PageResult;
use crate::model::{Time, role, text};
use crate::query::invitations::{self, OpenInvitation};
use crate::web::components::{empty_state, local_time, notices, principal_link, project_link, table, untrusted};
use crate::web::paging::Pagination;
use crate::web::params::Params;
use crate::web::{CurrentSite, layout};

const PATH: &str = "/invitations";
const HEADINGS: &[&str] = &["Who", "To", "Roles", "Invited by", "Expires"];

pub async fn invitations(site: CurrentSite, params: Params) -> PageResult {
    let view = params.view(&site).await?;
    let invitations = invitations::open(&view).await?;
    let caveats = invitations::caveats(&view).await?;
    let pagination = Pagination::of_rows(&params)?;

    let subtitle = format!("{} open, soonest to expire first", invitations.len());
    let rows = pagination.visible(&invitations).map(|open| row(open, view.at, site.config.timezone, &params));
    let content = html! {
        (layout::heading("Invitations", &subtitle, Some(&params.url("/invitations.csv"))))
        (notices(&caveats))
        div.card {
            @if invitations.is_empty() {
                (empty_state(empty_message(&caveats, "Nobody has an open invitation.")))
            } @else {
                (table("Invitations", HEADINGS, rows))
                (pagination.pager("Invitations", invitations.len(), PATH, &params))
            }
        }
    };
    Ok(layout::page(PATH, "Invitations", content))
}

fn row(open: &OpenInvitation, as_of: Time, zone: Tz, params: &Params) -> Markup {
    html! {
        tr {
            th scope="row" { (principal_link(&open.principal, params)) }
            td {
                @if let Some(project) = &open.project {
                    (project_link(project, params))
                } @else {
                    "organization " (untrusted(&open.organization.name))
                }
            }
            td { (untrusted(&role::console_names(&open.roles))) }
            td { (untrusted(open.invitation.invited_by.as_deref().unwrap_or_default())) }
            td {
                @if let Some(expiry) = open.invitation.expires_at {
                    "in " (text::span(expiry - as_of)) " "
                    span.muted { (local_time(expiry, zone)) }
                }
            }
        }
    }
}
