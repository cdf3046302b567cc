//! The facts that a catalog holds. Times are Unix seconds.
//!
//! Catalogs store these as DAG-CBOR, so their field names are part of their formats.

use serde::{Deserialize, Serialize};
use waymark_block::{Block, Cid, Digest, codec};
use waymark_dag::Location;
use waymark_manifest::Kind;
use waymark_ucan::{Dialect, Did};

use crate::{Result, StoreError};

/// Keys have a size limit in every backend, so a longer digest is cut down to this. Only inline
/// digests get so long, and none is ever stored.
pub(crate) const MAX_KEY_DIGEST_BYTES: usize = 128;

pub(crate) fn key_bytes(digest: &Digest) -> &[u8] {
    let bytes = digest.as_bytes();
    &bytes[..bytes.len().min(MAX_KEY_DIGEST_BYTES)]
}

/// A signed receipt, exactly as it was first sent.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StoredReceipt {
    /// The task that it answers.
    pub task: Cid,
    /// The receipt itself.
    pub root: Block,
    /// The blocks that travel with it.
    pub attached: Vec<Block>,
    /// When its invocation lapses. Without this it is kept for ever, since it is what stops a replay.
    #[serde(default)]
    pub expires: Option<i64>,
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

/// The CIDs under which an upload of `root` may be listed.
pub(crate) fn spellings(root: Cid) -> Vec<Cid> {
    let mut spellings = Vec::from_iter(root.into_v1());
    if root.codec() == codec::DAG_PB {
        spellings.extend(Cid::new_v0(*root.hash()));
    }
    spellings
}

/// An index on the chain.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct IndexRecord {
    /// The hash of the index CAR, which is also the advertisement's context ID.
    pub digest: Digest,
    /// The root of its DAG.
    pub content: Cid,
    /// How many distinct multihashes it has.
    pub slices: u64,
    /// Whether deployed clients can decode its CAR.
    pub is_portable: bool,
    /// The entry chunk that an advertisement of it links.
    pub first_chunk: Cid,
    /// The entry chunk that an indexer fetches last.
    pub last_chunk: Cid,
    /// Its first, middle and last multihash, by which it is looked up at indexers.
    pub samples: Vec<Digest>,
    /// Its latest advertisement.
    pub advertisement: Cid,
    /// That advertisement's place in the chain, from 1.
    pub sequence: u64,
    /// When that was appended.
    pub advertised: i64,
    /// The signed index claim that is advertised with it, if one is.
    pub claim: Option<Cid>,
    /// The advertisement that withdrew it, if no space holds it any more.
    pub removal: Option<Cid>,
}

impl IndexRecord {
    /// Whether it is not on the chain yet, or was withdrawn.
    pub(crate) fn needs_advertising(&self) -> bool {
        self.sequence == 0 || self.removal.is_some()
    }
}

/// A manifest inside published content.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ManifestRecord {
    /// The content's root.
    pub root: Cid,
    /// The manifest's own file.
    pub cid: Cid,
    /// Its name, if the root is a folder.
    pub name: Option<String>,
    /// Its format.
    pub kind: Kind,
}

/// Counts the deletions of one blob's bytes, and is odd while one is under way.
///
/// An upload reads it before putting its bytes in place, and is recorded only if it is still the
/// same. So a deletion can never take bytes that were just acknowledged, on any number of nodes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Epoch(pub u64);

impl Epoch {
    /// Whether the bytes are being deleted.
    pub fn is_reclaiming(self) -> bool {
        self.0 % 2 == 1
    }

    /// Whether bytes put in place in this epoch are still there, now that it is `current`.
    pub(crate) fn admits(self, current: Self, blob: &Digest) -> Result<()> {
        if self == current && !self.is_reclaiming() {
            Ok(())
        } else {
            Err(StoreError::Unavailable(format!(
                "blob {blob} was being deleted while it was stored"
            )))
        }
    }

    pub(crate) fn begun(self) -> Self {
        Self(self.0 | 1)
    }

    pub(crate) fn ended(self) -> Self {
        Self(self.begun().0 + 1)
    }
}

/// Where one index says that a block lies.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Placement {
    /// The index.
    pub index: IndexRecord,
    /// The bytes.
    pub location: Location,
}

/// The newest advertisement.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Head {
    /// Its CID.
    pub cid: Cid,
    /// How many advertisements the chain has.
    pub length: u64,
    /// When it was appended.
    pub time: i64,
    /// The multiaddrs that it gives indexers.
    pub addresses: Vec<String>,
}
