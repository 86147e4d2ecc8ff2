mod chart;
mod detail;
mod lists;
mod matrix;
mod overview;

pub use detail::{person, project};
pub use lists::{deliveries, events, invitations};
pub use matrix::matrix;
pub use overview::overview;

type Answer = Result<super::layout::Page, super::Refusal>;
