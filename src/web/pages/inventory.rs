//! `/organization`, and the same tables on a project's page.

use maud::{Markup, html};

use super::Answer;
use crate::model::Severity;
use crate::query::Result;
use crate::query::inventory::{Item, ItemKind};
use crate::sources::network_access;
use crate::web::layout::{self, PAGE_ROWS, Window, badge, name, person_link, project_link};
use crate::web::params::Params;
use crate::web::{Current, Site};

/// Each with its heading, and the parameter that pages through it.
const SECTIONS: [(ItemKind, &str, &str); 4] = [
    (ItemKind::Setting, "Settings", "settings"),
    (ItemKind::Credential, "API keys and service accounts", "credentials"),
    (ItemKind::Network, "IP access lists", "networks"),
    (ItemKind::CustomRole, "Custom database roles", "roles"),
];

pub async fn organization(site: Current, params: Params) -> Answer {
    let (subject, path) = (params.only(&["at"]), "/organization");
    let (items, caveats) = subject.inventory(&site).await?;
    let content = html! {
        (layout::heading("Organization", "Settings, credentials, networks and custom roles", Some(subject.url("/inventory.csv"))))
        form.filters action=(path) { (layout::field("As of", "at", "date", None, &params)) button { "Show" } }
        (layout::caveats(&caveats))
        (sections(&site, &items, path, &params)?)
    };
    Ok(layout::frame(path, "Organization", content))
}

pub fn sections(site: &Site, items: &[Item], path: &str, params: &Params) -> Result<Markup> {
    let is_of_a_project = path == "/project";
    Ok(html! {
        @for (kind, title, key) in SECTIONS.into_iter().filter(|(kind, ..)| !is_of_a_project || *kind != ItemKind::Setting) {
            @let own: Vec<&Item> = items.iter().filter(|item| item.kind == kind).collect();
            @let window = Window::new(params, key, PAGE_ROWS)?;
            section.card {
                h2 { (title) }
                @if own.is_empty() { (layout::empty("None is known.")) } @else {
                    (layout::table(title, &["Name", "Where", "Detail", "Since"], html! {
                        @for item in window.of(&own) { tr {
                            th scope="row" {
                                @match &item.principal { Some(who) => (person_link(who, params)), None => (name(&item.name)) }
                                @if kind == ItemKind::Network && network_access::is_open(&item.name) { " " (badge(Some(Severity::Critical), "open")) }
                            }
                            td { @match &item.project { Some(project) => (project_link(project, params)), None => (name(&item.organization.name)) } }
                            td.wide { (name(&item.detail())) }
                            td { (layout::time(item.since, site.config.timezone)) }
                        } }
                    }))
                    (window.pager(title, own.len(), path, params))
                }
            }
        }
    })
}
