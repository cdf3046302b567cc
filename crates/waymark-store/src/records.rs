//! The facts that a catalog holds. Times are Unix seconds.
//!
//! Catalogs store these as DAG-CBOR, so their field names are part of their formats.

use serde::{Deserialize, Serialize};
use waymark_block::{Block, Cid, Digest, codec};
use waymark_dag::Location;
use waymark_manifest::Kind;
use waymark_ucan::{Dialect, Did};

use crate::{Result, StoreError, packs::Membership};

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
    /// The hash of the index CAR. Unless it is packed, that is also its context ID.
    pub digest: Digest,
    /// The root of its DAG. A rootless index has its own CID here.
    pub content: Cid,
    /// How many distinct multihashes it has.
    pub slices: u64,
    /// Whether deployed clients can decode its CAR.
    pub is_portable: bool,
    /// The entry chunk that an advertisement of it alone links.
    pub first_chunk: Cid,
    /// The last chunk from there.
    pub last_chunk: Cid,
    /// Its first, middle and last multihash, by which it is looked up at indexers.
    pub samples: Vec<Digest>,
    /// Its latest advertisement, which may be a pack's. While it waits, this is the default CID.
    pub advertisement: Cid,
    /// That advertisement's place in the chain, from 1, or 0 while it waits.
    pub sequence: u64,
    /// When that was appended, or since when it has waited.
    pub advertised: i64,
    /// The signed index claim that is advertised with it, if one is.
    pub claim: Option<Cid>,
    /// Is there if no space holds it any more. It is the advertisement that withdrew it, or the
    /// default CID if it had none of its own: see [`withdrawal_of`](crate::Catalog::withdrawal_of).
    pub removal: Option<Cid>,
    /// Is there while it is off the chain because a block of it cannot be read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub suspension: Option<Suspension>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) pack: Option<Membership>,
    /// A claim that is to be advertised when the ration has room.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) waiting_claim: Option<Cid>,
    /// These two say where it was before compactions packed it. Indexers that followed the old
    /// chains still have it there.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) had_own_context: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) former_packs: Vec<u64>,
}

impl IndexRecord {
    /// Whether it is in Forge's form, which names no root.
    pub fn is_rootless(&self) -> bool {
        Digest::of(&self.content) == self.digest
    }

    /// Whether it is live, and waits for a pack.
    pub fn is_waiting(&self) -> bool {
        self.sequence == 0 && !self.is_withdrawn()
    }

    /// Whether indexers should not have it, since it is removed or suspended.
    pub fn is_withdrawn(&self) -> bool {
        self.withdrawal().is_some()
    }

    /// As [`IndexRecord::removal`], for a suspension too.
    pub(crate) fn withdrawal(&self) -> Option<Cid> {
        self.removal.or(self.suspension.as_ref().map(|suspension| suspension.withdrawal))
    }

    /// Whether its latest advertisement is a pack's.
    pub fn is_packed(&self) -> bool {
        self.pack.is_some()
    }

    /// The context ID of its latest advertisement. While it waits, this is its digest.
    pub fn context(&self) -> Vec<u8> {
        match &self.pack {
            Some(pack) => pack.context(self.sequence),
            None => self.digest.as_bytes().to_vec(),
        }
    }

    /// The entry chunk of that advertisement that an indexer fetches last.
    pub fn final_chunk(&self) -> Cid {
        self.pack.as_ref().map_or(self.last_chunk, |pack| pack.final_chunk)
    }

    /// Whether indexers have been given it under its own digest, since it was last added.
    pub fn has_own_context(&self) -> bool {
        self.had_own_context || (self.sequence > 0 && !self.is_packed())
    }

    /// The places of the packs in which indexers have been given it, since it was last added.
    pub(crate) fn packs(&self) -> Vec<u64> {
        let mut places = self.former_packs.clone();
        if self.is_packed() {
            places.push(self.sequence);
        }
        places
    }

    /// Makes it live, and forgets where it has been on the chain.
    pub(crate) fn start_afresh(&mut self) {
        self.advertisement = Cid::default();
        self.sequence = 0;
        self.claim = None;
        self.removal = None;
        self.suspension = None;
        self.pack = None;
        self.had_own_context = false;
        self.former_packs.clear();
    }
}

/// A field with its default is left out, so a record that needs none of the later fields is
/// written just as the first format wrote it.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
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
/// It is kept after its blob has gone, since a bucket names the next copy by it.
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

    /// The generation that is stored in this epoch, or that is being deleted in it.
    pub(crate) fn generation(self) -> u64 {
        self.0 / 2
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
    /// Its place, which is how many advertisements there have been.
    pub length: u64,
    /// How many of those were on earlier chains, which compactions have ended.
    #[serde(default, skip_serializing_if = "is_default")]
    pub start: u64,
    /// When it was appended.
    pub time: i64,
    /// The multiaddrs that it gives indexers.
    pub addresses: Vec<String>,
}

/// Why an index is withdrawn from indexers, although a space holds it and it is still served.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Suspension {
    /// When it was withdrawn.
    pub since: i64,
    /// A block of the index that no source gave.
    pub block: Digest,
    /// What [`IndexRecord::removal`] would be, had the index been removed then.
    pub(crate) withdrawal: Cid,
    /// The claim to advertise with it when it is back.
    pub(crate) claim: Option<Cid>,
}
