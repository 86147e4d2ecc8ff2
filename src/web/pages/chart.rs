//! A bar chart of the changes on each day, as inline SVG. Lengths are in the units of its 640 by 184 view box.

use chrono::{Days, NaiveDate};
use chrono_tz::Tz;
use maud::{Markup, html};

use crate::model::{Severity, Time, text};
use crate::web::components::empty_state;

/// The number of days that the chart shows, including today.
pub const DAYS: i64 = 30;
const DAYS_PER_LABEL: usize = 7;

/// The distance from one bar's left edge to the next one's.
const DAY_WIDTH: usize = 20;
const BAR_WIDTH: usize = 15;
/// The room to the left of the first bar, which holds the labels of the grid lines.
const LEFT_MARGIN: usize = 34;
/// The y coordinate on which the bars stand. In SVG, y grows downwards.
const BASELINE: f64 = 160.0;
const MAX_BAR_HEIGHT: f64 = 148.0;

struct Day {
    date: NaiveDate,
    /// The number of changes, including the critical ones.
    total: u32,
    critical: u32,
}

/// Converts a number of changes into a height.
#[derive(Clone, Copy)]
struct Scale {
    max_count: u32,
}

impl Scale {
    fn height(self, count: u32) -> f64 {
        (f64::from(count) / f64::from(self.max_count) * MAX_BAR_HEIGHT).ceil()
    }

    /// Returns the y coordinate of the top of a bar.
    fn top(self, count: u32) -> f64 {
        BASELINE - self.height(count)
    }
}

/// `counts` holds the number of changes of each severity that were recorded at each time.
pub fn changes_by_day(counts: &[(Time, Severity, u32)], now: Time, zone: Tz) -> Markup {
    let days = sum_by_day(counts, now, zone);
    // The maximum is even, so that the middle grid line is at a whole number.
    let max_count = days.iter().map(|day| day.total).max().unwrap_or(0).next_multiple_of(2);
    if max_count == 0 {
        return empty_state("Nothing has changed. Joiners, leavers and role changes will show here.");
    }

    let scale = Scale { max_count };
    html! {
        svg.chart viewBox="0 0 640 184" role="group" aria-label="Changes by day" {
            (hatch_pattern())
            @for count in [0, max_count / 2, max_count] {
                (grid_line(count, scale))
            }
            @for (index, day) in days.iter().enumerate() {
                @let x = LEFT_MARGIN + index * DAY_WIDTH;
                @if day.total > 0 {
                    (bar(day, x, scale))
                }
                @if index % DAYS_PER_LABEL == 0 {
                    text x=(x + 8) y="178" text-anchor="middle" { (day.date.format("%b %-d")) }
                }
            }
        }
        (legend())
    }
}

/// Returns the last `DAYS` days in `zone`, oldest first.
fn sum_by_day(counts: &[(Time, Severity, u32)], now: Time, zone: Tz) -> Vec<Day> {
    let today = now.with_timezone(&zone).date_naive();
    let mut days = Vec::new();
    for days_ago in (0..DAYS.unsigned_abs()).rev() {
        days.push(Day { date: today - Days::new(days_ago), total: 0, critical: 0 });
    }

    for (time, severity, count) in counts {
        let date = time.with_timezone(&zone).date_naive();
        let Some(day) = days.iter_mut().find(|day| day.date == date) else { continue };
        day.total += count;
        if *severity == Severity::Critical {
            day.critical += count;
        }
    }
    days
}

/// Defines the fill of the critical changes, which are hatched so that they do not depend on colour alone.
fn hatch_pattern() -> Markup {
    html! {
        pattern #hatch width="5" height="5" patternUnits="userSpaceOnUse" patternTransform="rotate(45)" {
            rect.hatch width="5" height="5" {}
            rect.gap width="1.2" height="5" {}
        }
    }
}

fn grid_line(count: u32, scale: Scale) -> Markup {
    let y = scale.top(count);
    html! {
        line x1=(LEFT_MARGIN - 4) x2="640" y1=(y) y2=(y) {}
        text x=(LEFT_MARGIN - 9) y=(y + 4.0) text-anchor="end" { (count) }
    }
}

/// Draws a day's bar, which links to that day's events. The critical changes are drawn over its lower part.
fn bar(day: &Day, x: usize, scale: Scale) -> Markup {
    let Day { date, total, critical } = *day;
    html! {
        a href={ "/events?since=" (date) "&until=" (date) } {
            title { (date) ": " (text::count(total as usize, "change")) ", " (critical) " critical" }
            rect.other x=(x) y=(scale.top(total)) width=(BAR_WIDTH) height=(scale.height(total)) {}
            rect fill="url(#hatch)" x=(x) y=(scale.top(critical)) width=(BAR_WIDTH) height=(scale.height(critical)) {}
        }
    }
}

fn legend() -> Markup {
    html! {
        p.legend {
            span {
                i.swatch.hatched {}
                "Critical"
            }
            span {
                i.swatch {}
                "Other"
            }
        }
    }
}
