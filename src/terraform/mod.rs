//! Reads Terraform's states, and compares them with Atlas. Other modules see them only through `rules::States`.
//!
//! A state is full of passwords. Only the attributes in `resources` are read, and no error quotes the file.

mod actual;
mod compare;
mod declared;
mod difference;
mod files;
mod founders;
mod matching;
mod parser;
mod resources;
mod state;

pub use files::{StateFiles, read_given};
#[cfg(test)]
pub use {compare::Snapshot, declared::Declared, state::read};
