//! Why a fetch failed, and whether another try could help.

use bytes::Bytes;

use crate::root_cause;

/// Why bytes could not be fetched.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum FetchError {
    /// The URL or its address is not one that we fetch for users.
    #[error("{0}")]
    Forbidden(&'static str),
    /// No connection could be made, or it broke before an answer.
    #[error("it cannot be reached: {0}")]
    Unreachable(String),
    /// The origin answered with an error, whose body starts with these bytes.
    #[error("it answered {0}")]
    Status(u16, Bytes),
    /// The origin was too slow.
    #[error("it was too slow for the limit fetch-timeout")]
    Timeout,
    /// The body ended before the bytes asked for.
    #[error("its answer ended early")]
    Truncated,
    /// The body is longer than the caller allows.
    #[error("it has more than {0} bytes")]
    TooLarge(u64),
    /// The answer makes no sense.
    #[error("{0}")]
    Protocol(&'static str),
    /// Too many fetches are under way. This one is no fault of the origin.
    #[error("the limit max-concurrent-fetches is reached")]
    Busy,
}

pub(crate) const PRIVATE_ADDRESS: FetchError =
    FetchError::Forbidden("its address is not public; the operator can list it with --fetch-allow");

impl FetchError {
    /// A stable name for programs.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Forbidden(_) => "OriginForbidden",
            Self::Timeout => "OriginTimeout",
            Self::Truncated => "OriginTruncated",
            Self::TooLarge(_) => "OriginTooLarge",
            Self::Unreachable(_) | Self::Status(..) | Self::Protocol(_) | Self::Busy => {
                "OriginUnavailable"
            }
        }
    }

    /// A timeout is not retried: waiting again would only multiply the limit.
    pub(crate) fn is_passing(&self) -> bool {
        matches!(
            self,
            Self::Unreachable(_) | Self::Truncated | Self::Status(408 | 429 | 500 | 502..=504, _)
        )
    }
}

impl From<reqwest::Error> for FetchError {
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        let cause = root_cause(&error);
        cause
            .downcast_ref::<Self>()
            .cloned()
            .unwrap_or_else(|| Self::Unreachable(cause.to_string()))
    }
}
