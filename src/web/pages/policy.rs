//! `/violations`, `/leavers` and `/reviews`.

use maud::html;

use super::Answer;
use crate::model::{Employment, Severity};
use crate::query::{QueryError, violations};
use crate::review::signed;
use crate::web::Current;
use crate::web::layout::{self, PAGE_ROWS, Window, badge, empty, name, person_link, project_link};
use crate::web::params::Params;

pub async fn violations(site: Current, params: Params) -> Answer {
    let ((all, caveats), window) = (violations::open(&site.store).await?, Window::new(&params, "page", PAGE_ROWS)?);
    let content = html! {
        (layout::heading("Violations", &format!("{} open, the worst first", all.len()), Some("/violations.csv".to_owned())))
        (layout::caveats(&caveats))
        div.card {
            @if !all.is_empty() {
                (layout::table("Violations", &["Severity", "Rule", "What", "Open since"], html! {
                    @for it in window.of(&all) { tr {
                        td { (badge(Some(it.severity), &it.severity.to_string())) }
                        td { @if let Some(rule) = it.rule { code { (rule) } } }
                        td.wide { (name(&it.summary)) div.meta {
                            @if let Some(who) = &it.principal { span { (person_link(who, &params)) } }
                            @if let Some(project) = &it.project { (project_link(project, &params)) }
                        } p.fix { b { "Fix: " } (it.fix) @if let Some(link) = &it.link { " " a href=(link) rel="noreferrer" { "Open in Atlas" } } }
                        div.meta { (it.controls.join(", ")) } }
                        td { (layout::time(it.since, site.config.timezone)) }
                    } }
                }))
                (window.pager("Violations", all.len(), "/violations", &params))
            }
            @else if site.config.policy.has_rules() { (empty("No rule is known to be broken.")) }
            @else { (empty("No rules are set. Set preset = \"recommended\" in [policy] to have them watched.")) }
        }
    };
    Ok(layout::frame("/violations", "Violations", content))
}

pub async fn leavers(site: Current, params: Params) -> Answer {
    let (all, caveats) = match site.leavers().await {
        Err(QueryError::Usage(hint)) => {
            let content = html! { (layout::heading("Leavers", "Who has left and can still get in", None)) div.card { (empty(&hint)) } };
            return Ok(layout::frame("/leavers", "Leavers", content));
        }
        found => found?,
    };
    let window = Window::new(&params, "page", PAGE_ROWS)?;
    let content = html! {
        (layout::heading("Leavers", "Who has left and can still get in, the privileged first", Some("/leavers.csv".to_owned())))
        (layout::caveats(&caveats))
        div.card {
            @if all.is_empty() { (empty("No leaver is known to have access or an invitation.")) } @else {
                (layout::table("Leavers", &["Who", "Roster", "Ways in", "They created"], html! {
                    @for it in window.of(&all) { tr {
                        th scope="row" { (person_link(&it.principal, &params)) @if it.privileged { " " (badge(Some(Severity::Critical), "privileged")) } }
                        td {
                            @if it.roster == Employment::Absent { "not in it" } @else { (it.roster) }
                            @if let Some(at) = it.left_at { div.meta { "since " (layout::time(at, site.config.timezone)) } }
                        }
                        td.wide { @for path in &it.paths { div { (name(&path.phrase())) } }
                            @for owned in &it.owns { div { (person_link(&owned.principal, &params)) ": " (name(&owned.phrase())) } } }
                        td { @for made in &it.created { div { (person_link(made, &params)) } } }
                    } }
                }))
                (window.pager("Leavers", all.len(), "/leavers", &params))
            }
        }
    };
    Ok(layout::frame("/leavers", "Leavers", content))
}

pub async fn reviews(site: Current, params: Params) -> Answer {
    let (all, window, zone) =
        (signed::all(&site.store).await?, Window::new(&params, "page", PAGE_ROWS)?, site.config.timezone);
    let content = html! {
        (layout::heading("Reviews", "Signed access reviews. A name is as it was typed", Some("/reviews.csv".to_owned())))
        div.card {
            @if all.is_empty() { (empty("None has been signed. `atlas-audit report` starts one.")) } @else {
                (layout::table("Reviews", &["Signed", "By", "Access as of", "Kept", "Revoked", "Files"], html! {
                    @for it in window.of(&all) { tr {
                        th scope="row" { (layout::time(it.signed_at, zone)) }
                        td { (name(&it.review.signer)) }
                        td { (layout::time(it.review.as_of, zone)) }
                        td { (it.review.kept) }
                        td { (it.review.revoked) }
                        td.wide { @for file in &it.review.files { div title=(file.sha256) { (name(&file.name)) } } div.meta { code { (it.review.id) } } }
                    } }
                }))
                (window.pager("Reviews", all.len(), "/reviews", &params))
            }
        }
    };
    Ok(layout::frame("/reviews", "Reviews", content))
}
