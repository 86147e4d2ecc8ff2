//! What starts and ends. A condition follows its subject: it is raised again when it spreads, and its end says why.

pub mod health;
mod narrowing;
pub mod violations;
