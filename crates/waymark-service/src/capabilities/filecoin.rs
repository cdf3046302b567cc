//! `filecoin/offer`. The stock client fails an upload without it. The service checks and records
//! the piece commitment, and makes no deals.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
};

use futures_util::TryStreamExt;
use ipld_core::ipld;
use tokio::sync::OnceCell;
use waymark_block::{Cid, Digest};
use waymark_dag::piece::PieceHasher;
use waymark_store::Change;
use waymark_ucan::Authorized;

use crate::{
    Failure, Fault, Refusal, RefusalName, Service, arguments::required, dispatch::Outcome, tasks,
};

const MAX_CACHED_PIECES: usize = 4096;

/// Commitments that were computed but perhaps not recorded, since a refusal stores nothing.
/// Without it, each wrong offer from a stranger would hash a whole blob again.
#[derive(Default)]
pub(crate) struct PieceCache(Mutex<HashMap<Digest, Arc<OnceCell<Cid>>>>);

impl PieceCache {
    fn slot(&self, blob: &Digest) -> Arc<OnceCell<Cid>> {
        let mut slots = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if slots.len() >= MAX_CACHED_PIECES {
            slots.clear();
        }
        Arc::clone(slots.entry(blob.clone()).or_default())
    }
}

pub(super) async fn offer(service: &Service, call: &Authorized) -> Result<Outcome, Failure> {
    let (content, offered): (Cid, Cid) = (required(call, "content")?, required(call, "piece")?);
    let blob = Digest::of(&content);
    let Some(size) = service.0.catalog.blob_size(&blob).await? else {
        let message = format!("no space holds {content}; store it with space/blob/add first");
        return Err(Refusal::new(RefusalName::ContentNotFound, message)
            .about(&blob)
            .with("content", content)
            .into());
    };
    let recorded = service.0.catalog.piece(&blob).await?;
    let piece = match recorded {
        Some(piece) => piece,
        None => {
            *service
                .0
                .computed_pieces
                .slot(&blob)
                .get_or_try_init(|| compute(service, &blob, size))
                .await?
        }
    };
    if offered != piece {
        let message = format!("the piece commitment of {content} is {piece}, not {offered}");
        return Err(Refusal::new(RefusalName::InvalidPieceCID, message)
            .about(&blob)
            .with("field", "piece")
            .into());
    }
    let value = ipld!({"piece": piece});
    Ok(match recorded {
        Some(_) => Outcome::Read(value),
        None => Outcome::Write(value.into(), vec![Change::Piece(blob, piece)]),
    })
}

async fn compute(service: &Service, blob: &Digest, size: u64) -> Result<Cid, Fault> {
    let _slot = service.0.proof_slots.acquire().await?;
    let mut chunks = service.read_blob(blob, 0..size).await?;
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
