//! `/`: is all well, and what needs a look.

use std::collections::HashSet;

use chrono::TimeDelta;
use maud::{Markup, html};

use super::{Answer, chart};
use crate::model::{Grant, Named, PrincipalKind, Severity, Status, text};
use crate::query::invitations::{Collector, Open};
use crate::query::status::{Health, QueueState};
use crate::query::{QueryError, violations};
use crate::web::Current;
use crate::web::layout::{self, PAGE_ROWS, Window, badge, empty, name, person_link, project_link};
use crate::web::params::Params;

const MAX_LISTED: usize = 6;

struct ProjectRow<'a> {
    org: &'a Named,
    project: &'a Named,
    is_blind: bool,
    /// Owners, members, invited people, and everything that is not a person.
    counts: [usize; 4],
}

pub async fn overview(site: Current, params: Params) -> Answer {
    let mut health = site.health().await?;
    health.violations.sort_by_key(|event| std::cmp::Reverse(event.severity));
    let view = match Params::default().view(&site).await {
        Err(QueryError::Empty) => {
            return Ok(layout::problem("Waiting for the first poll", "It is under way. Reload this page in a moment."));
        }
        view => view?,
    };
    let (mut projects, mut collector) = (Vec::new(), Collector::default());
    let (mut people, mut privileged) = (HashSet::new(), HashSet::new());
    for (org, project) in view.projects() {
        let grants = collector.read(&view, org, project).await?;
        let is_person = |grant: &Grant| grant.principal.kind == PrincipalKind::User;
        let who = |test: &dyn Fn(&Grant) -> bool| {
            grants.iter().filter(|g| test(g)).map(|g| g.principal.identity()).collect::<HashSet<_>>()
        };
        let members = who(&|g| is_person(g) && g.status == Status::Active);
        let (owners, invited) = (who(&|g| is_person(g) && g.is_owner()), who(&|g| g.status == Status::Pending));
        let counts = [owners.len(), members.len(), invited.len(), who(&|g| !is_person(g)).len()];
        people.extend(members);
        privileged.extend(who(&|g| g.status == Status::Active && site.config.policy.is_privileged_grant(g)));
        projects.push(ProjectRow { org: &org.scope, project: &project.scope, is_blind: project.is_blind(), counts });
    }
    let invitations = collector.finish(&view);
    let soon = view.at + site.config.warn_before.iter().copied().max().unwrap_or(TimeDelta::days(7));
    let expiring: Vec<&Open> =
        invitations.iter().filter(|open| open.invitation.expires_at.is_some_and(|at| at <= soon)).collect();
    let changes = site.store.read().await?.change_counts(view.at - TimeDelta::days(chart::DAYS)).await?;
    let (window, none) = (Window::new(&params, "page", PAGE_ROWS)?, Params::default());
    let findings = if site.config.policy.has_preset {
        None
    } else {
        Some(violations::count_findings(&site.store, &view, &site.config, &health.violations).await?)
    };
    let orgs = text::list(view.worlds.iter().map(|world| &world.org.scope.name), 4);

    let content = html! {
        (layout::heading("Overview", &format!("Who can get into {}", if orgs.is_empty() { "Atlas" } else { &orgs }), None))
        (status(&health))
        div.tiles {
            @for (count, label, path) in [
                (people.len(), "people with access", "/access"),
                (privileged.len(), "privileged principals", "/access?privileged=1"),
                (invitations.len(), "open invitations", "/invitations"),
                (health.violations.len(), "policy violations", "/violations"),
            ] { a.card.tile href=(path) { b { (count) } (label) } }
        }
        div.columns {
            section.card {
                h2 { "Changes in the last " (chart::DAYS) " days" }
                (chart::changes(&changes, view.at, site.config.timezone))
                h2 { "Invitations about to expire" }
                @if expiring.is_empty() { (empty("None expires soon.")) }
                ul.plain {
                    @for open in expiring.iter().take(MAX_LISTED) {
                        li {
                            (person_link(&open.principal, &none)) " to "
                            @match &open.project { Some(project) => (project_link(project, &none)), None => (name(&open.organization.name)) }
                            @if let Some(at) = open.invitation.expires_at { ", in " (text::span(at - view.at)) }
                        }
                    }
                    (more(expiring.len(), "/invitations"))
                }
            }
            section.card {
                h2 { "Policy violations" }
                @if !site.config.policy.has_rules() { (empty("No rules are set.")) }
                @else if health.violations.is_empty() { (empty("No rule is broken.")) }
                ul.plain {
                    @for event in health.violations.iter().take(MAX_LISTED) { li { (name(&event.summary)) } }
                    (more(health.violations.len(), "/violations"))
                }
                @if let Some(count) = findings {
                    p { code { "atlas-audit scan" } " would show " b { (text::count(count, "finding")) } ". To have them followed here, set "
                        code { "preset = \"recommended\"" } " in " code { "[policy]" } "." }
                }
            }
        }
        section.card {
            h2 { "Projects" }
            @if projects.is_empty() { (empty("No project is watched yet. `atlas-audit check` says why.")) } @else {
                (layout::table("Projects", &["Project", "Organization", "Owners", "Members", "Invited", "Keys and accounts", "Coverage"], html! {
                    @for row in window.of(&projects) { tr {
                        th scope="row" { (project_link(row.project, &none)) }
                        td { (name(&row.org.name)) }
                        @for count in row.counts { td { (count) } }
                        td { @if row.is_blind { (badge(Some(Severity::Warning), "blind spot")) } @else { (badge(None, "read")) } }
                    } }
                }))
                (window.pager("Projects", projects.len(), "/", &params))
            }
        }
    };
    Ok(layout::frame("/", "Overview", content))
}

fn more(total: usize, path: &str) -> Markup {
    html! { @if total > MAX_LISTED { li { a href=(path) { "and " (total - MAX_LISTED) " more" } } } }
}

fn status(health: &Health) -> Markup {
    let (severity, word) = match () {
        () if health.blind_listings() > 0 => (Some(Severity::Critical), "Blind spots"),
        () if !health.is_fresh => (Some(Severity::Warning), "Not fresh"),
        () if health.fast_lane.is_some() => (Some(Severity::Warning), "The fast lane is failing"),
        () if !health.is_well() => (Some(Severity::Warning), "Alerts are waiting"),
        () => (None, "Healthy and fresh"),
    };
    let last =
        health.last_poll.as_ref().map(|poll| format!("The last poll was {} ago.", text::span(health.now - poll.at)));
    html! {
        section.card.status aria-label="Health of the audit" {
            p { (badge(severity, word)) " " (last.as_deref().unwrap_or("The first poll is under way.")) }
            ul.plain {
                @for unread in &health.unread {
                    @if unread.is_blind { li { b { "Blind spot: " } (name(&unread.what(4))) ". " span.muted { (name(&unread.reason)) } } }
                    @else { li.muted { "The credential may not read " (name(&unread.what(4))) "." } }
                }
                @for (queue, _) in health.queues.iter().filter(|(_, state)| *state != QueueState::Ok) {
                    li { a href="/deliveries" { "Webhook " (queue.webhook) } ": " (queue.pending) " queued, " (queue.set_aside) " set aside" }
                }
            }
        }
    }
}
