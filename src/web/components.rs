//! The pieces of HTML that several pages share. Maud escapes every value that is spliced into them.

use chrono_tz::Tz;
use maud::{Markup, html};

use super::params::Params;
use crate::model::{Event, Named, Principal, PrincipalKind, Severity, Time, text};
use crate::query::caveats::Caveat;

/// Shows a message in place of missing content. Text between backticks is shown as code.
pub fn empty_state(message: &str) -> Markup {
    html! {
        p.empty {
            @for (index, part) in message.split('`').enumerate() {
                @if index % 2 == 0 {
                    (part)
                } @else {
                    code { (part) }
                }
            }
        }
    }
}

/// Shows text that came from outside. The `bdi` element keeps right-to-left characters in it from reordering the text
/// around it.
pub fn untrusted(text: &str) -> Markup {
    html! {
        bdi { (text::one_line(text)) }
    }
}

pub fn notices(caveats: &[Caveat]) -> Markup {
    html! {
        @for caveat in caveats {
            p.notice.warning[caveat.is_doubt()] role="note" { (caveat.text) }
        }
    }
}

/// Shows a time to the minute in `zone`, with the time in UTC as its tooltip.
pub fn local_time(time: Time, zone: Tz) -> Markup {
    let utc = text::time(time);
    html! {
        time datetime=(utc) title=(utc) { (time.with_timezone(&zone).format("%F %R")) }
    }
}

/// Returns a table that scrolls by itself on a narrow screen. It can take the focus, so that the keyboard scrolls it.
pub fn table(label: &str, headings: &[&str], rows: impl Iterator<Item = Markup>) -> Markup {
    html! {
        div.scroll tabindex="0" role="region" aria-label=(label) {
            table {
                thead {
                    tr {
                        @for heading in headings {
                            th scope="col" { (heading) }
                        }
                    }
                }
                tbody {
                    @for row in rows {
                        (row)
                    }
                }
            }
        }
    }
}

/// Selects a badge's colour and symbol.
#[derive(Clone, Copy)]
pub enum BadgeStyle {
    Good,
    Info,
    Warning,
    Critical,
}

/// Shows a state with a label and a symbol, so that it does not depend on colour alone.
pub fn badge(style: BadgeStyle, label: &str) -> Markup {
    let (class, symbol) = match style {
        BadgeStyle::Good => ("good", "✓"),
        BadgeStyle::Info => ("info", "●"),
        BadgeStyle::Warning => ("warning", "▲"),
        BadgeStyle::Critical => ("critical", "◆"),
    };
    html! {
        span.badge.(class) {
            span aria-hidden="true" { (symbol) " " }
            (label.replace('_', " "))
        }
    }
}

pub fn severity_badge(severity: Severity) -> Markup {
    let style = match severity {
        Severity::Info => BadgeStyle::Info,
        Severity::Warning => BadgeStyle::Warning,
        Severity::Critical => BadgeStyle::Critical,
    };
    badge(style, &severity.to_string())
}

/// Links to a principal's page, as of the same date as `params`. Anything but a user is labelled with its kind.
pub fn principal_link(principal: &Principal, params: &Params) -> Markup {
    let url = params.only(&["at"]).with("user", &principal.name).url("/person");
    html! {
        a href=(url) { (untrusted(&principal.title())) }
        @if principal.kind != PrincipalKind::User {
            " "
            span.kind { (kind_label(principal.kind)) }
        }
    }
}

fn kind_label(kind: PrincipalKind) -> String {
    kind.to_string().replace('_', " ").replace("api", "API")
}

/// Links to a project's page, as of the same date as `params`.
pub fn project_link(project: &Named, params: &Params) -> Markup {
    let url = params.only(&["at"]).with("project", &project.id).url("/project");
    html! {
        a href=(url) { (untrusted(&project.name)) }
    }
}

/// Links to the project if there is one. Otherwise it names the organization, which has no page of its own.
pub fn project_or_organization(project: Option<&Named>, organization: &Named, params: &Params) -> Markup {
    match project {
        Some(project) => project_link(project, params),
        None => untrusted(&organization.name),
    }
}

pub fn timeline(events: &[Event], zone: Tz) -> Markup {
    html! {
        ol.timeline {
            @for event in events {
                li {
                    span.when { (local_time(event.timestamp, zone)) }
                    span { (severity_badge(event.severity)) }
                    div {
                        (untrusted(&event.summary))
                        (event_details(event))
                    }
                }
            }
        }
    }
}

fn event_details(event: &Event) -> Markup {
    let no_params = Params::default();
    // A team has no page to link to.
    let principal = event.data.principal().filter(|principal| principal.kind != PrincipalKind::Team);
    html! {
        div.meta {
            code { (event.kind()) }
            @if let Some(principal) = principal {
                span { (principal_link(principal, &no_params)) }
            }
            @if let Some(project) = event.data.project() {
                (project_link(project, &no_params))
            }
            @if let Some(actor) = &event.actor {
                span { "by " (untrusted(&actor.title())) }
            }
            @if let Some(reason) = &event.expected {
                span.kind { "expected: " (untrusted(reason)) }
            }
        }
    }
}
