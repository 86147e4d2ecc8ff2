//! `/deliveries`: each webhook's queue, and the delivery of each alert to it.

use chrono_tz::Tz;
use maud::{Markup, html};

use super::PageResult;
use crate::query::Result;
use crate::query::status::{Health, QueueState};
use crate::store::{Delivery, DeliveryState, Queue};
use crate::web::components::{BadgeStyle, badge, empty_state, local_time, table, untrusted};
use crate::web::paging::{PAGE_ROWS, ROWS_TO_READ, cursor_pager, truncate_to_page};
use crate::web::params::Params;
use crate::web::{CurrentSite, Site, forms, layout};

const PATH: &str = "/deliveries";
const HEADINGS: &[&str] = &["Queued", "Webhook", "State", "Attempts", "Alert"];

pub async fn deliveries(site: CurrentSite, params: Params) -> PageResult {
    let health = site.health().await?;
    let mut deliveries = read_deliveries(&site, &params).await?;
    let next_cursor = truncate_to_page(&mut deliveries, PAGE_ROWS, |delivery| delivery.id);

    let csv_url = params.only(&["webhook", "undelivered"]).url("/deliveries.csv");
    let rows = deliveries.iter().map(|delivery| row(delivery, site.config.timezone));
    let content = html! {
        (layout::heading("Deliveries", "Each alert's way to each webhook, newest first", Some(&csv_url)))
        div.tiles {
            @for (queue, state) in &health.queues {
                (queue_tile(queue, state))
            }
        }
        (filter_form(&health, &params))
        div.card {
            @if !deliveries.is_empty() {
                (table("Deliveries", HEADINGS, rows))
                (cursor_pager(next_cursor, PATH, &params))
            } @else if health.queues.is_empty() {
                (empty_state("No webhook is set up. Add a [webhooks.NAME] table to the config to get alerts."))
            } @else {
                (empty_state("No delivery matches."))
            }
        }
    };
    Ok(layout::page(PATH, "Deliveries", content))
}

async fn read_deliveries(site: &Site, params: &Params) -> Result<Vec<Delivery>> {
    let mut conn = site.store.read().await?;
    let webhook = params.get("webhook");
    let only_undelivered = params.has("undelivered");
    let cursor = params.number("before")?;
    let newest_first = true;
    Ok(conn.deliveries(webhook, only_undelivered, cursor, newest_first, ROWS_TO_READ).await?)
}

fn queue_tile(queue: &Queue, state: &QueueState) -> Markup {
    let style = if *state == QueueState::Ok { BadgeStyle::Good } else { BadgeStyle::Warning };
    html! {
        div.card.tile {
            h2 { (queue.webhook) " " (badge(style, &state.to_string())) }
            (queue.pending) " queued, " (queue.set_aside) " set aside"
        }
    }
}

fn filter_form(health: &Health, params: &Params) -> Markup {
    let webhooks: Vec<&str> = health.queues.iter().map(|(queue, _state)| queue.webhook.as_str()).collect();
    html! {
        form.filters action=(PATH) {
            (forms::select("Webhook", "webhook", "all", &webhooks, params))
            (forms::checkbox("Undelivered only", "undelivered", params))
            button { "Filter" }
        }
    }
}

fn row(delivery: &Delivery, zone: Tz) -> Markup {
    let style = match delivery.state {
        DeliveryState::Delivered => BadgeStyle::Good,
        DeliveryState::Pending => BadgeStyle::Info,
        DeliveryState::Discarded => BadgeStyle::Warning,
        DeliveryState::SetAside => BadgeStyle::Critical,
    };
    html! {
        tr {
            td { (local_time(delivery.queued_at, zone)) }
            td { (delivery.webhook) }
            td { (badge(style, &delivery.state.to_string())) }
            td { (delivery.attempts) }
            td.wide {
                (untrusted(&delivery.summary))
                @if let Some(error) = &delivery.last_error {
                    div.meta { "Last error: " (untrusted(error)) }
                }
            }
        }
    }
}
