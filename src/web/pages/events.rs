//! `/events`: the event log, newest first.

use maud::{Markup, html};

use super::PageResult;
use crate::model::Event;
use crate::query::Result;
use crate::web::components::{empty_state, timeline};
use crate::web::paging::{PAGE_ROWS, ROWS_TO_READ, cursor_pager, truncate_to_page};
use crate::web::params::{EVENT_FILTERS, Params};
use crate::web::{CurrentSite, Site, forms, layout};

const PATH: &str = "/events";

/// The patterns that the form offers for the event type. A URL may give any other.
const TYPE_PATTERNS: &[&str] = &[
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

/// One page of the event log, newest first.
pub struct EventPage {
    pub events: Vec<Event>,
    /// The cursor of the page of older events, if there are any.
    pub next_cursor: Option<i64>,
}

impl EventPage {
    /// Reads the page that the event filters and the cursor `before` select.
    pub async fn read(site: &Site, params: &Params) -> Result<Self> {
        let filter = params.event_filter(site).await?;
        let newest_first = true;
        let mut conn = site.store.read().await?;
        let mut logged = conn.events(&filter, params.number("before")?, newest_first, ROWS_TO_READ).await?;

        let next_cursor = truncate_to_page(&mut logged, PAGE_ROWS, |logged| logged.seq);
        let events = logged.into_iter().map(|logged| logged.event).collect();
        Ok(Self { events, next_cursor })
    }
}

pub async fn events(site: CurrentSite, params: Params) -> PageResult {
    let page = EventPage::read(&site, &params).await?;
    let zone = site.config.timezone;
    let filters = params.only(&EVENT_FILTERS);
    let empty_message =
        if filters.is_empty() { "Nothing has been recorded yet." } else { "No event matches these filters." };

    let content = html! {
        (layout::heading("Changes", &format!("Newest first, in {zone}"), Some(&filters.url("/events.csv"))))
        (filter_form(&filters))
        div.card {
            @if page.events.is_empty() {
                (empty_state(empty_message))
            }
            (timeline(&page.events, zone))
            (cursor_pager(page.next_cursor, PATH, &params))
        }
    };
    Ok(layout::page(PATH, "Changes", content))
}

fn filter_form(filters: &Params) -> Markup {
    html! {
        form.filters role="search" action=(PATH) {
            (forms::search_field("Person", "user", "whole address", filters))
            (forms::search_field("Project", "project", "name or id", filters))
            (forms::select("Type", "type", "any", TYPE_PATTERNS, filters))
            (forms::select("At least", "min_severity", "info", &["warning", "critical"], filters))
            (forms::select("Expected", "expected", "any", &["no", "yes"], filters))
            (forms::date_field("From", "since", filters))
            (forms::date_field("To", "until", filters))
            button { "Filter" }
            @if !filters.is_empty() {
                a href=(PATH) { "Clear" }
            }
        }
    }
}
