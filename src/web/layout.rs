//! The frame around each page, and the pieces that several pages share. Maud escapes all that is spliced in.

use axum::response::Html;
use chrono_tz::Tz;
use maud::{DOCTYPE, Markup, html};

use super::params::Params;
use crate::model::{Event, Named, Principal, PrincipalKind, Severity, Time, text};
use crate::query::caveats::Caveat;

pub type Page = Html<String>;

pub const PAGE_ROWS: usize = 50;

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

pub fn frame(section: &str, title: &str, content: Markup) -> Page {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="color-scheme" content="light dark";
                title { (text::one_line(title)) " · atlas-audit" }
                link rel="stylesheet" href="/style.css";
                link rel="icon" href="/icon.svg";
            }
            body {
                a.skip href="#main" { "Skip to content" }
                header.bar {
                    a.brand href="/" { img src="/icon.svg" alt="" width="22" height="22"; "atlas-audit" }
                    nav aria-label="Sections" {
                        @for (path, name) in SECTIONS { a href=(path) aria-current=[(path == section).then_some("page")] { (name) } }
                    }
                }
                main #main { (content) }
            }
        }
    };
    Html(page.into_string())
}

pub fn problem(title: &str, detail: &str) -> Page {
    frame("", title, html! { h1 { (title) } div.card { (empty(detail)) } })
}

pub fn heading(title: &str, subtitle: &str, csv: Option<String>) -> Markup {
    html! {
        div.heading {
            div { h1 { (name(title)) } p.muted { (subtitle) } }
            @if let Some(url) = csv { a.button href=(url) { "Download CSV" } }
        }
    }
}

/// A command in it stands between backticks.
pub fn empty(text: &str) -> Markup {
    html! { p.empty { @for (index, part) in text.split('`').enumerate() {
        @if index % 2 == 0 { (part) } @else { code { (part) } }
    } } }
}

/// Outside text, kept from reordering what stands around it.
pub fn name(text: &str) -> Markup {
    html! { bdi { (text::one_line(text)) } }
}

pub fn caveats(caveats: &[Caveat]) -> Markup {
    html! { @for caveat in caveats { p.notice.warning[caveat.is_doubt] role="note" { (caveat.text) } } }
}

pub fn time(at: Time, zone: Tz) -> Markup {
    html! { time datetime=(text::time(at)) title=(text::time(at)) { (at.with_timezone(&zone).format("%F %R")) } }
}

/// A table that scrolls by itself on a narrow screen, and by keyboard.
pub fn table(label: &str, columns: &[&str], rows: Markup) -> Markup {
    html! {
        div.scroll tabindex="0" role="region" aria-label=(label) {
            table { thead { tr { @for column in columns { th scope="col" { (column) } } } } tbody { (rows) } }
        }
    }
}

/// A state in a word and a shape as well as a colour.
pub fn badge(severity: Option<Severity>, word: &str) -> Markup {
    let (class, shape) = match severity {
        Some(Severity::Critical) => ("critical", "◆"),
        Some(Severity::Warning) => ("warning", "▲"),
        Some(Severity::Info) => ("info", "●"),
        None => ("good", "✓"),
    };
    html! { span.badge.(class) { span aria-hidden="true" { (shape) " " } (word.replace('_', " ")) } }
}

/// `context` carries the "as of" date along.
pub fn person_link(who: &Principal, context: &Params) -> Markup {
    html! {
        a href=(context.only(&["at"]).with("user", &who.name).url("/person")) { (name(&who.title())) }
        @if who.kind != PrincipalKind::User { " " span.kind { (who.kind.to_string().replace('_', " ").replace("api", "API")) } }
    }
}

pub fn project_link(project: &Named, context: &Params) -> Markup {
    html! { a href=(context.only(&["at"]).with("project", &project.id).url("/project")) { (name(&project.name)) } }
}

pub fn field(label: &str, key: &str, kind: &str, placeholder: Option<&str>, params: &Params) -> Markup {
    // A date field would drop a time or an age that came in the URL.
    let value = params.get(key);
    let kind = if kind == "date" && value.is_some_and(|text| text.parse::<chrono::NaiveDate>().is_err()) {
        "text"
    } else {
        kind
    };
    html! { label { (label) input type=(kind) name=(key) value=[value] placeholder=[placeholder]; } }
}

pub fn choice<'a>(
    label: &str,
    key: &str,
    any: &str,
    options: impl IntoIterator<Item = &'a str>,
    params: &Params,
) -> Markup {
    let mut options: Vec<&str> = options.into_iter().collect();
    options.extend(params.get(key).filter(|chosen| !options.contains(chosen)));
    html! {
        label { (label) select name=(key) {
            option value="" { (any) }
            @for option in options { option selected[params.get(key) == Some(option)] { (option) } }
        } }
    }
}

/// Which page of a list the parameter `key` asks for.
pub struct Window {
    pub first: usize,
    pub size: usize,
    key: &'static str,
}

impl Window {
    pub fn new(params: &Params, key: &'static str, size: usize) -> crate::query::Result<Self> {
        let page: usize = params.number::<u32>(key)?.unwrap_or(1).max(1) as usize;
        Ok(Self { first: (page - 1) * size, size, key })
    }

    pub fn of<I: IntoIterator>(&self, all: I) -> impl Iterator<Item = I::Item> + use<I> {
        all.into_iter().skip(self.first).take(self.size)
    }

    pub fn pager(&self, noun: &str, total: usize, path: &str, params: &Params) -> Markup {
        let page = self.first / self.size + 1;
        let link = |page: usize| params.clone().with(self.key, page).url(path);
        html! {
            @if total > self.size || page > 1 {
                nav.pager aria-label={ "Pages of " (noun) } {
                    span { (noun) " " ((self.first + 1).min(total)) "–" ((self.first + self.size).min(total)) " of " (total) }
                    @if page > 1 { a.button rel="prev" href=(link(page - 1)) { "← Previous" } }
                    @if self.first + self.size < total { a.button rel="next" href=(link(page + 1)) { "Next →" } }
                }
            }
        }
    }
}

/// For a list that goes back in time by a cursor.
pub fn older(before: Option<i64>, path: &str, params: &Params) -> Markup {
    html! {
        @if before.is_some() || params.get("before").is_some() {
            nav.pager aria-label="Pages" {
                @if params.get("before").is_some() { a.button href=(params.clone().with("before", "").url(path)) { "← Newest" } }
                @if let Some(before) = before { a.button rel="next" href=(params.clone().with("before", before).url(path)) { "Older →" } }
            }
        }
    }
}

pub fn timeline<'a>(events: impl Iterator<Item = &'a Event>, zone: Tz) -> Markup {
    let none = Params::default();
    html! {
        ol.timeline { @for event in events {
            li {
                span.when { (time(event.timestamp, zone)) }
                span { (badge(Some(event.severity), &event.severity.to_string())) }
                div {
                    (name(&event.summary))
                    div.meta {
                        code { (event.kind()) }
                        @if let Some(who) = event.data.principal().filter(|who| who.kind != PrincipalKind::Team) { span { (person_link(who, &none)) } }
                        @if let Some(project) = event.data.project() { (project_link(project, &none)) }
                        @if let Some(actor) = &event.actor { span { "by " (name(&actor.title())) } }
                        @if let Some(reason) = &event.expected { span.kind { "expected: " (name(reason)) } }
                    }
                }
            }
        } }
    }
}
