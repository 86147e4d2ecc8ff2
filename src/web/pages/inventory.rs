//! `/organization`: settings, credentials, networks and custom roles. A project's page shows the same tables.

use chrono_tz::Tz;
use maud::{Markup, html};

use super::PageResult;
use crate::query::Result;
use crate::query::inventory::{Item, ItemKind};
use crate::sources::network_access;
use crate::web::components::{
    BadgeStyle, badge, empty_state, local_time, notices, principal_link, project_or_organization, table, untrusted,
};
use crate::web::paging::{PAGE_ROWS, Pagination};
use crate::web::params::Params;
use crate::web::{CurrentSite, forms, layout};

const PATH: &str = "/organization";
const HEADINGS: &[&str] = &["Name", "Where", "Detail", "Since"];

/// The table of one kind of item.
pub struct Section {
    kind: ItemKind,
    title: &'static str,
    /// The query parameter that holds the table's page number.
    page_key: &'static str,
}

const SETTINGS: Section = Section { kind: ItemKind::Setting, title: "Settings", page_key: "settings" };
const CREDENTIALS: Section =
    Section { kind: ItemKind::Credential, title: "API keys and service accounts", page_key: "credentials" };
const NETWORKS: Section = Section { kind: ItemKind::Network, title: "IP access lists", page_key: "networks" };
const CUSTOM_ROLES: Section = Section { kind: ItemKind::CustomRole, title: "Custom database roles", page_key: "roles" };

const ORGANIZATION_SECTIONS: &[Section] = &[SETTINGS, CREDENTIALS, NETWORKS, CUSTOM_ROLES];
pub const PROJECT_SECTIONS: &[Section] = &[CREDENTIALS, NETWORKS, CUSTOM_ROLES];

pub async fn organization(site: CurrentSite, params: Params) -> PageResult {
    let filters = params.only(&["at"]);
    let (items, caveats) = filters.inventory(&site).await?;

    let subtitle = "Settings, credentials, networks and custom roles";
    let content = html! {
        (layout::heading("Organization", subtitle, Some(&filters.url("/inventory.csv"))))
        form.filters action=(PATH) {
            (forms::date_field("As of", "at", &params))
            button { "Show" }
        }
        (notices(&caveats))
        @for section in ORGANIZATION_SECTIONS {
            (section.render(&items, site.config.timezone, PATH, &params)?)
        }
    };
    Ok(layout::page(PATH, "Organization", content))
}

impl Section {
    /// Shows those of `items` that are of the section's kind, on the page at `path`.
    pub fn render(&self, items: &[Item], zone: Tz, path: &str, params: &Params) -> Result<Markup> {
        let items: Vec<&Item> = items.iter().filter(|item| item.kind == self.kind).collect();
        let pagination = Pagination::new(params, self.page_key, PAGE_ROWS)?;
        let rows = pagination.visible(&items).map(|item| row(item, zone, params));
        Ok(html! {
            section.card {
                h2 { (self.title) }
                @if items.is_empty() {
                    (empty_state("None is known."))
                } @else {
                    (table(self.title, HEADINGS, rows))
                    (pagination.pager(self.title, items.len(), path, params))
                }
            }
        })
    }
}

fn row(item: &Item, zone: Tz, params: &Params) -> Markup {
    let is_open_network = item.kind == ItemKind::Network && network_access::is_open(&item.name);
    html! {
        tr {
            th scope="row" {
                @if let Some(principal) = &item.principal {
                    (principal_link(principal, params))
                } @else {
                    (untrusted(&item.name))
                }
                @if is_open_network {
                    " " (badge(BadgeStyle::Critical, "open"))
                }
            }
            td { (project_or_organization(item.project.as_ref(), &item.organization, params)) }
            td.wide { (untrusted(&item.detail())) }
            td { (local_time(item.since, zone)) }
        }
    }
}
