//! How a proof reads the blobs of a space.

use std::{io, sync::Arc};

use bytes::Bytes;
use waymark_block::Digest;

use crate::{Location, Slice};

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
