use std::fmt;
use std::time::Duration;

use crate::model::{Cause, Failure, ListingKind};

/// What Atlas said in an error reply.
#[derive(Clone, Debug)]
pub struct ApiError {
    pub status: u16,
    pub code: Option<String>,
    pub detail: Option<String>,
    /// The first of `parameters`. In an access-list error it is our address.
    pub parameter: Option<String>,
    pub retry_after: Option<Duration>,
}

impl ApiError {
    fn is_access_list(&self) -> bool {
        self.status == 403 && self.code.as_deref().is_some_and(|code| code.contains("ACCESS_LIST"))
    }
}

impl fmt::Display for ApiError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Atlas answered {}", self.status)?;
        self.code.iter().try_for_each(|code| write!(f, " {code}"))?;
        self.detail.iter().try_for_each(|detail| write!(f, " ({})", detail.trim_end_matches('.')))
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum AtlasError {
    #[error("{0}")]
    Api(ApiError),
    /// The credential itself does not work, as opposed to lacking a role.
    #[error("the credential was refused: {0}")]
    Refused(ApiError),
    #[error("cannot reach Atlas: {0}")]
    Network(String),
    #[error("Atlas's reply is unreadable: {0}")]
    Malformed(String),
    #[error("Atlas's reply is too large: more than {0}")]
    TooLarge(String),
    #[error("Atlas asked for a pause of {}s more", .0.as_secs())]
    Paused(Duration),
    #[error("Atlas did not answer in time")]
    OutOfTime,
}

impl AtlasError {
    pub fn status(&self) -> Option<u16> {
        match self {
            Self::Api(error) => Some(error.status),
            Self::Paused(_) => Some(429),
            _ => None,
        }
    }

    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Network(_)) || matches!(self.status(), Some(408 | 429 | 500..))
    }

    /// What it means for a read of `kind`.
    pub fn failure(&self, kind: ListingKind) -> Failure {
        let is_a_proxys_404 = matches!(self, Self::Api(error) if error.status == 404 && error.code.is_none());
        Failure {
            cause: self.cause(),
            reason: self.explain(kind),
            status: self.status().filter(|_| !is_a_proxys_404),
            is_general: self.cause().needs_operator() || matches!(self, Self::Network(_)),
        }
    }

    fn cause(&self) -> Cause {
        match self {
            Self::Refused(_) => Cause::Refused,
            Self::Api(error) if error.is_access_list() => Cause::AccessList,
            _ => match self.status() {
                Some(401 | 403) => Cause::Denied,
                Some(404 | 406 | 410) => Cause::Missing,
                _ => Cause::Unavailable,
            },
        }
    }

    /// The error and what to do about it, for a failed read of `kind`.
    fn explain(&self, kind: ListingKind) -> String {
        let advice = match self {
            Self::Refused(error) if error.code.as_deref() == Some("access_denied") => {
                "The service account may have reached its 100 live tokens, which expire within an hour".to_owned()
            }
            Self::Refused(_) => "Check its id and secret; the secret may have expired or been deleted".to_owned(),
            Self::Api(error) if error.is_access_list() => format!(
                "Add {} to the API access list of the credential itself, not to a project's network access list",
                error.parameter.as_deref().unwrap_or("this machine's public address")
            ),
            Self::Network(_) => "Check the network, any proxy, and base_url".to_owned(),
            Self::Malformed(_) | Self::TooLarge(_) => "Check that base_url, and any proxy, lead to Atlas".to_owned(),
            _ => match self.status() {
                Some(401 | 403) => {
                    format!("The credential needs the role {} here", crate::sources::spec(kind).required_role)
                }
                Some(404) => "Check the project id and base_url".to_owned(),
                Some(406 | 410) => "This API version is not served; upgrade atlas-audit".to_owned(),
                Some(300..=399) => "Redirects are not followed; correct base_url".to_owned(),
                Some(429) => "Other tools share this rate limit; if it lasts, poll less often".to_owned(),
                _ => "The next poll tries again".to_owned(),
            },
        };
        format!("{self}. {advice}")
    }
}

pub type Result<T> = std::result::Result<T, AtlasError>;
