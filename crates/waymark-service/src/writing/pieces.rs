//! Computes the piece commitments of held blobs.

use futures_util::TryStreamExt;
use waymark_block::{Cid, Digest};
use waymark_dag::piece::PieceHasher;

use super::Writing;
use crate::{Fault, proof::Means, tasks};

impl Writing {
    /// The commitment of the `size` bytes of `blob`. Callers that come together share one pass.
    pub(crate) async fn piece(&self, blob: &Digest, size: u64) -> Result<Cid, Fault> {
        self.pieces.get_or_insert_async(blob, self.compute_piece(blob, size)).await
    }

    async fn compute_piece(&self, blob: &Digest, size: u64) -> Result<Cid, Fault> {
        // Anyone may ask, under any DID, so the turn is that of a space which holds the blob.
        let payer = self.catalog.holders(blob, 1).await?.pop();
        let _turn =
            self.turns.take(payer.as_ref().unwrap_or(self.identity.did()), Means::first(0)).await;
        tracing::debug!(%blob, size, "computing a piece");
        let mut chunks = self.reading.serve_blob(blob, 0..size).await?;
        let mut hasher = PieceHasher::default();
        while let Some(chunk) = chunks.try_next().await? {
            let update = move || {
                hasher.update(&chunk);
                hasher
            };
            hasher = tasks::blocking(update).await?;
        }
        Ok(hasher.finish())
    }
}
