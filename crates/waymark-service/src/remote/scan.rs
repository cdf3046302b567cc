//! The one pass over a remote shard: every byte is hashed, and none is kept after the proof.

use std::{fs::File, io::Write, os::unix::fs::FileExt};

use bytes::{Bytes, BytesMut};
use waymark_block::{Digest, Hasher};
use waymark_fetch::{Download, FetchError};

use super::SourceError;

pub(crate) struct Scan {
    download: Download,
    hasher: Hasher,
    /// Bytes that are hashed and not yet handed out, and the offset just past them.
    pending: BytesMut,
    received: u64,
    spool: Option<Spool>,
}

/// An unnamed temporary copy of a shard whose origin ignores `Range`. Walking the DAG would
/// otherwise download the shard again for every node.
pub(crate) struct Spool(File);

impl Scan {
    pub(crate) fn new(
        shard: &Digest,
        download: Download,
        should_spool: bool,
    ) -> Result<Self, SourceError> {
        let hasher = Hasher::new(shard)
            .map_err(|_| FetchError::Protocol("the shard's hash function is not supported"))?;
        let spool =
            should_spool.then(tempfile::tempfile).transpose().map_err(spool_error)?.map(Spool);
        Ok(Self { download, hasher, pending: BytesMut::new(), received: 0, spool })
    }

    /// `offset` must not lie before the end of the last read. It blocks on the spool.
    pub(crate) async fn read(&mut self, offset: u64, length: u64) -> Result<Bytes, SourceError> {
        loop {
            let wanted = self.received.saturating_sub(offset) as usize;
            _ = self.pending.split_to(self.pending.len().saturating_sub(wanted));
            if self.received >= offset + length {
                return Ok(self.pending.split_to(length as usize).freeze());
            }
            let chunk = self.receive().await?.ok_or(FetchError::Truncated)?;
            self.pending.extend_from_slice(&chunk);
        }
    }

    /// Reads the rest, and checks the whole against the shard's digest.
    pub(crate) async fn finish(mut self) -> Result<Option<Spool>, SourceError> {
        while self.receive().await?.is_some() {}
        if self.hasher.matches() { Ok(self.spool) } else { Err(SourceError::Mismatch) }
    }

    async fn receive(&mut self) -> Result<Option<Bytes>, SourceError> {
        let Some(chunk) = self.download.next().await? else { return Ok(None) };
        self.hasher.update(&chunk);
        self.received += chunk.len() as u64;
        if let Some(Spool(file)) = &mut self.spool {
            file.write_all(&chunk).map_err(spool_error)?;
        }
        Ok(Some(chunk))
    }
}

impl Spool {
    pub(crate) fn read(&self, offset: u64, length: u64) -> Result<Bytes, SourceError> {
        let mut bytes = vec![0; length as usize];
        self.0.read_exact_at(&mut bytes, offset).map_err(spool_error)?;
        Ok(bytes.into())
    }
}

fn spool_error(error: std::io::Error) -> SourceError {
    SourceError::Spool(error.into())
}
