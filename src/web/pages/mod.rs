mod chart;
mod detail;
mod lists;
mod matrix;
mod overview;
mod policy;

pub use detail::{person, project};
pub use lists::{deliveries, events, invitations};
pub use matrix::matrix;
pub use overview::overview;
pub use policy::{leavers, violations};

type Answer = Result<super::layout::Page, super::Refusal>;
