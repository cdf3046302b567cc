//! Proves an index against the bytes that it describes. Nothing is sampled.

mod completeness;
mod directory;
mod error;
mod holdings;
mod in_memory;
mod load;
mod slices;

pub use error::IndexError;
pub use holdings::{Holdings, SharedBlob};
pub use in_memory::InMemory;
pub use load::{Layout, Listing, list};

use waymark_block::{Cid, Digest};

use self::{directory::Directory, slices::Plan};
use crate::{Limits, Location, Oversized, Slice};

/// How much of a blob is read at a time.
const READ_BYTES: u64 = 1 << 20;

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
