//! How failures reach users: a refusal is theirs to mend, and a fault is ours.

mod name;

use std::fmt::Display;

use ipld_core::{ipld, ipld::Ipld};
pub use name::RefusalName;
use waymark_block::{Digest, EncodeError, Link};
use waymark_dag::{IndexError, Slice};
use waymark_manifest::entity::Invalid;
use waymark_store::{Conflict, StoreError};
use waymark_ucan::{Arguments, AuthorityError, Did, Reason};

/// A request is wrong, and changed nothing.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{name}: {message}")]
pub struct Refusal {
    name: RefusalName,
    message: String,
    details: Arguments,
}

/// The service failed. The same request may succeed later. Its text is for the log, not the caller.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Fault {
    cause: String,
    is_past_limit: bool,
}

/// Either way for a request to fail.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The request is wrong.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The service failed.
    #[error(transparent)]
    Fault(#[from] Fault),
}

impl Refusal {
    pub(crate) fn new(name: RefusalName, message: impl Display) -> Self {
        Self { name, message: message.to_string(), details: Arguments::new() }
    }

    pub(crate) fn unauthorized(
        message: impl Display,
        can: &str,
        with: &Did,
        reason: Reason,
    ) -> Self {
        Self::new(RefusalName::Unauthorized, message)
            .with("can", can)
            .with("with", with.as_str())
            .with("reason", reason.name())
    }

    pub(crate) fn with(mut self, detail: &str, value: impl Into<Ipld>) -> Self {
        self.details.insert(detail.to_owned(), value.into());
        self
    }

    pub(crate) fn about(self, digest: &Digest) -> Self {
        // An inline digest can be as large as the index that held it.
        self.with("digest", &digest.as_bytes()[..digest.as_bytes().len().min(1024)])
    }

    /// Names the setting that a request passes.
    pub(crate) fn over(self, limit: &str, maximum: u64) -> Self {
        self.with("limit", limit).with("maximum", maximum)
    }

    /// The stable name that programs match on.
    pub fn name(&self) -> &'static str {
        self.name.as_str()
    }

    /// The same name, as a value.
    pub fn kind(&self) -> RefusalName {
        self.name
    }

    /// What to mend.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// One of the fields beside those, such as `digest`.
    pub fn detail(&self, name: &str) -> Option<&Ipld> {
        self.details.get(name)
    }

    pub(crate) fn into_ipld(self) -> Ipld {
        let mut fields = self.details;
        fields.insert("name".to_owned(), self.name.as_str().into());
        fields.insert("message".to_owned(), self.message.into());
        Ipld::Map(fields)
    }

    fn about_slice(self, shard: &Digest, slice: &Slice) -> Self {
        let place = ipld!({"shard": Ipld::from(shard.as_bytes()), "offset": slice.offset, "length": slice.length});
        self.about(&slice.digest).with("slice", place)
    }

    fn about_block(self, block: &Link) -> Self {
        self.about(&block.digest).with("block", block.to_string())
    }
}

impl Fault {
    pub(crate) fn new(cause: impl Display) -> Self {
        Self { cause: cause.to_string(), is_past_limit: false }
    }

    pub(crate) fn past_limit(cause: impl Display) -> Self {
        Self { is_past_limit: true, ..Self::new(cause) }
    }

    /// Whether it lasts until the operator raises a limit. Its text is then for the caller.
    pub fn is_past_limit(&self) -> bool {
        self.is_past_limit
    }
}

macro_rules! faults {
    ($($cause:ty),*) => {$(
        impl From<$cause> for Fault {
            fn from(cause: $cause) -> Self {
                Self::new(cause)
            }
        }

        impl From<$cause> for Failure {
            fn from(cause: $cause) -> Self {
                Self::Fault(cause.into())
            }
        }
    )*};
}

faults!(EncodeError, waymark_fetch::FetchError, tokio::task::JoinError, tokio::sync::AcquireError);

impl From<StoreError> for Fault {
    fn from(error: StoreError) -> Self {
        Self::new(error)
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::OverQuota { limit, maximum } => {
                Refusal::new(RefusalName::QuotaExceeded, error).over(limit, maximum).into()
            }
            StoreError::NotHeld(ref blob) => {
                Refusal::new(RefusalName::ShardNotFound, &error).about(blob).into()
            }
            StoreError::NotListed(ref root) => {
                Refusal::new(RefusalName::UploadNotFound, &error).with("root", **root).into()
            }
            StoreError::Entity(ref pi, ref conflict) => {
                let named = |name: RefusalName| Refusal::new(name, &error);
                match &**conflict {
                    Conflict::Exists => named(RefusalName::EntityExists),
                    Conflict::Absent => named(RefusalName::EntityNotFound),
                    Conflict::NotOwner => named(RefusalName::NotEntityOwner),
                    Conflict::StaleTip { actual, expected } => named(RefusalName::StaleTip)
                        .with("actual", actual.to_string())
                        .with("expect", expected.to_string()),
                    Conflict::WrongNumber(next) => {
                        Invalid::at("ver", format_args!("must be {next}")).into()
                    }
                    Conflict::Cycle(child) => Refusal::from(Invalid::at(
                        "children_pi",
                        format_args!(
                            "has {child}, which is above the entity and would make a cycle"
                        ),
                    ))
                    .with("child", child.as_str()),
                    _ => named(RefusalName::EntityVersion),
                }
                .with("pi", pi.as_str())
                .into()
            }
            other => Fault::new(other).into(),
        }
    }
}

impl From<Invalid> for Refusal {
    fn from(invalid: Invalid) -> Self {
        let errors = invalid
            .0
            .iter()
            .map(|error| ipld!({"path": error.path.as_str(), "message": error.message.as_str()}));
        Self::new(RefusalName::InvalidManifest, &invalid).with("errors", errors.collect::<Vec<_>>())
    }
}

impl From<AuthorityError> for Refusal {
    fn from(error: AuthorityError) -> Self {
        match &error {
            AuthorityError::InvalidAudience { service, .. } => {
                Self::new(RefusalName::InvalidAudience, &error).with("audience", service.as_str())
            }
            AuthorityError::Unauthorized { ability, subject, .. } => {
                Self::unauthorized(&error, ability, subject, error.reason())
            }
            _ => Self::new(RefusalName::Unauthorized, &error).with("reason", error.reason().name()),
        }
    }
}

impl From<IndexError> for Failure {
    fn from(error: IndexError) -> Self {
        let named = |name: RefusalName| Refusal::new(name, &error);
        Self::Refused(match &error {
            IndexError::IndexNotFound(digest) | IndexError::ShardListNotFound(digest) => {
                named(RefusalName::IndexNotFound).about(digest)
            }
            IndexError::ShardNotFound(digest) => named(RefusalName::ShardNotFound).about(digest),
            IndexError::UnknownFormat(digest) => named(RefusalName::UnknownFormat).about(digest),
            IndexError::Decode { digest, .. } => named(RefusalName::DecodeFailure).about(digest),
            IndexError::ContentMismatch { actual, .. } => named(RefusalName::ContentMismatch)
                .with("field", "content")
                .with("content", **actual),
            IndexError::SliceOutOfBounds { shard, slice, .. } => {
                named(RefusalName::SliceOutOfBounds).about_slice(shard, slice)
            }
            IndexError::SliceMismatch { shard, slice } => {
                named(RefusalName::SliceNotFound).about_slice(shard, slice)
            }
            IndexError::UnsupportedHash { shard, slice, .. } => {
                named(RefusalName::UnsupportedHash).about_slice(shard, slice)
            }
            IndexError::Incomplete { missing, .. } => {
                named(RefusalName::IncompleteDAG).about_block(missing)
            }
            IndexError::InvalidBlock { block, .. } => {
                named(RefusalName::InvalidBlock).about_block(block)
            }
            IndexError::Empty(digest) => named(RefusalName::EmptyIndex).about(digest),
            IndexError::OverLimit { digest, limit, maximum } => {
                named(RefusalName::LimitExceeded).about(digest).over(limit, *maximum)
            }
            // The bytes changed or could not be read, which is not the index's fault.
            _ => return Fault::new(error).into(),
        })
    }
}
