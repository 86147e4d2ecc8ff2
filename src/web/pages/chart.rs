//! Changes by day, as inline SVG.

use chrono::{Days, NaiveDate};
use chrono_tz::Tz;
use maud::{Markup, html};

use crate::model::{Severity, Time, text};
use crate::web::layout::empty;

pub const DAYS: i64 = 30;
const STEP: usize = 20;
const LEFT: usize = 34;
const BASE: f64 = 160.0;
const HEIGHT: f64 = 148.0;

pub fn changes(counts: &[(Time, Severity, u32)], now: Time, zone: Tz) -> Markup {
    let today = now.with_timezone(&zone).date_naive();
    let mut days: Vec<(NaiveDate, u32, u32)> =
        (0..DAYS.unsigned_abs()).rev().map(|ago| (today - Days::new(ago), 0, 0)).collect();
    for (at, severity, count) in counts {
        if let Some((_, all, critical)) = days.iter_mut().find(|(day, ..)| *day == at.with_timezone(&zone).date_naive())
        {
            *all += count;
            *critical += if *severity == Severity::Critical { *count } else { 0 };
        }
    }
    let most = days.iter().map(|(_, all, _)| *all).max().unwrap_or(0).next_multiple_of(2);
    if most == 0 {
        return empty("Nothing has changed. Joiners, leavers and role changes will show here.");
    }
    let height = |count: u32| (f64::from(count) / f64::from(most) * HEIGHT).ceil();
    html! {
        svg.chart viewBox="0 0 640 184" role="group" aria-label="Changes by day" {
            pattern #hatch width="5" height="5" patternUnits="userSpaceOnUse" patternTransform="rotate(45)" {
                rect.hatch width="5" height="5" {}
                rect.gap width="1.2" height="5" {}
            }
            @for mark in [0, most / 2, most] {
                line x1=(LEFT - 4) x2="640" y1=(BASE - height(mark)) y2=(BASE - height(mark)) {}
                text x=(LEFT - 9) y=(BASE - height(mark) + 4.0) text-anchor="end" { (mark) }
            }
            @for (index, (day, all, critical)) in days.iter().enumerate() {
                @let x = LEFT + index * STEP;
                @if *all > 0 {
                    a href={ "/events?since=" (day) "&until=" (day) } {
                        title { (day) ": " (text::count(*all as usize, "change")) ", " (critical) " critical" }
                        rect.other x=(x) y=(BASE - height(*all)) width=(STEP - 5) height=(height(*all)) {}
                        rect fill="url(#hatch)" x=(x) y=(BASE - height(*critical)) width=(STEP - 5) height=(height(*critical)) {}
                    }
                }
                @if index % 7 == 0 { text x=(x + 8) y="178" text-anchor="middle" { (day.format("%b %-d")) } }
            }
        }
        p.legend { span { i.swatch.hatched {} "Critical" } span { i.swatch {} "Other" } }
    }
}
