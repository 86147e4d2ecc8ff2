//! `/`: the health of the audit, totals of access, and what needs attention.

use std::cmp::Reverse;
use std::collections::HashSet;

use chrono::TimeDelta;
use maud::{Markup, html};

use super::{PageResult, chart};
use crate::config::Config;
use crate::model::{Event, Grant, PrincipalKind, ScopeSnapshot, Status, Time, text};
use crate::query::coverage::UnreadGroup;
use crate::query::invitations::{Collector, OpenInvitation};
use crate::query::status::{Health, QueueState};
use crate::query::view::View;
use crate::query::{QueryError, Result, violations};
use crate::rules::Policy;
use crate::store::Queue;
use crate::web::components::{
    BadgeStyle, badge, empty_state, principal_link, project_link, project_or_organization, table, untrusted,
};
use crate::web::paging::Pagination;
use crate::web::params::Params;
use crate::web::{CurrentSite, Site, layout};

const PATH: &str = "/";
const PROJECT_HEADINGS: &[&str] =
    &["Project", "Organization", "Owners", "Members", "Invited", "Keys and accounts", "Coverage"];

/// The lists of invitations and violations show this many items, and link to the rest.
const MAX_LIST_ITEMS: usize = 6;
/// A sentence names this many organizations, projects or sources, and counts the rest.
const MAX_NAMES: usize = 4;
/// If `warn_before` is empty, an invitation counts as about to expire for this long.
const DEFAULT_EXPIRY_WARNING: TimeDelta = TimeDelta::days(7);

pub async fn overview(site: CurrentSite, params: Params) -> PageResult {
    let mut health = site.health().await?;
    health.violations.sort_by_key(|event| Reverse(event.severity));

    let view = match Params::default().view(&site).await {
        Ok(view) => view,
        Err(QueryError::Empty) => {
            let message = "It is under way. Reload this page in a moment.";
            return Ok(layout::message_page("Waiting for the first poll", message));
        }
        Err(error) => return Err(error.into()),
    };
    let access = AccessSummary::read(&view, &site.config.policy).await?;
    let chart_start = view.at - TimeDelta::days(chart::DAYS);
    let change_counts = site.store.read().await?.change_counts(chart_start).await?;
    let pagination = Pagination::of_rows(&params)?;
    let scan_finding_count = count_scan_findings(&site, &view, &health).await?;

    let content = html! {
        (layout::heading("Overview", &subtitle(&view), None))
        (health_section(&health))
        div.tiles {
            (tile(access.member_count, "people with access", "/access"))
            (tile(access.privileged_count, "privileged principals", "/access?privileged=1"))
            (tile(access.invitations.len(), "open invitations", "/invitations"))
            (tile(health.violations.len(), "policy violations", "/violations"))
        }
        div.columns {
            section.card {
                h2 { "Changes in the last " (chart::DAYS) " days" }
                (chart::changes_by_day(&change_counts, view.at, site.config.timezone))
                h2 { "Invitations about to expire" }
                (expiring_invitations(&access.invitations, view.at, &site.config))
            }
            section.card {
                h2 { "Policy violations" }
                (violation_list(&health.violations, &site.config.policy))
                @if let Some(count) = scan_finding_count {
                    (preset_suggestion(count))
                }
            }
        }
        (projects_section(&access.projects, &pagination, &params))
    };
    Ok(layout::page(PATH, "Overview", content))
}

/// The page's figures about access, which are gathered in one pass over the projects.
struct AccessSummary<'a> {
    projects: Vec<ProjectSummary<'a>>,
    /// The number of people who are active in any project.
    member_count: usize,
    /// The number of active principals that have a privileged role in any project.
    privileged_count: usize,
    invitations: Vec<OpenInvitation>,
}

impl<'a> AccessSummary<'a> {
    async fn read(view: &'a View, policy: &Policy) -> Result<Self> {
        let mut projects = Vec::new();
        let mut members = HashSet::new();
        let mut privileged = HashSet::new();
        let mut invitations = Collector::default();

        for (org, project) in view.projects() {
            let grants = invitations.read(view, org, project).await?;
            let project_members = principals(&grants, |grant| is_person(grant) && is_active(grant));
            projects.push(ProjectSummary {
                org,
                project,
                owner_count: principals(&grants, |grant| is_person(grant) && grant.is_owner()).len(),
                member_count: project_members.len(),
                invited_count: principals(&grants, |grant| grant.status == Status::Pending).len(),
                credential_count: principals(&grants, |grant| !is_person(grant)).len(),
            });
            members.extend(project_members);
            privileged.extend(principals(&grants, |grant| is_active(grant) && policy.is_privileged_grant(grant)));
        }

        Ok(Self {
            projects,
            member_count: members.len(),
            privileged_count: privileged.len(),
            invitations: invitations.finish(view),
        })
    }
}

struct ProjectSummary<'a> {
    org: &'a ScopeSnapshot,
    project: &'a ScopeSnapshot,
    owner_count: usize,
    member_count: usize,
    invited_count: usize,
    /// The number of principals that are not people.
    credential_count: usize,
}

/// Returns the identities of the distinct principals that have a matching grant.
fn principals(grants: &[Grant], matches: impl Fn(&Grant) -> bool) -> HashSet<(PrincipalKind, String)> {
    grants.iter().filter(|grant| matches(grant)).map(|grant| grant.principal.identity()).collect()
}

fn is_person(grant: &Grant) -> bool {
    grant.principal.kind == PrincipalKind::User
}

fn is_active(grant: &Grant) -> bool {
    grant.status == Status::Active
}

/// Counts the findings that `scan` would show. It returns None if the policy has the preset, whose rules `scan` uses.
async fn count_scan_findings(site: &Site, view: &View, health: &Health) -> Result<Option<usize>> {
    if site.config.policy.has_preset {
        return Ok(None);
    }
    let count = violations::count_findings(&site.store, view, &site.config, &health.violations).await?;
    Ok(Some(count))
}

fn subtitle(view: &View) -> String {
    let organizations = text::list(view.org_snapshots.iter().map(|snapshot| &snapshot.org.scope.name), MAX_NAMES);
    let place = if organizations.is_empty() { "Atlas" } else { &organizations };
    format!("Who can get into {place}")
}

fn health_section(health: &Health) -> Markup {
    let last_poll = match &health.last_poll {
        Some(poll) => format!("The last poll was {} ago.", text::span(health.now - poll.at)),
        None => "The first poll is under way.".to_owned(),
    };
    html! {
        section.card.status aria-label="Health of the audit" {
            p { (health_badge(health)) " " (last_poll) }
            ul.plain {
                @for unread in &health.unread {
                    (unread_item(unread))
                }
                @for (queue, state) in &health.queues {
                    @if *state != QueueState::Ok {
                        (queue_item(queue))
                    }
                }
            }
        }
    }
}

/// Names the most serious problem that the audit has.
fn health_badge(health: &Health) -> Markup {
    if health.blind_listings() > 0 {
        badge(BadgeStyle::Critical, "Blind spots")
    } else if !health.is_fresh {
        badge(BadgeStyle::Warning, "Not fresh")
    } else if health.fast_lane.is_some() {
        badge(BadgeStyle::Warning, "The fast lane is failing")
    } else if !health.is_healthy() {
        badge(BadgeStyle::Warning, "Alerts are waiting")
    } else {
        badge(BadgeStyle::Good, "Healthy and fresh")
    }
}

fn unread_item(unread: &UnreadGroup) -> Markup {
    let listings = untrusted(&unread.what(MAX_NAMES));
    html! {
        @if unread.is_blind {
            li {
                b { "Blind spot: " }
                (listings) ". "
                span.muted { (untrusted(&unread.reason)) }
            }
        } @else {
            li.muted { "The credential may not read " (listings) "." }
        }
    }
}

fn queue_item(queue: &Queue) -> Markup {
    html! {
        li {
            a href="/deliveries" { "Webhook " (queue.webhook) }
            ": " (queue.pending) " queued, " (queue.set_aside) " set aside"
        }
    }
}

fn tile(count: usize, label: &str, url: &str) -> Markup {
    html! {
        a.card.tile href=(url) {
            b { (count) }
            (label)
        }
    }
}

/// Lists the invitations that expire within the longest of the `warn_before` periods.
fn expiring_invitations(invitations: &[OpenInvitation], now: Time, config: &Config) -> Markup {
    let warning_period = config.warn_before.iter().copied().max().unwrap_or(DEFAULT_EXPIRY_WARNING);
    let deadline = now + warning_period;
    let expiring: Vec<&OpenInvitation> =
        invitations.iter().filter(|open| open.invitation.expires_at.is_some_and(|expiry| expiry <= deadline)).collect();
    html! {
        @if expiring.is_empty() {
            (empty_state("None expires soon."))
        }
        ul.plain {
            @for open in expiring.iter().take(MAX_LIST_ITEMS) {
                (invitation_item(open, now))
            }
            (link_to_rest(expiring.len(), "/invitations"))
        }
    }
}

fn invitation_item(open: &OpenInvitation, now: Time) -> Markup {
    let no_params = Params::default();
    html! {
        li {
            (principal_link(&open.principal, &no_params))
            " to "
            (project_or_organization(open.project.as_ref(), &open.organization, &no_params))
            @if let Some(expiry) = open.invitation.expires_at {
                ", in " (text::span(expiry - now))
            }
        }
    }
}

fn violation_list(violations: &[Event], policy: &Policy) -> Markup {
    html! {
        @if !policy.has_rules() {
            (empty_state("No rules are set."))
        } @else if violations.is_empty() {
            (empty_state("No rule is broken."))
        }
        ul.plain {
            @for violation in violations.iter().take(MAX_LIST_ITEMS) {
                li { (untrusted(&violation.summary)) }
            }
            (link_to_rest(violations.len(), "/violations"))
        }
    }
}

/// Returns the last item of a list that was cut short, or nothing if all `total` items are shown.
fn link_to_rest(total: usize, path: &str) -> Markup {
    html! {
        @if total > MAX_LIST_ITEMS {
            li {
                a href=(path) { "and " (total - MAX_LIST_ITEMS) " more" }
            }
        }
    }
}

fn preset_suggestion(finding_count: usize) -> Markup {
    html! {
        p {
            code { "atlas-audit scan" }
            " would show "
            b { (text::count(finding_count, "finding")) }
            ". To have them followed here, set "
            code { "preset = \"recommended\"" }
            " in "
            code { "[policy]" }
            "."
        }
    }
}

fn projects_section(projects: &[ProjectSummary], pagination: &Pagination, params: &Params) -> Markup {
    html! {
        section.card {
            h2 { "Projects" }
            @if projects.is_empty() {
                (empty_state("No project is watched yet. `atlas-audit check` says why."))
            } @else {
                (table("Projects", PROJECT_HEADINGS, pagination.visible(projects).map(project_row)))
                (pagination.pager("Projects", projects.len(), PATH, params))
            }
        }
    }
}

fn project_row(summary: &ProjectSummary) -> Markup {
    html! {
        tr {
            th scope="row" { (project_link(&summary.project.scope, &Params::default())) }
            td { (untrusted(&summary.org.scope.name)) }
            td { (summary.owner_count) }
            td { (summary.member_count) }
            td { (summary.invited_count) }
            td { (summary.credential_count) }
            td {
                @if summary.project.is_blind() {
                    (badge(BadgeStyle::Warning, "blind spot"))
                } @else {
                    (badge(BadgeStyle::Good, "read"))
                }
            }
        }
    }
}
