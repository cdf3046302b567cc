//! What the operator has decided about content, spaces and logins. The names here are a format.

use serde::{Deserialize, Serialize};
use waymark_block::Digest;
use waymark_ucan::{Did, v09::Session};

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

/// One entry of the ledger. Putting it in force twice is the same as once, and order does not
/// matter. The names here are a format.
///
/// To add a kind, give it an arm in the ledger's `Decree::of` and in the rule for
/// [`Change::Reinstate`](crate::Change::Reinstate), and have each catalog list it among its decrees.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Decree {
    /// A delegation is revoked.
    Revocation {
        /// The hash of what its issuer signed.
        token: Digest,
        /// Who revoked it.
        revoker: Did,
    },
    /// The operator has decided something.
    Ruling(Ruling),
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
