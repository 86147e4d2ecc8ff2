/// Says where the mistake is and what to do. It never holds a secret.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub String);

pub type Result<T> = std::result::Result<T, ConfigError>;

/// A parsed value, or the end of a sentence that starts with the key's name.
pub type Parsed<T> = std::result::Result<T, String>;
