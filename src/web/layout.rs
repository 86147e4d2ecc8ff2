//! The frame around every page: the document's head, the navigation bar and the page's heading.

use axum::response::Html;
use maud::{DOCTYPE, Markup, html};

use super::components::{empty_state, untrusted};
use crate::model::text;

pub type Page = Html<String>;

/// The path and the name of each link in the navigation bar.
const SECTIONS: [(&str, &str); 9] = [
    ("/", "Overview"),
    ("/access", "Access"),
    ("/organization", "Organization"),
    ("/events", "Changes"),
    ("/invitations", "Invitations"),
    ("/violations", "Violations"),
    ("/leavers", "Leavers"),
    ("/reviews", "Reviews"),
    ("/deliveries", "Deliveries"),
];

/// Wraps `content` in a whole document. The navigation bar marks the link to `section_path` as the current one.
pub fn page(section_path: &str, title: &str, content: Markup) -> Page {
    let document = html! {
        (DOCTYPE)
        html lang="en" {
            (head(title))
            body {
                a.skip href="#main" { "Skip to content" }
                (navigation_bar(section_path))
                main #main { (content) }
            }
        }
    };
    Html(document.into_string())
}

/// Returns a page that belongs to no section and only shows a message, such as an error.
pub fn message_page(title: &str, message: &str) -> Page {
    let content = html! {
        h1 { (title) }
        div.card { (empty_state(message)) }
    };
    page("", title, content)
}

pub fn heading(title: &str, subtitle: &str, csv_url: Option<&str>) -> Markup {
    html! {
        div.heading {
            div {
                h1 { (untrusted(title)) }
                p.muted { (subtitle) }
            }
            @if let Some(url) = csv_url {
                a.button href=(url) { "Download CSV" }
            }
        }
    }
}

fn head(title: &str) -> Markup {
    html! {
        head {
            meta charset="utf-8";
            meta name="viewport" content="width=device-width, initial-scale=1";
            meta name="color-scheme" content="light dark";
            title { (text::one_line(title)) " · atlas-audit" }
            link rel="stylesheet" href="/style.css";
            link rel="icon" href="/icon.svg";
        }
    }
}

fn navigation_bar(section_path: &str) -> Markup {
    html! {
        header.bar {
            a.brand href="/" {
                img src="/icon.svg" alt="" width="22" height="22";
                "atlas-audit"
            }
            nav aria-label="Sections" {
                @for (path, name) in SECTIONS {
                    @let aria_current = if path == section_path { Some("page") } else { None };
                    a href=(path) aria-current=[aria_current] { (name) }
                }
            }
        }
    }
}
