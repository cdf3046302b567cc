//! What needs authority: invocations, blobs and backups.

use std::fmt::Display;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use waymark_block::{Cid, Digest};
use waymark_ucan::{Capability, v09::bridge::Credentials};

use crate::{ByteStream, Failure, Service};

impl Service {
    /// Stores `body` under the allocation named by the task `put`. When this returns, the space
    /// holds the blob durably. `declared_size` lets a wrong length be refused before any is read.
    pub async fn put_blob<E: Display>(
        &self,
        blob: &Digest,
        put: Option<Cid>,
        declared_size: Option<u64>,
        body: impl Stream<Item = Result<Bytes, E>>,
    ) -> Result<(), Failure> {
        self.0.writing.put_blob(blob, put, declared_size, body).await
    }

    /// A backup of the whole store, for one who holds `waymark/store/backup` on the service's key.
    pub async fn back_up(&self, credentials: &Credentials) -> Result<ByteStream, Failure> {
        let asked = Capability::new("waymark/store/backup", self.key_did());
        self.0.gate.check_granted(credentials, asked).await?;
        Ok(self.0.upkeep.back_up().boxed())
    }
}
