//! `/events`, `/invitations` and `/deliveries`.

use maud::html;

use super::Answer;
use crate::model::{Event, Severity, role, text};
use crate::query::status::QueueState;
use crate::query::{self, Result};
use crate::store::DeliveryState;
use crate::web::layout::{self, PAGE_ROWS, Window, badge, choice, empty, field, name, person_link, project_link};
use crate::web::params::{EVENT_FILTERS, Params};
use crate::web::{Current, Site};

const ONE_MORE: u32 = PAGE_ROWS as u32 + 1;

/// Cuts a page that was read one row long, and gives the cursor for the next if there is one.
fn cut<T>(rows: &mut Vec<T>, seq: impl Fn(&T) -> i64) -> Option<i64> {
    let has_more = rows.len() > PAGE_ROWS;
    rows.truncate(PAGE_ROWS);
    rows.last().filter(|_| has_more).map(seq)
}

pub async fn newest_events(site: &Site, params: &Params) -> Result<(Vec<Event>, Option<i64>)> {
    let filter = params.event_filter(site).await?;
    let mut logged = site.store.read().await?.events(&filter, params.number("before")?, true, ONE_MORE).await?;
    let before = cut(&mut logged, |logged| logged.seq);
    Ok((logged.into_iter().map(|logged| logged.event).collect(), before))
}

pub async fn events(site: Current, params: Params) -> Answer {
    let (events, before) = newest_events(&site, &params).await?;
    let filters = params.only(&EVENT_FILTERS);
    let is_filtered = !filters.is_empty();
    let families = [
        "member.*",
        "invitation.*",
        "team.*",
        "project.*",
        "role.changed",
        "network.*",
        "setting.changed",
        "access.transient",
        "policy.*",
        "audit.*",
        "webhook.*",
    ];
    let content = html! {
        (layout::heading("Changes", &format!("Newest first, in {}", site.config.timezone), Some(filters.url("/events.csv"))))
        form.filters role="search" action="/events" {
            (field("Person", "user", "search", Some("whole address"), &params))
            (field("Project", "project", "search", Some("name or id"), &params))
            (choice("Type", "type", "any", families, &params))
            (choice("At least", "min_severity", "info", ["warning", "critical"], &params))
            (choice("Expected", "expected", "any", ["no", "yes"], &params))
            (field("From", "since", "date", None, &params))
            (field("To", "until", "date", None, &params))
            button { "Filter" }
            @if is_filtered { a href="/events" { "Clear" } }
        }
        div.card {
            @if events.is_empty() { (empty(if is_filtered { "No event matches these filters." } else { "Nothing has been recorded yet." })) }
            (layout::timeline(events.iter(), site.config.timezone))
            (layout::older(before, "/events", &params))
        }
    };
    Ok(layout::frame("/events", "Changes", content))
}

pub async fn invitations(site: Current, params: Params) -> Answer {
    let view = params.view(&site).await?;
    let (all, window) = (query::invitations::open(&view).await?, Window::new(&params, "page", PAGE_ROWS)?);
    let content = html! {
        (layout::heading("Invitations", &format!("{} open, soonest to expire first", all.len()), Some(params.url("/invitations.csv"))))
        (layout::caveats(&view.caveats))
        div.card {
            @if all.is_empty() { (empty("Nobody has an open invitation.")) } @else {
                (layout::table("Invitations", &["Who", "To", "Roles", "Invited by", "Expires"], html! {
                    @for open in window.of(&all) { tr {
                        th scope="row" { (person_link(&open.principal, &params)) }
                        td { @match &open.project { Some(project) => (project_link(project, &params)), None => { "organization " (name(&open.organization.name)) } } }
                        td { (name(&role::console_names(&open.roles))) }
                        td { (name(open.invitation.invited_by.as_deref().unwrap_or_default())) }
                        td { @if let Some(at) = open.invitation.expires_at {
                            "in " (text::span(at - view.at)) " " span.muted { (layout::time(at, site.config.timezone)) }
                        } }
                    } }
                }))
                (window.pager("Invitations", all.len(), "/invitations", &params))
            }
        }
    };
    Ok(layout::frame("/invitations", "Invitations", content))
}

pub async fn deliveries(site: Current, params: Params) -> Answer {
    let (health, undelivered) = (site.health().await?, params.get("undelivered").is_some());
    let mut rows = site
        .store
        .read()
        .await?
        .deliveries(params.get("webhook"), undelivered, params.number("before")?, true, ONE_MORE)
        .await?;
    let before = cut(&mut rows, |row| row.id);
    let csv = params.only(&["webhook", "undelivered"]).url("/deliveries.csv");
    let content = html! {
        (layout::heading("Deliveries", "Each alert's way to each webhook, newest first", Some(csv)))
        div.tiles { @for (queue, state) in &health.queues {
            div.card.tile {
                h2 { (queue.webhook) " " (badge((*state != QueueState::Ok).then_some(Severity::Warning), &state.to_string())) }
                (queue.pending) " queued, " (queue.set_aside) " set aside"
            }
        } }
        form.filters action="/deliveries" {
            (choice("Webhook", "webhook", "all", health.queues.iter().map(|(queue, _)| queue.webhook.as_str()), &params))
            label.check { input type="checkbox" name="undelivered" value="1" checked[undelivered]; "Undelivered only" }
            button { "Filter" }
        }
        div.card {
            @if health.queues.is_empty() && rows.is_empty() { (empty("No webhook is set up. Add a [webhooks.NAME] table to the config to get alerts.")) }
            @else if rows.is_empty() { (empty("No delivery matches.")) }
            @else {
                (layout::table("Deliveries", &["Queued", "Webhook", "State", "Attempts", "Alert"], html! {
                    @for row in &rows { tr {
                        td { (layout::time(row.queued_at, site.config.timezone)) }
                        td { (row.webhook) }
                        td { (badge(match row.state {
                            DeliveryState::Delivered => None,
                            DeliveryState::Pending => Some(Severity::Info),
                            DeliveryState::Discarded => Some(Severity::Warning),
                            DeliveryState::SetAside => Some(Severity::Critical),
                        }, &row.state.to_string())) }
                        td { (row.attempts) }
                        td.wide { (name(&row.summary)) @if let Some(error) = &row.last_error { div.meta { "Last error: " (name(error)) } } }
                    } }
                }))
                (layout::older(before, "/deliveries", &params))
            }
        }
    };
    Ok(layout::frame("/deliveries", "Deliveries", content))
}
