mod chart;
mod detail;
mod inventory;
mod lists;
mod matrix;
mod overview;
mod policy;

pub use detail::{person, project};
pub use inventory::organization;
pub use lists::{deliveries, events, invitations};
pub use matrix::matrix;
pub use overview::overview;
pub use policy::{leavers, reviews, violations};

type Answer = Result<super::layout::Page, super::Refusal>;
