//! Why a store failed, or refused a write.

use std::{io, path::PathBuf};

use waymark_block::{Cid, Digest};
use waymark_manifest::entity::Pi;

/// The result of a storage operation.
pub type Result<T, E = StoreError> = std::result::Result<T, E>;

/// Storage failed, or refused a write. A refused write has changed nothing.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// The store was written by a later release, or is not ours.
    #[error("{} is not a store that this release can open: {reason}", path.display())]
    Format {
        /// The store's folder.
        path: PathBuf,
        /// What was found there.
        reason: String,
    },
    /// Another process has the store open.
    #[error("{} is in use by another Waymark process", .0.display())]
    Locked(PathBuf),
    /// A restore was aimed at a store that a service has used.
    #[error("the catalog or the blob store has been used; restore into new ones")]
    NotEmpty,
    /// The chain was started under another key.
    #[error(
        "the catalog's chain belongs to {stored}, but the service key is that of {offered}; restore the original key"
    )]
    WrongIdentity {
        /// The chain's peer ID.
        stored: String,
        /// The key's peer ID.
        offered: String,
    },
    /// The write would take a space past its quota.
    #[error("the space would exceed the limit {limit} of {maximum}")]
    OverQuota {
        /// The setting's name.
        limit: &'static str,
        /// The setting's value.
        maximum: u64,
    },
    /// The write would take a space's rows in the catalog past these bytes.
    #[error(
        "the space's uploads, slices and locations would exceed the {0} bytes of the catalog that \
         max-space-bytes allows it; list fewer, or remove content"
    )]
    TooManyRows(u64),
    /// So many logins wait already.
    #[error(
        "the limit max-login-requests of {0} logins already wait for the operator; try again in 15 minutes"
    )]
    TooManyLogins(usize),
    /// The account has so many spaces already.
    #[error(
        "the account has reached the limit max-account-spaces of {0}; \
         ask the operator to raise it, or to run `waymark space allow`"
    )]
    TooManySpaces(usize),
    /// The delegations that are kept for one audience would exceed these bytes.
    #[error(
        "the delegations that are kept for its audience would exceed {0} bytes; revoke some, \
         or hand this one over as a file"
    )]
    TooManyDelegations(usize),
    /// An index needs a blob that its space removed while the index was being proven.
    #[error("the space no longer holds {0}; store it again")]
    NotHeld(Digest),
    /// An index needs a blob whose copy here is damaged.
    #[error(
        "the service's copy of blob {0} is damaged, and the index is not to blame; \
         send the blob again with space/blob/add"
    )]
    BlobDamaged(Digest),
    /// An index borrows from one that its space removed while the index was being proven.
    #[error(
        "the DAG has blocks in the index {0}, which the space has just removed; publish them again"
    )]
    NotLent(Digest),
    /// The task has run, and its receipt has been swept.
    #[error("this task ran long ago, and its receipt is no longer kept; send it with a new nonce")]
    Spent,
    /// There is nothing to remove.
    #[error("the space has no upload or index of {0}")]
    NotListed(Box<Cid>),
    /// A context was to be withdrawn that live content has.
    #[error("the context is in force here; remove its content instead")]
    InForce,
    /// The write does not fit the entity.
    #[error("entity {0}: {1}")]
    Entity(Pi, Box<Conflict>),
    /// Stored bytes do not decode.
    #[error("the store is damaged: {0}")]
    Corrupt(String),
    /// The catalog lacks writes that it once had.
    #[error("the catalog is damaged, or has gone back to an older copy: {0}")]
    Behind(String),
    /// The disk or database failed, perhaps only for now.
    #[error("storage is unavailable: {0}")]
    Unavailable(String),
}

impl StoreError {
    /// Wraps the error of a disk or database.
    pub fn unavailable(cause: impl std::fmt::Display) -> Self {
        Self::Unavailable(cause.to_string())
    }

    /// A conflict with the entity `pi`.
    pub fn entity(pi: &Pi, conflict: Conflict) -> Self {
        Self::Entity(pi.clone(), Box::new(conflict))
    }

    /// Whether only a repair or a restore will help.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Corrupt(_) | Self::Behind(_))
    }

    /// Whether the request is at fault, in which case nothing has changed.
    pub(crate) fn is_refusal(&self) -> bool {
        matches!(
            self,
            Self::OverQuota { .. }
                | Self::TooManyRows(_)
                | Self::TooManyLogins(_)
                | Self::TooManySpaces(_)
                | Self::TooManyDelegations(_)
                | Self::NotHeld(_)
                | Self::BlobDamaged(_)
                | Self::NotLent(_)
                | Self::NotListed(_)
                | Self::InForce
                | Self::Spent
                | Self::Entity(..)
        )
    }

    pub(crate) fn corrupt(cause: impl std::fmt::Display) -> Self {
        Self::Corrupt(cause.to_string())
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        Self::unavailable(error)
    }
}

/// Whether reading a file of our own failed on what is in it, and not on the disk.
pub(crate) fn is_from_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
    matches!(error.kind(), InvalidData | NotFound | UnexpectedEof)
}

/// Runs `work` off the async threads.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(StoreError::unavailable)?
}

/// A write does not fit an entity as it stands.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Conflict {
    /// A first version was offered for a PI that has one.
    #[error("the entity exists")]
    Exists,
    /// There is no such entity.
    #[error("there is no such entity here")]
    Absent,
    /// Another space owns the PI.
    #[error("another space owns it")]
    NotOwner,
    /// `prev` is not the tip.
    #[error("its tip is {actual}, not {expected}; make the change again on the tip")]
    StaleTip {
        /// The tip.
        actual: Cid,
        /// What `prev` was.
        expected: Cid,
    },
    /// `ver` is not the number given here.
    #[error("`ver` must be {0}")]
    WrongNumber(u64),
    /// This child is also an ancestor.
    #[error("its child {0} is also above it, which would make a cycle")]
    Cycle(Pi),
    /// An index of one of its versions was to be removed alone.
    #[error(
        "this is one of its versions, which go only with the whole entity; use `waymark entity rm`"
    )]
    Pinned,
}
