//! Blobs in memory, so that an index can be proven without a store.

use std::{collections::HashMap, io};

use bytes::Bytes;
use waymark_block::Digest;

use super::Holdings;
use crate::Location;

/// Blobs in memory, for a space that has published nothing.
#[derive(Debug, Clone, Default)]
pub struct InMemory(HashMap<Digest, Bytes>);

impl InMemory {
    /// Keeps `blob`, and returns its name.
    pub fn add(&mut self, blob: impl Into<Bytes>) -> Digest {
        let blob = blob.into();
        let digest = Digest::sha256(&blob);
        self.0.insert(digest.clone(), blob);
        digest
    }
}

impl Holdings for InMemory {
    fn size(&self, blob: &Digest) -> io::Result<Option<u64>> {
        Ok(self.0.get(blob).map(|bytes| bytes.len() as u64))
    }

    fn read(&self, blob: &Digest, offset: u64, length: u64) -> io::Result<Bytes> {
        let bytes = self.0.get(blob).ok_or(io::ErrorKind::NotFound)?;
        let part = bytes.get(offset as usize..).and_then(|rest| rest.get(..length as usize));
        Ok(bytes.slice_ref(part.ok_or(io::ErrorKind::UnexpectedEof)?))
    }

    fn published(&self, _: &Digest) -> io::Result<Option<Location>> {
        Ok(None)
    }
}
