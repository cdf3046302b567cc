//! Proves the versions that the service makes itself, as it would anyone's.

use bytes::Bytes;
use waymark_block::Digest;
use waymark_dag::{InMemory, IndexBuilder, Slice, VerifiedIndex};
use waymark_manifest::entity::Version;

use super::Prover;
use crate::Failure;

/// A proven index, and the blobs that it rests on. They are not stored yet.
pub(crate) struct Packed {
    pub(crate) index: VerifiedIndex,
    pub(crate) blobs: [(Digest, Bytes); 2],
}

impl Prover {
    /// Makes `version` a blob of its own, with an index.
    pub(crate) fn pack(&self, version: &Version) -> Result<Packed, Failure> {
        let mut held = InMemory::default();
        let bytes = version.block().bytes().clone();
        let shard = held.add(bytes.clone());
        let slice = Slice { digest: shard.clone(), offset: 0, length: bytes.len() as u64 };
        let mut builder = IndexBuilder::default();
        builder.add(shard.clone(), [slice]);
        let archive = Bytes::from(builder.encode(version.cid())?);
        let digest = held.add(archive.clone());
        let index = waymark_dag::verify(&digest, None, &held, &self.policy)?;
        Ok(Packed { index, blobs: [(shard, bytes), (digest, archive)] })
    }
}
