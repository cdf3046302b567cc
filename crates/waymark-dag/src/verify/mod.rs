//! Proves an index against the bytes that it describes. Nothing is sampled.

mod completeness;
mod directory;
mod error;
mod in_memory;
mod load;
mod slices;

use std::{io, sync::Arc};

use bytes::Bytes;
pub use error::IndexError;
pub use in_memory::InMemory;
pub use load::{Layout, Listing, list};

use waymark_block::{Cid, Digest};

use self::{directory::Directory, slices::Plan};
use crate::{Location, Oversized, Slice};

/// How much of a blob is read at a time.
const READ_BYTES: u64 = 1 << 20;

/// What one space has, as verification needs to see it.
pub trait Holdings {
    /// Names blobs that are about to be asked for one by one, so that they can be looked up together.
    fn prepare(&self, _blobs: &mut dyn Iterator<Item = &Digest>) -> io::Result<()> {
        Ok(())
    }

    /// The size of `blob`, if the space has it.
    fn size(&self, blob: &Digest) -> io::Result<Option<u64>>;

    /// As [`Holdings::size`], for an index or shard list that is about to be read whole, unless it
    /// has more than `max_bytes`. What is then read of it must be known to hash to `blob`.
    fn load(&self, blob: &Digest, _max_bytes: u64) -> io::Result<Option<u64>> {
        self.size(blob)
    }

    /// As [`Holdings::read`], in the one pass over a shard: each call starts at or after the
    /// end of the last.
    fn scan(&self, shard: &Digest, offset: u64, length: u64) -> io::Result<Bytes> {
        self.read(shard, offset, length)
    }

    /// Ends the pass over a shard. It must fail unless the shard, as scanned, hashes to its name.
    /// That is already known of a blob that was checked when it was stored.
    fn end_scan(&self, _shard: &Digest) -> io::Result<()> {
        Ok(())
    }

    /// After reading `shard` has failed, turns to another copy of it. Returns whether there is one.
    fn fail_over(&self, _shard: &Digest) -> bool {
        false
    }

    /// A shard that is known to hash to its name and can be read in any order. It is then proven
    /// on every core, in place of a scan.
    fn share(&self, _shard: &Digest) -> io::Result<Option<Arc<dyn SharedBlob>>> {
        Ok(None)
    }

    /// Whether exactly this slice of a shared shard was proven before.
    fn is_proven(&self, _shard: &Digest, _slice: &Slice) -> io::Result<bool> {
        Ok(false)
    }

    /// Exactly `length` bytes of a held blob, from `offset`.
    fn read(&self, blob: &Digest, offset: u64, length: u64) -> io::Result<Bytes>;

    /// Where `block` lies, if the space has already published it.
    fn published(&self, block: &Digest) -> io::Result<Option<Location>>;
}

/// A blob that many threads can read at once.
pub trait SharedBlob: Send + Sync {
    /// Fills `buffer` with the bytes from `offset`.
    fn fill(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
}

/// Bounds on the work and memory that one index can take.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Limits {
    /// Bytes of the index CAR and its linked shard lists, all of which are held in memory.
    pub index_bytes: u64,
    /// Slices in the index. Bounds memory and the size of the advertisement.
    pub slices: usize,
    /// Shard lists in the index. Bounds look-ups and the size of the commit.
    pub shards: usize,
    /// How many times over a blob's slices may cover it. Bounds hashing.
    pub coverage: u64,
    /// Slices that may share one byte. Each holds a hash state while the byte is read.
    pub overlap: usize,
    /// Bytes in a block that is read for its links, which is held in memory.
    pub node_bytes: u64,
    /// Nesting in a block that is read for its links. Protects the stack.
    pub nesting: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            index_bytes: 512 << 20,
            slices: 10_000_000,
            shards: 100_000,
            coverage: 8,
            overlap: 1024,
            node_bytes: 64 << 20,
            nesting: 128,
        }
    }
}

/// What an index must satisfy.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Policy {
    /// Bounds on its size.
    pub limits: Limits,
    /// Skips the check that the DAG is complete, and no other.
    pub allow_partial_dags: bool,
    /// Refuses an index that has [`Oversized`] blocks.
    pub refuse_oversized_blocks: bool,
    /// Tells by its codec and bytes a root whose links the caller answers for.
    pub is_exempt_root: Option<fn(u64, &[u8]) -> bool>,
}

/// An index whose every slice was found in its blob, and whose DAG, if it names one, is complete.
#[derive(Debug)]
pub struct VerifiedIndex {
    digest: Digest,
    content: Cid,
    linked_lists: Vec<Digest>,
    is_portable: bool,
    shards: Vec<Digest>,
    slices: Vec<(Slice, u32)>,
    directory: Directory,
}

impl VerifiedIndex {
    /// The hash of the index CAR. It determines everything else here.
    pub fn digest(&self) -> &Digest {
        &self.digest
    }

    /// The root of the DAG. A rootless index gives its own CID.
    pub fn content(&self) -> Cid {
        self.content
    }

    /// Whether it is in Forge's form, which names no root. Nothing is then known of any DAG.
    pub fn is_rootless(&self) -> bool {
        Digest::of(&self.content) == self.digest
    }

    /// The shard lists that are blobs of their own.
    pub fn linked_lists(&self) -> &[Digest] {
        &self.linked_lists
    }

    /// Whether deployed clients can decode the CAR: one bundled list for each shard, in their form.
    pub fn is_portable(&self) -> bool {
        self.is_portable
    }

    /// The blobs that hold the slices.
    pub fn shards(&self) -> &[Digest] {
        &self.shards
    }

    /// Every blob that it rests on: its shards, its linked lists and itself.
    pub fn blobs(&self) -> impl Iterator<Item = &Digest> {
        self.shards.iter().chain(&self.linked_lists).chain([&self.digest])
    }

    /// One slice for each digest, in digest order, with its shard's position in [`Self::shards`].
    /// There is at least one. Inline blocks are left out: nobody needs to find them.
    pub fn slices(&self) -> &[(Slice, u32)] {
        &self.slices
    }

    /// Its blocks that IPFS clients will not take, if there are any.
    pub fn oversized(&self) -> Option<Oversized> {
        let slices = self.slices.iter().map(|(slice, _)| slice);
        Oversized::among(slices, |digest| self.shards.binary_search(digest).is_ok())
    }

    /// Where the index says that `digest` lies.
    pub fn locate(&self, digest: &Digest) -> Option<Location> {
        let (slice, shard) = self.directory.find(&self.slices, digest)?;
        let blob = self.shards[*shard as usize].clone();
        Some(Location { blob, offset: slice.offset, length: slice.length })
    }
}

/// Reads the index CAR named `index` from `holdings` and proves it. If the caller expects a
/// particular `content`, the index must be of that.
pub fn verify(
    index: &Digest,
    content: Option<&Cid>,
    holdings: &impl Holdings,
    policy: &Policy,
) -> Result<VerifiedIndex, IndexError> {
    let limits = &policy.limits;
    let loaded = list(index, holdings, limits)?;
    IndexError::check_content(content, loaded.content)?;

    holdings.prepare(&mut loaded.shards.keys())?;
    // Every check that needs no bytes comes first, so that most refusals are quick.
    let mut plans = Vec::new();
    for (blob, slices) in &loaded.shards {
        plans.push(on_any_copy(blob, holdings, || Plan::of(blob, slices, holdings, limits))?);
    }
    if policy.refuse_oversized_blocks
        && let Some(oversized) = loaded.oversized()
    {
        return Err(IndexError::BlockTooLarge(oversized));
    }
    for (plan, (blob, slices)) in plans.into_iter().zip(&loaded.shards) {
        // Another copy may have another size.
        let mut first = Some(plan);
        on_any_copy(blob, holdings, || {
            first
                .take()
                .map_or_else(|| Plan::of(blob, slices, holdings, limits), Ok)?
                .prove(holdings)
        })?;
    }

    let Layout { content, linked_lists, is_portable, shards, slices } = loaded.lay_out();
    let directory = Directory::of(&slices);
    let digest = index.clone();
    let verified =
        VerifiedIndex { digest, content, linked_lists, is_portable, shards, slices, directory };

    if !policy.allow_partial_dags && !verified.is_rootless() {
        completeness::check(&verified, holdings, policy)?;
    }
    if verified.slices.is_empty() {
        return Err(IndexError::Empty(verified.digest));
    }
    Ok(verified)
}

fn on_any_copy<T>(
    shard: &Digest,
    holdings: &impl Holdings,
    mut attempt: impl FnMut() -> Result<T, IndexError>,
) -> Result<T, IndexError> {
    loop {
        match attempt() {
            Err(IndexError::Io(_)) if holdings.fail_over(shard) => {}
            outcome => return outcome,
        }
    }
}
