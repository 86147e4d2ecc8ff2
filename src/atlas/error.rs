//! The ways in which a request to Atlas can fail, and the advice that the operator gets for each.

use std::fmt;
use std::time::Duration;

use crate::model::{Cause, Failure, ListingKind};
use crate::sources;

pub type Result<T> = std::result::Result<T, AtlasError>;

/// The contents of an error reply.
#[derive(Clone, Debug)]
pub struct ApiError {
    pub status: u16,
    pub code: Option<String>,
    pub detail: Option<String>,
    /// The first of the reply's `parameters`. In an access-list error it is this machine's address.
    pub parameter: Option<String>,
    pub retry_after: Option<Duration>,
}

impl ApiError {
    /// Whether the request came from an address that is not on the credential's API access list.
    fn is_access_list_error(&self) -> bool {
        self.status == 403 && self.code.as_deref().is_some_and(|code| code.contains("ACCESS_LIST"))
    }
}

impl fmt::Display for ApiError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Atlas answered {}", self.status)?;
        if let Some(code) = &self.code {
            write!(f, " {code}")?;
        }
        if let Some(detail) = &self.detail {
            write!(f, " ({})", detail.trim_end_matches('.'))?;
        }
        Ok(())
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
    /// No request was sent, because an earlier `Retry-After` has this long still to run.
    #[error("Atlas asked for a pause of {}s more", .0.as_secs())]
    Paused(Duration),
    #[error("Atlas did not answer in time")]
    OutOfTime,
}

impl AtlasError {
    /// Returns the HTTP status that applies to the requested resource. A refused credential has none, because that
    /// says nothing about the resource.
    pub fn status(&self) -> Option<u16> {
        match self {
            Self::Api(error) => Some(error.status),
            Self::Paused(_) => Some(429),
            Self::Refused(_) | Self::Network(_) | Self::Malformed(_) | Self::TooLarge(_) | Self::OutOfTime => None,
        }
    }

    /// Whether the same request may succeed if it is repeated.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Network(_)) || matches!(self.status(), Some(408 | 429 | 500..))
    }

    pub(super) fn is_throttled(&self) -> bool {
        self.status() == Some(429)
    }

    pub(super) fn retry_after(&self) -> Option<Duration> {
        let Self::Api(error) = self else { return None };
        error.retry_after
    }

    /// Describes the error as the failure of a read of `kind`.
    pub fn failure(&self, kind: ListingKind) -> Failure {
        // Atlas's own 404 has an error code. One without comes from a proxy, and does not show that anything is gone.
        let is_proxy_404 = matches!(self, Self::Api(error) if error.status == 404 && error.code.is_none());
        let cause = self.cause();
        let is_general = cause.needs_operator() || matches!(self, Self::Network(_));
        Failure {
            cause,
            reason: format!("{self}. {}", self.advice(kind)),
            status: if is_proxy_404 { None } else { self.status() },
            is_general,
        }
    }

    fn cause(&self) -> Cause {
        match self {
            Self::Refused(_) => Cause::Refused,
            Self::Api(error) if error.is_access_list_error() => Cause::AccessList,
            Self::Api(error) => match error.status {
                401 | 403 => Cause::Denied,
                404 | 406 | 410 => Cause::Missing,
                _ => Cause::Unavailable,
            },
            Self::Network(_) | Self::Malformed(_) | Self::TooLarge(_) | Self::Paused(_) | Self::OutOfTime => {
                Cause::Unavailable
            }
        }
    }

    /// Says what the operator can do about a read of `kind` that failed with this error.
    fn advice(&self, kind: ListingKind) -> String {
        match self {
            Self::Refused(error) if error.code.as_deref() == Some("access_denied") => {
                "The service account may have reached its 100 live tokens, which expire within an hour".to_owned()
            }
            Self::Refused(_) => "Check its id and secret; the secret may have expired or been deleted".to_owned(),
            Self::Api(error) if error.is_access_list_error() => format!(
                "Add {} to the API access list of the credential itself, not to a project's network access list",
                error.parameter.as_deref().unwrap_or("this machine's public address")
            ),
            Self::Network(_) => "Check the network, any proxy, and base_url".to_owned(),
            Self::Malformed(_) | Self::TooLarge(_) => "Check that base_url, and any proxy, lead to Atlas".to_owned(),
            Self::Api(_) | Self::Paused(_) | Self::OutOfTime => advice_for_status(self.status(), kind),
        }
    }
}

fn advice_for_status(status: Option<u16>, kind: ListingKind) -> String {
    match status {
        Some(401 | 403) => format!("The credential needs the role {} here", sources::spec(kind).required_role),
        Some(404) => "Check the project id and base_url".to_owned(),
        Some(406 | 410) => "This API version is not served; upgrade atlas-audit".to_owned(),
        Some(300..=399) => "Redirects are not followed; correct base_url".to_owned(),
        Some(429) => "Other tools share this rate limit; if it lasts, poll less often".to_owned(),
        _ => "The next poll tries again".to_owned(),
    }
}
