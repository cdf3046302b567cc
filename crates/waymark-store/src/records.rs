//! The facts that a catalog holds. Times are Unix seconds.
//!
//! The embedded catalog stores these as DAG-CBOR, so their field names are part of its format.

use serde::{Deserialize, Serialize};
use waymark_block::{Block, Cid, Digest};
use waymark_dag::Location;
use waymark_ucan::{Dialect, Did};

/// A signed receipt, exactly as it was first sent.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StoredReceipt {
    /// The task that it answers.
    pub task: Cid,
    /// The receipt itself.
    pub root: Block,
    /// The blocks that travel with it.
    pub attached: Vec<Block>,
}

/// Leave for one space to upload one blob.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Allocation {
    /// The `http/put` task, which also names the allocation.
    pub put: Cid,
    /// The `blob/accept` task, whose receipt is issued when the bytes arrive.
    pub accept: Cid,
    /// The invocation that asked for it.
    pub cause: Cid,
    /// Who will hold the blob.
    pub space: Did,
    /// What the bytes must hash to.
    pub digest: Digest,
    /// How many bytes there must be.
    pub size: u64,
    /// When uploading stops being allowed.
    pub expires: i64,
    /// The dialect of its tasks and their receipts.
    pub dialect: Dialect,
}

/// Where a blob can be fetched from.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Source {
    /// The resource that holds it.
    pub url: String,
    /// Where the blob starts in that resource.
    pub offset: u64,
    /// The blob's size, if it is known.
    pub length: Option<u64>,
    /// The storage node that vouches for it, if one does.
    pub node: Option<Did>,
}

/// A shard that lives elsewhere, and was proven there.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RemoteBlob {
    /// The shard.
    pub digest: Digest,
    /// The space that published it.
    pub space: Did,
    /// Its size in bytes.
    pub size: u64,
    /// The source that was proven, and then any others.
    pub sources: Vec<Source>,
}

/// What a space takes of its quotas.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    /// The bytes of the blobs that it holds here.
    pub bytes: u64,
    /// The slices of the indexes that it has published.
    pub slices: u64,
}

/// A blob whose bytes a space has supplied.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Holding {
    /// The blob.
    pub digest: Digest,
    /// Its size in bytes.
    pub size: u64,
    /// The invocation that first added it.
    pub cause: Cid,
    /// When it arrived.
    pub inserted: i64,
}

/// An entry in a space's list of uploads.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Upload {
    /// The content's root.
    pub root: Cid,
    /// When it was first added.
    pub inserted: i64,
    /// When it was last added.
    pub updated: i64,
}

/// An index on the chain.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct IndexRecord {
    /// The hash of the index CAR, which is also the advertisement's context ID.
    pub digest: Digest,
    /// The root of its DAG.
    pub content: Cid,
    /// The advertisement of its multihashes.
    pub advertisement: Cid,
    /// How many multihashes that is.
    pub slices: u64,
    /// When it was advertised.
    pub inserted: i64,
}

/// Where one index says that a block lies.
#[derive(Debug, Clone, PartialEq)]
pub struct Placement {
    /// The index.
    pub index: IndexRecord,
    /// The bytes.
    pub location: Location,
}

/// The newest advertisement.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Head {
    /// Its CID.
    pub cid: Cid,
    /// How many advertisements the chain has.
    pub length: u64,
    /// When it was appended.
    pub time: i64,
    /// The multiaddr that it gives indexers.
    pub address: String,
}
