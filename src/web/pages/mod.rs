//! The handlers of the HTML pages.

mod chart;
mod deliveries;
mod detail;
mod events;
mod inventory;
mod invitations;
mod leavers;
mod matrix;
mod overview;
mod reviews;
mod violations;

pub use deliveries::deliveries;
pub use detail::{person, project};
pub use events::events;
pub use inventory::organization;
pub use invitations::invitations;
pub use leavers::leavers;
pub use matrix::matrix;
pub use overview::overview;
pub use reviews::reviews;
pub use violations::violations;

use super::error::PageError;
use super::layout::Page;
use super::params::Params;
use crate::model::text;
use crate::query::view::View;

type PageResult = Result<Page, PageError>;

/// Says which time a page shows, for its subtitle.
fn describe_time(view: &View, params: &Params) -> String {
    if params.has("at") { format!("as of {}", text::time(view.at)) } else { "now".to_owned() }
}
