//! The columns of each kind of row. Scripts rely on the order of a CSV's columns, so new ones go at the end.

mod access;
mod history;
mod policy;
mod review;

use crate::model::{Named, Roles, Time, text};

/// Returns the cell for a value that may be missing, which is empty if it is.
fn optional(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

fn optional_time(time: Option<Time>) -> String {
    time.map(text::time).unwrap_or_default()
}

fn scope_name(scope: Option<&Named>) -> String {
    optional(scope.map(|scope| &scope.name))
}

fn scope_id(scope: Option<&Named>) -> String {
    optional(scope.map(|scope| &scope.id))
}

/// Lists roles as the Atlas API spells them, such as `GROUP_OWNER`.
fn role_codes(roles: &Roles) -> String {
    join(roles.iter().map(ToString::to_string))
}

/// Puts several values into one cell.
fn join(values: impl Iterator<Item = String>) -> String {
    values.collect::<Vec<_>>().join("; ")
}
