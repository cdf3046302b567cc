//! What needs authority: invocations, blobs and backups.

use std::fmt::Display;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use ipld_core::ipld::Ipld;
use waymark_block::{Cid, Digest};
use waymark_ucan::{
    Capability, Dialect, MessageError,
    v09::bridge::{self, Credentials},
};

use crate::{
    ByteStream, Failure, Fault, MessageFailure, Service, dispatch,
    identity::{from_stored, nonce},
};

impl Service {
    /// Runs the invocations of a message one after another, and answers with their receipts.
    pub async fn execute(
        &self,
        dialect: Dialect,
        message: Bytes,
    ) -> Result<Vec<u8>, MessageFailure> {
        let (request, receipts) = dispatch::run_message(&self.0, dialect, message).await?;
        Ok(request.respond(&receipts).map_err(Fault::from)?)
    }

    /// Signs the bridge's tasks with the caller's key, and runs them as any other message.
    pub async fn execute_bridged(
        &self,
        credentials: &Credentials,
        tasks: Vec<Capability>,
    ) -> Result<Ipld, MessageFailure> {
        let message = credentials
            .sign(self.did(), tasks, self.0.clock.now(), &nonce()?)
            .map_err(MessageError::malformed)?;
        let (_, receipts) = dispatch::run_message(&self.0, Dialect::V09, message.into()).await?;
        Ok(bridge::response(&receipts).map_err(Fault::from)?)
    }

    /// A message with the receipt of `task`, in its own dialect, if it was a successful write.
    pub async fn receipt(&self, task: Cid) -> Result<Option<(Dialect, Vec<u8>)>, Fault> {
        let Some(stored) = self.0.catalog.receipt(task).await? else { return Ok(None) };
        let receipt = from_stored(stored)?;
        Ok(Some((receipt.dialect(), receipt.dialect().encode_receipt(receipt)?)))
    }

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

    /// Admits one who holds `waymark/store/check` on the service's key. What it returns then checks
    /// the whole store, which may take hours.
    pub async fn check(
        &self,
        credentials: &Credentials,
    ) -> Result<impl Future<Output = Result<waymark_store::Audit, Fault>> + use<>, Failure> {
        let asked = Capability::new("waymark/store/check", self.key_did());
        self.0.gate.check_granted(credentials, asked).await?;
        let health = std::sync::Arc::clone(&self.0.health);
        Ok(async move { health.check().await })
    }

    /// A backup of the whole store, for one who holds `waymark/store/backup` on the service's key.
    pub async fn back_up(&self, credentials: &Credentials) -> Result<ByteStream, Failure> {
        let asked = Capability::new("waymark/store/backup", self.key_did());
        self.0.gate.check_granted(credentials, asked).await?;
        Ok(self.0.upkeep.back_up().boxed())
    }
}
