//! The error and result types of the configuration.

/// A mistake in the configuration. The message says where it is and how to fix it, and never holds a secret.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub String);

pub type Result<T> = std::result::Result<T, ConfigError>;

/// The result of parsing one value. The error completes a sentence that starts with the name of the key, as
/// "must be true or false" does.
pub type Parsed<T> = std::result::Result<T, String>;
