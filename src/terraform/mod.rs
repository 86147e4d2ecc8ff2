//! Reads Terraform's states, and holds them against Atlas. Everything else knows them only as `model::drift::States`.
//!
//! A state is full of passwords. Only the attributes in `resources` are read, and no error quotes the file.

mod compare;
mod declared;
mod files;
mod held;
mod resources;
mod state;

pub use files::{StateFiles, read_given};
#[cfg(test)]
pub use {compare::Snapshot, declared::Declared, state::read};
