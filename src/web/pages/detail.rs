//! `/person` and `/project`: access with its paths, and a timeline.

use futures_util::TryStreamExt;
use maud::html;

use super::Answer;
use super::lists::newest_events;
use crate::model::{Severity, Status, text};
use crate::query::QueryError;
use crate::web::layout::{self, PAGE_ROWS, Window, badge, name, person_link, project_link};
use crate::web::params::Params;
use crate::web::{Current, Site};

pub async fn person(site: Current, params: Params) -> Answer {
    detail(&site, &params, "user", "/person").await
}

pub async fn project(site: Current, params: Params) -> Answer {
    detail(&site, &params, "project", "/project").await
}

async fn detail(site: &Site, params: &Params, key: &str, path: &str) -> Answer {
    let asked = params
        .get(key)
        .ok_or_else(|| QueryError::Usage(format!("name the {key}, or follow a link from the access matrix")))?;
    let (subject, is_person, zone) = (params.only(&[key, "at"]), key == "user", site.config.timezone);
    let view = subject.view(site).await?;
    let names = site.store.read().await?.scope_names(None).await?;
    let last_name = names.iter().rev().find(|(_, scope)| scope.id.0 == asked).map(|(_, scope)| scope);
    let project = view.projects().next().map(|(_, project)| &project.scope).or(last_name);
    let title = project.filter(|_| !is_person).map_or(asked, |project| &project.name);
    let grants = view.clone().into_grants().try_concat().await?;
    let history = params.only(&[key, "before"]).with("until", params.get("at").unwrap_or_default());
    let (events, before) = newest_events(site, &history).await?;
    let window = Window::new(params, "page", PAGE_ROWS)?;
    let when = if params.get("at").is_some() { format!("as of {}", text::time(view.at)) } else { "now".to_owned() };
    let inventory = if is_person { None } else { Some(subject.inventory(site).await?) };

    let content = html! {
        (layout::heading(title, &format!("{} {when}", text::count(grants.len(), "project role")), Some(subject.url("/access.csv"))))
        form.filters action=(path) {
            input type="hidden" name=(key) value=(asked);
            (layout::field("As of", "at", "date", None, params))
            button { "Show" }
        }
        (layout::caveats(&view.caveats))
        section.card {
            h2 { "Access" }
            @if is_person { @for membership in view.memberships() { p { (name(&membership)) "." } } }
            @if grants.is_empty() {
                (layout::empty(if view.is_in_doubt() { "No access is known, but see the note above." } else { "No access to any watched project." }))
            } @else {
                (layout::table("Access", &[if is_person { "Project" } else { "Who" }, "Role", "Path", "Status", "Since"], html! {
                    @for grant in window.of(&grants) { tr {
                        th scope="row" { @if is_person { (project_link(&grant.project, params)) } @else { (person_link(&grant.principal, params)) } }
                        td { (name(&grant.role_name())) @if site.config.policy.is_privileged_grant(grant) { " " span.cell.privileged { "★ privileged" } } }
                        td { (name(&grant.via.label())) @if grant.owner.is_some() { div.meta { (name(&grant.holder())) } } }
                        td { @if grant.status == Status::Pending { (badge(Some(Severity::Warning), "invited")) } @else { "active" } }
                        td { (layout::time(grant.since, zone)) }
                    } }
                }))
                (window.pager("Roles", grants.len(), path, params))
            }
        }
        @if let Some((items, caveats)) = inventory {
            (layout::caveats(&Vec::from_iter(caveats.into_iter().filter(|it| !view.caveats.contains(it)))))
            (super::inventory::sections(site, &items, path, params)?)
        }
        section.card {
            h2 { "Timeline" }
            @if events.is_empty() { (layout::empty("Nothing has changed since the audit began.")) }
            (layout::timeline(events.iter(), zone))
            (layout::older(before, path, params))
        }
    };
    Ok(layout::frame("/access", title, content))
}
