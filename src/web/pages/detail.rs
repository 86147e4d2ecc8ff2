//! `/person` and `/project`: the access of one principal or to one project, and its timeline.

use chrono_tz::Tz;
use futures_util::TryStreamExt;
use maud::{Markup, html};

use super::events::EventPage;
use super::inventory::PROJECT_SECTIONS;
use super::{PageResult, describe_time};
use crate::model::{Grant, Status, text};
use crate::query::view::View;
use crate::query::{QueryError, Result};
use crate::web::components::{
    BadgeStyle, badge, empty_state, local_time, notices, principal_link, project_link, table, timeline, untrusted,
};
use crate::web::paging::{Pagination, cursor_pager};
use crate::web::params::Params;
use crate::web::{CurrentSite, Site, forms, layout};

/// What a page is about.
#[derive(Clone, Copy, PartialEq)]
enum Subject {
    Person,
    Project,
}

impl Subject {
    fn path(self) -> &'static str {
        match self {
            Self::Person => "/person",
            Self::Project => "/project",
        }
    }

    /// Returns the query parameter that names the person or project.
    fn key(self) -> &'static str {
        match self {
            Self::Person => "user",
            Self::Project => "project",
        }
    }

    /// Returns the heading of the access table's first column.
    fn first_heading(self) -> &'static str {
        match self {
            Self::Person => "Project",
            Self::Project => "Who",
        }
    }
}

pub async fn person(site: CurrentSite, params: Params) -> PageResult {
    detail_page(Subject::Person, &site, &params).await
}

pub async fn project(site: CurrentSite, params: Params) -> PageResult {
    detail_page(Subject::Project, &site, &params).await
}

async fn detail_page(subject: Subject, site: &Site, params: &Params) -> PageResult {
    let key = subject.key();
    let Some(name_or_id) = params.get(key) else {
        return Err(QueryError::Usage(format!("name the {key}, or follow a link from the access matrix")).into());
    };
    let filters = params.only(&[key, "at"]);
    let view = filters.view(site).await?;
    let title = match subject {
        Subject::Person => name_or_id.to_owned(),
        Subject::Project => project_name(site, &view, name_or_id).await?,
    };
    let grants = view.clone().into_grants().try_concat().await?;

    // The timeline ends at the time that the page shows.
    let event_filters = params.only(&[key, "before"]).with("until", params.get("at").unwrap_or_default());
    let event_page = EventPage::read(site, &event_filters).await?;

    let access = access_section(subject, site, &view, &grants, params)?;
    let inventory = match subject {
        Subject::Person => html! {},
        Subject::Project => inventory_sections(site, &view, &filters, params).await?,
    };

    let subtitle = format!("{} {}", text::count(grants.len(), "project role"), describe_time(&view, params));
    let content = html! {
        (layout::heading(&title, &subtitle, Some(&filters.url("/access.csv"))))
        form.filters action=(subject.path()) {
            input type="hidden" name=(key) value=(name_or_id);
            (forms::date_field("As of", "at", params))
            button { "Show" }
        }
        (notices(&view.caveats))
        (access)
        (inventory)
        (timeline_section(&event_page, site.config.timezone, subject.path(), params))
    };
    Ok(layout::page("/access", &title, content))
}

/// Returns the project's name at the view's time. If it was not watched then, this returns the last name that it had.
async fn project_name(site: &Site, view: &View, name_or_id: &str) -> Result<String> {
    if let Some((_org, project)) = view.projects().next() {
        return Ok(project.scope.name.clone());
    }

    let past_names = site.store.read().await?.scope_names(None).await?;
    for (_kind, scope) in past_names.into_iter().rev() {
        if scope.id.0 == name_or_id {
            return Ok(scope.name);
        }
    }
    Ok(name_or_id.to_owned())
}

fn access_section(subject: Subject, site: &Site, view: &View, grants: &[Grant], params: &Params) -> Result<Markup> {
    let pagination = Pagination::of_rows(params)?;
    let headings = [subject.first_heading(), "Role", "Path", "Status", "Since"];
    let rows = pagination.visible(grants).map(|grant| grant_row(subject, site, grant, params));
    Ok(html! {
        section.card {
            h2 { "Access" }
            @if subject == Subject::Person {
                @for membership in view.memberships() {
                    p { (untrusted(&membership)) "." }
                }
            }
            @if !grants.is_empty() {
                (table("Access", &headings, rows))
                (pagination.pager("Roles", grants.len(), subject.path(), params))
            } @else if view.is_in_doubt() {
                (empty_state("No access is known, but see the note above."))
            } @else {
                (empty_state("No access to any watched project."))
            }
        }
    })
}

fn grant_row(subject: Subject, site: &Site, grant: &Grant, params: &Params) -> Markup {
    let link = match subject {
        Subject::Person => project_link(&grant.project, params),
        Subject::Project => principal_link(&grant.principal, params),
    };
    html! {
        tr {
            th scope="row" { (link) }
            td {
                (untrusted(&grant.role_name()))
                @if site.config.policy.is_privileged_grant(grant) {
                    " "
                    span.cell.privileged { "★ privileged" }
                }
            }
            td {
                (untrusted(&grant.via.label()))
                @if grant.owner.is_some() {
                    div.meta { (untrusted(&grant.holder())) }
                }
            }
            td {
                @if grant.status == Status::Pending {
                    (badge(BadgeStyle::Warning, "invited"))
                } @else {
                    "active"
                }
            }
            td { (local_time(grant.since, site.config.timezone)) }
        }
    }
}

/// Shows the credentials, networks and custom roles of the project that `filters` selects.
async fn inventory_sections(site: &Site, view: &View, filters: &Params, params: &Params) -> Result<Markup> {
    let (items, mut caveats) = filters.inventory(site).await?;
    // The view's caveats are already shown at the top of the page.
    caveats.retain(|caveat| !view.caveats.contains(caveat));
    Ok(html! {
        (notices(&caveats))
        @for section in PROJECT_SECTIONS {
            (section.render(&items, site.config.timezone, Subject::Project.path(), params)?)
        }
    })
}

fn timeline_section(page: &EventPage, zone: Tz, path: &str, params: &Params) -> Markup {
    html! {
        section.card {
            h2 { "Timeline" }
            @if page.events.is_empty() {
                (empty_state("Nothing has changed since the audit began."))
            }
            (timeline(&page.events, zone))
            (cursor_pager(page.next_cursor, path, params))
        }
    }
}
