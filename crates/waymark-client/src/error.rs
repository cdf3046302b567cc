//! The ways in which the client's work can fail.

use std::{io, path::PathBuf};

use ipld_core::ipld::Ipld;
use waymark_block::EncodeError;
use waymark_dag::read::ReadError;
use waymark_manifest::entity::Invalid;

/// The result of a client operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a client operation failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The service refused.
    #[error("{name}: {message}")]
    Refused {
        /// The refusal's stable name.
        name: String,
        /// What to mend.
        message: String,
        /// The whole error, with the digest, slice or field at fault.
        details: Box<Ipld>,
    },
    /// The service could not be reached.
    #[error(transparent)]
    Connection(#[from] reqwest::Error),
    /// The service, or a proxy before it, is away or fell silent.
    #[error("the service is unavailable: {0}")]
    Unavailable(String),
    /// A write was sent, and neither its answer nor its receipt came. It may have run, or yet run.
    #[error(
        "the outcome of {ability} is unknown: {cause}; if it succeeds, its receipt is at {receipt}"
    )]
    OutcomeUnknown {
        /// What was asked.
        ability: String,
        /// The URL at which its receipt would be.
        receipt: String,
        /// How the last answer was lost.
        cause: Box<Self>,
    },
    /// The other end does not answer like a Waymark service.
    #[error("unexpected answer from the service: {0}")]
    Protocol(String),
    /// What was asked cannot be done with what the caller holds.
    #[error("{0}")]
    Usage(String),
    /// A local file cannot be used.
    #[error("{}: {reason}", path.display())]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong.
        reason: String,
    },
    /// What was named is not on the service.
    #[error("{0}")]
    NotFound(String),
    /// Content is malformed.
    #[error("{0}")]
    Content(String),
    /// A temporary file or the system failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// A value has no encoding.
    #[error(transparent)]
    Encode(#[from] EncodeError),
}

impl From<ReadError<Self>> for Error {
    fn from(error: ReadError<Self>) -> Self {
        match error {
            ReadError::Source(error) => error,
            ReadError::Missing(_) | ReadError::NoSuchPath { .. } => {
                Self::NotFound(error.to_string())
            }
            other => Self::Content(other.to_string()),
        }
    }
}

impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Self::Content(invalid.to_string())
    }
}

impl Error {
    /// Whether the same request may well succeed a little later.
    pub(crate) fn may_pass(&self) -> bool {
        match self {
            Self::Connection(cause) => !cause.is_builder() && !cause.is_redirect(),
            Self::Unavailable(_) => true,
            Self::Refused { name, .. } => {
                matches!(name.as_str(), "Unavailable" | "Overloaded" | "IPFS_ERROR")
            }
            _ => false,
        }
    }

    /// Whether the service refused, and would refuse the same again.
    pub(crate) fn is_final_refusal(&self) -> bool {
        let Self::Refused { name, .. } = self else { return false };
        !self.may_pass() && !matches!(name.as_str(), "RateLimited" | "BlobDamaged")
    }

    /// Whether the service may have got the request, although its answer did not come.
    pub(crate) fn is_lost_answer(&self) -> bool {
        match self {
            Self::Connection(cause) => self.may_pass() && !cause.is_connect(),
            Self::Unavailable(_) => true,
            _ => false,
        }
    }

    pub(crate) fn protocol(cause: impl std::fmt::Display) -> Self {
        Self::Protocol(cause.to_string())
    }

    pub(crate) fn file(path: impl Into<PathBuf>, cause: impl std::fmt::Display) -> Self {
        Self::File { path: path.into(), reason: cause.to_string() }
    }

    pub(crate) fn refused(details: Ipld) -> Self {
        let text = |field: &str| String::try_from(details.get(field).ok()??.clone()).ok();
        let name = text("name").or_else(|| text("error")).unwrap_or_else(|| "Error".to_owned());
        let message = text("message").unwrap_or_default();
        Self::Refused { name, message, details: Box::new(details) }
    }
}
