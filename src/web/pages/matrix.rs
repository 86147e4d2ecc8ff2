//! `/access`: a matrix with a row for each principal and a column for each project. Both are paginated.

use std::collections::{BTreeMap, BTreeSet};

use maud::{Markup, html};

use super::{PageResult, describe_time};
use crate::model::{Grant, Principal, PrincipalKind, ScopeSnapshot, Status, ViaKind, text};
use crate::query::Result;
use crate::query::view::View;
use crate::rules::Policy;
use crate::web::components::{empty_state, notices, principal_link, project_link};
use crate::web::paging::Pagination;
use crate::web::params::{GrantSearch, Params};
use crate::web::{CurrentSite, forms, layout};

const PATH: &str = "/access";
const PAGE_COLUMNS: usize = 12;
const MAX_ROLE_NAME_BYTES: usize = 16;
/// The short name of the role Project Read Only.
const READ_ONLY: &str = "Read";

pub async fn matrix(site: CurrentSite, params: Params) -> PageResult {
    let view = params.view(&site).await?;
    let row_pagination = Pagination::of_rows(&params)?;
    let column_pagination = Pagination::new(&params, "columns", PAGE_COLUMNS)?;
    let search = params.grant_search(&site);
    let matrix = Matrix::read(&view, &search, &column_pagination, &site.config.policy).await?;

    let subtitle = format!(
        "{} in {}, {}",
        text::count(matrix.rows.len(), "principal"),
        text::count(matrix.projects.len(), "project"),
        describe_time(&view, &params)
    );
    let filters = params.only(&["q", "at", "privileged", "project", "user"]);
    // The order of the rows depends on the columns, so another page of columns starts at the first row again.
    let first_row_params = params.clone().without("page");

    let content = html! {
        (layout::heading("Access", &subtitle, Some(&filters.url("/access.csv"))))
        (filter_form(&filters))
        (notices(&view.caveats))
        div.card {
            @if matrix.rows.is_empty() {
                (empty_state("Nobody matches. Try part of an address or of a project's name."))
            } @else {
                (legend())
                (column_pagination.pager("Projects", matrix.projects.len(), PATH, &first_row_params))
                (matrix.table(&row_pagination, &column_pagination, &params))
                (row_pagination.pager("People", matrix.rows.len(), PATH, &params))
            }
        }
    };
    Ok(layout::page(PATH, "Access", content))
}

/// All rows and columns that match the search, so that they can be counted. Only the visible columns have cells.
struct Matrix<'a> {
    projects: Vec<&'a ScopeSnapshot>,
    rows: Vec<MatrixRow>,
}

struct MatrixRow {
    principal: Principal,
    /// The cells that are not empty, by their position among the visible columns.
    cells: BTreeMap<usize, Markup>,
}

impl<'a> Matrix<'a> {
    async fn read(view: &'a View, search: &GrantSearch, columns: &Pagination, policy: &Policy) -> Result<Self> {
        let mut projects = Vec::new();
        let mut rows = BTreeMap::new();
        for (org, project) in view.projects() {
            let mut grants = view.grants(org, project).await?;
            grants.retain(|grant| search.matches(grant));
            if grants.is_empty() && search.is_active() {
                continue;
            }
            let visible_position = columns.position_of(projects.len());
            projects.push(project);

            grants.sort_by_cached_key(row_key);
            for principal_grants in grants.chunk_by(|a, b| row_key(a) == row_key(b)) {
                let first_grant = &principal_grants[0];
                let row = rows.entry(row_key(first_grant)).or_insert_with(|| MatrixRow::new(&first_grant.principal));
                if let Some(position) = visible_position {
                    row.cells.insert(position, cell(principal_grants, policy));
                }
            }
        }

        // In a large organization, most people are in none of the visible projects. Their rows go last.
        let mut rows: Vec<MatrixRow> = rows.into_values().collect();
        rows.sort_by_key(|row| row.cells.is_empty());
        Ok(Self { projects, rows })
    }

    fn table(&self, rows: &Pagination, columns: &Pagination, params: &Params) -> Markup {
        let column_count = columns.visible(&self.projects).count();
        html! {
            div.scroll.matrix tabindex="0" role="region" aria-label="Access matrix" {
                table {
                    thead {
                        tr {
                            th scope="col" { "Who" }
                            @for project in columns.visible(&self.projects) {
                                (column_heading(project, params))
                            }
                        }
                    }
                    tbody {
                        @for row in rows.visible(&self.rows) {
                            (row.render(column_count, params))
                        }
                    }
                }
            }
        }
    }
}

impl MatrixRow {
    fn new(principal: &Principal) -> Self {
        Self { principal: principal.clone(), cells: BTreeMap::new() }
    }

    fn render(&self, column_count: usize, params: &Params) -> Markup {
        html! {
            tr {
                th scope="row" { (principal_link(&self.principal, params)) }
                @for position in 0..column_count {
                    td {
                        @if let Some(cell) = self.cells.get(&position) {
                            (cell)
                        }
                    }
                }
            }
        }
    }
}

/// Identifies the row that a grant belongs to, and orders the rows.
fn row_key(grant: &Grant) -> (PrincipalKind, String) {
    (grant.principal.kind, grant.principal.name.to_lowercase())
}

fn filter_form(filters: &Params) -> Markup {
    html! {
        form.filters role="search" action=(PATH) {
            (forms::search_field("Person or project", "q", "ada@, payments", filters))
            (forms::date_field("As of", "at", filters))
            (forms::checkbox("Privileged only", "privileged", filters))
            button { "Show" }
            @if !filters.is_empty() {
                a href=(PATH) { "Clear" }
            }
        }
    }
}

fn legend() -> Markup {
    html! {
        p.legend {
            span {
                span.cell.privileged { "★ Owner" }
                " privileged"
            }
            span {
                span.cell.inherited { "↳ Read" }
                " through a team or the organization"
            }
            span {
                span.cell.pending { "Read?" }
                " invited"
            }
        }
    }
}

fn column_heading(project: &ScopeSnapshot, params: &Params) -> Markup {
    html! {
        th scope="col" {
            (project_link(&project.scope, params))
            @if project.is_blind() {
                br;
                "▲ blind spot"
            }
        }
    }
}

/// Shows one principal's strongest role in one project. The tooltip and the label for screen readers list all roles.
fn cell(grants: &[Grant], policy: &Policy) -> Markup {
    let Some(strongest) = grants.iter().max_by_key(|grant| Strength::of(grant, policy)) else { return html! {} };
    let is_privileged = policy.is_privileged_grant(strongest);
    let is_inherited = strongest.via.kind != ViaKind::Direct;
    let is_pending = strongest.status == Status::Pending;

    let distinct_roles: BTreeSet<_> = grants.iter().map(|grant| &grant.role).collect();
    let other_role_count = distinct_roles.len() - 1;
    let tooltip = grants.iter().map(describe_grant).collect::<Vec<_>>().join("; ");

    html! {
        span.cell.privileged[is_privileged].inherited[is_inherited].pending[is_pending]
            role="img" title=(tooltip) aria-label=(tooltip)
        {
            @if is_inherited { "↳ " }
            @if is_privileged { "★ " }
            (text::clip(&short_role_name(strongest), MAX_ROLE_NAME_BYTES))
            @if is_pending { "?" }
            @if other_role_count > 0 { " +" (other_role_count) }
        }
    }
}

/// Orders the grants of a cell. An earlier field outweighs all later ones.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Strength {
    is_owner: bool,
    is_privileged: bool,
    is_more_than_read_only: bool,
    is_direct: bool,
}

impl Strength {
    fn of(grant: &Grant, policy: &Policy) -> Self {
        Self {
            is_owner: grant.is_owner(),
            is_privileged: policy.is_privileged_grant(grant),
            is_more_than_read_only: short_role_name(grant) != READ_ONLY,
            is_direct: grant.via.kind == ViaKind::Direct,
        }
    }
}

fn describe_grant(grant: &Grant) -> String {
    format!("{} ({}, {})", grant.role_name(), grant.via.label(), grant.status)
}

fn short_role_name(grant: &Grant) -> String {
    let full_name = grant.role_name();
    // A database role is written as `role@database`.
    let without_database = full_name.split('@').next().unwrap_or_default();
    let short_name = match without_database.trim_start_matches("Project ") {
        "Read Only" => READ_ONLY,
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
    };
    short_name.to_owned()
}
