//! What the operator has decided about content, spaces and logins. The names here are a format.

use std::sync::Arc;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use waymark_block::Digest;
use waymark_ipni::Publisher;
use waymark_ucan::{Did, v09::Session};

use crate::{IndexRecord, Result, Unwanted, Usage};

/// One decision. The catalog only lists them, and none is ever deleted.
///
/// Of those on one matter the greatest holds, which is the latest. So they can be put back in any
/// order, and more than once.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ruling {
    /// When it was made, in Unix milliseconds.
    pub time: i64,
    /// What was decided.
    pub order: Order,
}

/// What a [`Ruling`] decides.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Order {
    /// Ends a takedown.
    Permit(Digest),
    /// Content is neither served nor accepted, and leaves every space.
    TakeDown {
        /// A root, a block or a blob.
        content: Digest,
        /// The shards in which it lay, which are barred with it.
        carriers: Vec<Digest>,
    },
    /// An agent is logged in to an account. A revocation ends that, and no later order does.
    Approve(Session),
    /// Ends a ban or a purge.
    Pardon(Did),
    /// A space may add nothing.
    Ban(Did),
    /// A space is banned, and loses all that it has.
    Purge {
        /// The space.
        space: Did,
        /// Roots and blobs that it had.
        gone: Vec<Digest>,
    },
    /// A space has a quota of its own. `None` is the service's, and `u64::MAX` is no limit.
    Quota {
        /// The space.
        space: Did,
        /// Bytes of blobs.
        bytes: Option<u64>,
        /// Slices of indexes.
        slices: Option<u64>,
    },
    /// A space may publish DAGs with missing blocks, or may do so no longer.
    PartialDags {
        /// The space.
        space: Did,
        /// Whether it may.
        allowed: bool,
    },
}

/// What a catalog knows of one space.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct SpaceRecord {
    /// Its DID.
    pub space: Did,
    /// Whether the operator has allowed it.
    pub is_allowed: bool,
    /// What it takes of its quotas.
    pub usage: Usage,
    /// The bytes for which its rows are charged.
    pub footprint: u64,
    /// When it last stored, published, listed or removed something. Earlier formats did not say.
    pub last_write: Option<i64>,
}

/// A removal that the operator makes, and so has no task or receipt of the space's.
pub struct Eviction {
    pub(crate) space: Did,
    pub(crate) target: Unwanted,
    pub(crate) publisher: Arc<Publisher>,
    pub(crate) now: i64,
}

/// What an [`Eviction`] took from its space.
pub struct Taken {
    pub(crate) bytes: u64,
    pub(crate) indexes: Vec<IndexRecord>,
}

/// The operator's part of a [`Catalog`](crate::Catalog).
#[async_trait]
pub trait Oversight {
    /// The rulings that follow the first `known`, in the order in which they were listed.
    async fn rulings(&self, known: u64) -> Result<Vec<Ruling>>;

    /// Up to `limit` of the spaces that are allowed, have written or were ruled on. Their order is
    /// the catalog's own.
    async fn spaces(&self, after: Option<Did>, limit: usize) -> Result<Vec<SpaceRecord>>;

    /// One space. Of an unknown one, all is zero.
    async fn space(&self, space: &Did) -> Result<SpaceRecord>;

    /// For [`take_down`](crate::take_down) and [`purge`](crate::purge).
    #[doc(hidden)]
    async fn evict(&self, eviction: Eviction) -> Result<Taken>;
}

impl Order {
    /// The space that it is about, if it is about one.
    pub fn space(&self) -> Option<&Did> {
        match self {
            Self::Permit(_) | Self::TakeDown { .. } | Self::Approve(_) => None,
            Self::Pardon(space)
            | Self::Ban(space)
            | Self::Purge { space, .. }
            | Self::PartialDags { space, .. }
            | Self::Quota { space, .. } => Some(space),
        }
    }
}
