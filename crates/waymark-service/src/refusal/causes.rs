//! Sorts the errors of the other crates into refusals and faults.

use ipld_core::{ipld, ipld::Ipld};
use tokio::{sync::AcquireError, task::JoinError};
use waymark_block::{Digest, EncodeError, Link};
use waymark_dag::{IndexError, MAX_BLOCK_BYTES, Slice};
use waymark_fetch::FetchError;
use waymark_manifest::entity::Invalid;
use waymark_store::{Conflict, StoreError};
use waymark_ucan::AuthorityError;

use super::{Barred, Failure, Fault, Refusal, RefusalName};

/// For errors that are never the caller's.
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

faults!(EncodeError, FetchError, JoinError, AcquireError);

impl From<Fault> for Failure {
    /// A write that reads what is barred would fail again and again.
    fn from(fault: Fault) -> Self {
        match fault.get_ref().downcast_ref::<Barred>() {
            Some(barred) => barred.clone().into(),
            None => Self::Fault(fault),
        }
    }
}

impl From<Barred> for Fault {
    fn from(barred: Barred) -> Self {
        Self::new(barred)
    }
}

impl From<Barred> for Failure {
    fn from(barred: Barred) -> Self {
        Refusal::new(RefusalName::TakenDown, &barred).about(&barred.digest).into()
    }
}

impl From<StoreError> for Fault {
    fn from(error: StoreError) -> Self {
        Self::new(error)
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        let named = |name: RefusalName| Refusal::new(name, &error);
        Self::Refused(match &error {
            StoreError::OverQuota { limit, maximum } => {
                named(RefusalName::QuotaExceeded).over(limit, *maximum)
            }
            StoreError::TooManyRows(maximum) => {
                named(RefusalName::QuotaExceeded).over("max-space-bytes", *maximum)
            }
            StoreError::TooManyLogins(maximum) => {
                named(RefusalName::LimitExceeded).over("max-login-requests", *maximum as u64)
            }
            StoreError::TooManySpaces(maximum) => {
                named(RefusalName::QuotaExceeded).over("max-account-spaces", *maximum as u64)
            }
            StoreError::TooManyDelegations(_) => named(RefusalName::QuotaExceeded),
            StoreError::NotHeld(blob) => named(RefusalName::ShardNotFound).about(blob),
            StoreError::BlobDamaged(blob) => named(RefusalName::BlobDamaged).about(blob),
            StoreError::NotLent(index) => named(RefusalName::IncompleteDAG).about(index),
            StoreError::NotListed(root) => named(RefusalName::UploadNotFound).with("root", **root),
            StoreError::Spent => named(RefusalName::ReplayTooOld),
            StoreError::InForce => named(RefusalName::ContextInForce),
            StoreError::Entity(pi, conflict) => {
                of_conflict(conflict, &error).with("pi", pi.as_str())
            }
            _ => return Fault::new(error).into(),
        })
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
            AuthorityError::OverLimit { limit, maximum } => {
                Self::new(RefusalName::LimitExceeded, &error).over(limit, *maximum as u64)
            }
            _ => Self::new(RefusalName::Unauthorized, &error).with("reason", error.reason().name()),
        }
    }
}

const CURES_FOR_GAPS: &str = "Publish that block in this space first, or put it in the same upload. \
    If this CAR is one shard of several, give them all to `waymark import`. \
    Or ask the operator to allow partial DAGs, with `waymark admin partial-dags SPACE`";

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
                let message = format!("{error}. {CURES_FOR_GAPS}");
                Refusal::new(RefusalName::IncompleteDAG, message).about_block(missing)
            }
            IndexError::InvalidBlock { block, .. } => {
                named(RefusalName::InvalidBlock).about_block(block)
            }
            IndexError::BlockTooLarge(oversized) => {
                let refusal = named(RefusalName::BlockTooLarge)
                    .over("refuse-oversized-blocks", MAX_BLOCK_BYTES);
                match oversized.largest.parse() {
                    Ok(block) => refusal.about_block(&block),
                    Err(_) => refusal,
                }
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

fn of_conflict(conflict: &Conflict, error: &StoreError) -> Refusal {
    let named = |name: RefusalName| Refusal::new(name, error);
    match conflict {
        Conflict::Exists => named(RefusalName::EntityExists),
        Conflict::Absent => named(RefusalName::EntityNotFound),
        Conflict::NotOwner => named(RefusalName::NotEntityOwner),
        Conflict::StaleTip { actual, expected } => named(RefusalName::StaleTip)
            .with("actual", actual.to_string())
            .with("expect", expected.to_string()),
        Conflict::WrongNumber(next) => Invalid::at("ver", format_args!("must be {next}")).into(),
        Conflict::Cycle(child) => {
            let message = format!("has {child}, which is above the entity and would make a cycle");
            Refusal::from(Invalid::at("children_pi", message)).with("child", child.as_str())
        }
        _ => named(RefusalName::EntityVersion),
    }
}

impl Refusal {
    fn about_slice(self, shard: &Digest, slice: &Slice) -> Self {
        let shard = Ipld::from(shard.as_bytes());
        let place = ipld!({"shard": shard, "offset": slice.offset, "length": slice.length});
        self.about(&slice.digest).with("slice", place)
    }

    fn about_block(self, block: &Link) -> Self {
        self.about(&block.digest).with("block", block.to_string())
    }
}
