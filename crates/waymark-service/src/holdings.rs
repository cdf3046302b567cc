//! Shows one space's blobs and blocks to verification, which runs on a blocking thread.

use std::{cell::RefCell, io, sync::Arc};

use bytes::Bytes;
use tokio::runtime::Handle;
use waymark_block::Digest;
use waymark_dag::{Holdings, Location};
use waymark_store::BlobReader;
use waymark_ucan::Did;

use crate::Service;

pub(crate) struct SpaceHoldings {
    service: Service,
    space: Did,
    runtime: Handle,
    /// Blobs are read one after another, so one open reader is enough.
    open: RefCell<Option<(Digest, Arc<dyn BlobReader>)>>,
}

impl SpaceHoldings {
    pub(crate) fn new(service: &Service, space: &Did) -> Self {
        Self {
            service: service.clone(),
            space: space.clone(),
            runtime: Handle::current(),
            open: RefCell::default(),
        }
    }

    fn wait<T>(&self, operation: impl Future<Output = waymark_store::Result<T>>) -> io::Result<T> {
        self.runtime.block_on(operation).map_err(io::Error::other)
    }
}

impl Holdings for SpaceHoldings {
    fn size(&self, blob: &Digest) -> io::Result<Option<u64>> {
        Ok(self
            .wait(self.service.0.catalog.holding(&self.space, blob))?
            .map(|holding| holding.size))
    }

    fn read(&self, blob: &Digest, offset: u64, length: u64) -> io::Result<Bytes> {
        let reader = match self.open.take() {
            Some((open, reader)) if open == *blob => reader,
            _ => self.wait(self.service.0.blobs.open(blob))?,
        };
        let bytes = self.wait(reader.read(offset, length));
        self.open.replace(Some((blob.clone(), reader)));
        bytes
    }

    fn published(&self, block: &Digest) -> io::Result<Option<Location>> {
        let mut places = self.wait(self.service.0.catalog.locate(block, Some(&self.space), 1))?;
        Ok(places.pop().map(|place| place.location))
    }
}
