//! `/reviews`: the access reviews that have been signed.

use chrono_tz::Tz;
use maud::{Markup, html};

use super::PageResult;
use crate::review::signed::{self, Signed};
use crate::web::components::{empty_state, local_time, table, untrusted};
use crate::web::paging::Pagination;
use crate::web::params::Params;
use crate::web::{CurrentSite, layout};

const PATH: &str = "/reviews";
const HEADINGS: &[&str] = &["Signed", "By", "Access as of", "Kept", "Revoked", "Files"];

pub async fn reviews(site: CurrentSite, params: Params) -> PageResult {
    let reviews = signed::all(&site.store).await?;
    let pagination = Pagination::of_rows(&params)?;

    let rows = pagination.visible(&reviews).map(|signed| row(signed, site.config.timezone));
    let content = html! {
        (layout::heading("Reviews", "Signed access reviews. A name is as it was typed", Some("/reviews.csv")))
        div.card {
            @if reviews.is_empty() {
                (empty_state("None has been signed. `atlas-audit report` starts one."))
            } @else {
                (table("Reviews", HEADINGS, rows))
                (pagination.pager("Reviews", reviews.len(), PATH, &params))
            }
        }
    };
    Ok(layout::page(PATH, "Reviews", content))
}

fn row(signed: &Signed, zone: Tz) -> Markup {
    let review = &signed.review;
    html! {
        tr {
            th scope="row" { (local_time(signed.signed_at, zone)) }
            td { (untrusted(&review.signer)) }
            td { (local_time(review.as_of, zone)) }
            td { (review.kept) }
            td { (review.revoked) }
            td.wide {
                @for file in &review.files {
                    div title=(file.sha256) { (untrusted(&file.name)) }
                }
                div.meta {
                    code { (review.id) }
                }
            }
        }
    }
}
