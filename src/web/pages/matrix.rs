//! `/access`: people by projects, a window of each at a time.

use std::collections::{BTreeMap, BTreeSet};

use maud::{Markup, html};

use super::Answer;
use crate::model::{Grant, Principal, Status, ViaKind, text};
use crate::rules::Policy;
use crate::web::Current;
use crate::web::layout::{self, PAGE_ROWS, Window, field, person_link, project_link};
use crate::web::params::Params;

const PAGE_COLUMNS: usize = 12;

pub async fn matrix(site: Current, params: Params) -> Answer {
    let (view, policy) = (params.view(&site).await?, &site.config.policy);
    let (rows, columns) = (Window::new(&params, "page", PAGE_ROWS)?, Window::new(&params, "columns", PAGE_COLUMNS)?);
    let (wanted, only_privileged) = (params.search(&site), params.get("privileged").is_some());

    // Everyone is counted, and cells are kept only for the projects on this page.
    let mut people: BTreeMap<_, (Principal, BTreeMap<usize, Markup>)> = BTreeMap::new();
    let mut projects = Vec::new();
    for (org, project) in view.projects() {
        let mut grants = view.grants(org, project).await?;
        grants.retain(&wanted);
        if grants.is_empty() && (only_privileged || params.get("q").is_some()) {
            continue;
        }
        let column = projects.len().checked_sub(columns.first).filter(|column| *column < columns.size);
        projects.push(project);
        let key = |grant: &Grant| (grant.principal.kind, grant.principal.name.to_lowercase());
        grants.sort_by_cached_key(key);
        for own in grants.chunk_by(|a, b| key(a) == key(b)) {
            let (_, cells) = people.entry(key(&own[0])).or_insert_with(|| (own[0].principal.clone(), BTreeMap::new()));
            cells.extend(column.map(|column| (column, cell(own, policy))));
        }
    }

    // In a large organization most people are in none of this page's projects. They go last.
    let mut people: Vec<_> = people.into_values().collect();
    people.sort_by_key(|(_, cells)| cells.is_empty());

    let when = if params.get("at").is_some() { format!("as of {}", text::time(view.at)) } else { "now".to_owned() };
    let subtitle =
        format!("{} in {}, {when}", text::count(people.len(), "principal"), text::count(projects.len(), "project"));
    let filters = params.only(&["q", "at", "privileged", "project", "user"]);
    let content = html! {
        (layout::heading("Access", &subtitle, Some(filters.url("/access.csv"))))
        form.filters role="search" action="/access" {
            (field("Person or project", "q", "search", Some("ada@, payments"), &params))
            (field("As of", "at", "date", None, &params))
            label.check { input type="checkbox" name="privileged" value="1" checked[only_privileged]; "Privileged only" }
            button { "Show" }
            @if !filters.is_empty() { a href="/access" { "Clear" } }
        }
        (layout::caveats(&view.caveats))
        div.card {
            @if people.is_empty() { (layout::empty("Nobody matches. Try part of an address or of a project's name.")) } @else {
                p.legend {
                    span { span.cell.privileged { "★ Owner" } " privileged" }
                    span { span.cell.inherited { "↳ Read" } " through a team or the organization" }
                    span { span.cell.pending { "Read?" } " invited" }
                }
                (columns.pager("Projects", projects.len(), "/access", &params.clone().with("page", "")))
                div.scroll.matrix tabindex="0" role="region" aria-label="Access matrix" { table {
                    thead { tr {
                        th scope="col" { "Who" }
                        @for project in columns.of(&projects) {
                            th scope="col" { (project_link(&project.scope, &params)) @if project.is_blind() { br; "▲ blind spot" } }
                        }
                    } }
                    tbody { @for (who, cells) in rows.of(&people) { tr {
                        th scope="row" { (person_link(who, &params)) }
                        @for (column, _) in columns.of(&projects).enumerate() {
                            td { @if let Some(cell) = cells.get(&column) { (cell) } }
                        }
                    } } }
                } }
                (rows.pager("People", people.len(), "/access", &params))
            }
        }
    };
    Ok(layout::frame("/access", "Access", content))
}

/// The strongest role in a word, with all of them in the tooltip and for screen readers.
fn cell(grants: &[Grant], policy: &Policy) -> Markup {
    let strength =
        |g: &&Grant| (g.is_owner(), policy.is_privileged_grant(g), short(g) != "Read", g.via.kind == ViaKind::Direct);
    let Some(lead) = grants.iter().max_by_key(strength) else { return html! {} };
    let (privileged, inherited, pending) =
        (policy.is_privileged_grant(lead), lead.via.kind != ViaKind::Direct, lead.status == Status::Pending);
    let others = grants.iter().map(|grant| &grant.role).collect::<BTreeSet<_>>().len() - 1;
    let full = grants
        .iter()
        .map(|g| format!("{} ({}, {})", g.role_name(), g.via.label(), g.status))
        .collect::<Vec<_>>()
        .join("; ");
    html! {
        span.cell.privileged[privileged].inherited[inherited].pending[pending] role="img" title=(full) aria-label=(full) {
            @if inherited { "↳ " } @if privileged { "★ " } (text::clip(&short(lead), 16)) @if pending { "?" } @if others > 0 { " +" (others) }
        }
    }
}

fn short(grant: &Grant) -> String {
    match grant.role_name().split('@').next().unwrap_or_default().trim_start_matches("Project ") {
        "Read Only" => "Read",
        "Data Access Admin" => "Data admin",
        "Data Access Read/Write" => "Data write",
        "Data Access Read Only" => "Data read",
        "Database Access Admin" => "DB admin",
        "Cluster Manager" => "Clusters",
        "Backup Manager" => "Backups",
        "Search Index Editor" => "Search",
        "Observability Viewer" => "Metrics",
        "Stream Processing Owner" => "Streams",
        other => other,
    }
    .to_owned()
}
