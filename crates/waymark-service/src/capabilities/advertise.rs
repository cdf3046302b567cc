//! `waymark/index/advertise`: the operator's cure for an indexer that skipped or lost an index.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Cid, Digest};
use waymark_store::{Change, Page, Write};
use waymark_ucan::Authorized;

use crate::{
    Failure, Refusal, RefusalName, Service, Stage, arguments::optional, dispatch::Outcome,
    identity::Ticket, now,
};

/// Bounds one commit. The answer says where to go on.
const BATCH: usize = 1000;

pub(super) async fn again(service: &Service, call: &Authorized) -> Result<Outcome, Failure> {
    let (catalog, mut next) = (&service.0.catalog, Ipld::Null);
    let mut indexes = Vec::new();
    if let Some(content) = optional::<Cid>(call, "content")? {
        indexes = service.0.indexers.indexes_with(&Digest::of(&content)).await?;
        indexes.retain(|index| index.removal.is_none());
        if indexes.is_empty() {
            return Err(Refusal::new(
                RefusalName::IndexNotFound,
                format!("no index here lists {content}"),
            )
            .about(&Digest::of(&content))
            .into());
        }
    } else {
        // What is advertised again moves to the end, so the end is fixed at the start.
        let until = optional(call, "until")?.unwrap_or(service.chain_length().await?);
        let page = catalog
            .timeline(Page { cursor: optional(call, "after")?, ..Page::first(BATCH) })
            .await?;
        if let Some(last) = page.get(BATCH - 1).filter(|last| last.sequence < until) {
            next = ipld!({"after": last.sequence, "until": until});
        }
        let wants_all = optional(call, "all")?.unwrap_or(false);
        for index in page.into_iter().filter(|index| index.sequence <= until) {
            if wants_all || service.0.indexers.status_of(&index).await?.state != Stage::Confirmed {
                indexes.push(index);
            }
        }
    }
    let receipt = service
        .0
        .identity
        .sign(Ticket::of(call), ipld!({"advertised": indexes.len(), "next": next}).into())?;
    let changes = indexes.into_iter().map(|index| Change::Advertise {
        index: index.digest,
        publisher: service.0.identity.publisher().clone(),
        now: now(),
    });
    let receipt = catalog
        .commit(Write {
            replay_key: call.replay_key(),
            changes: changes.collect(),
            quota: Default::default(),
            receipt,
        })
        .await?;
    service.0.indexers.note_chain_changed();
    Ok(Outcome::Committed(receipt))
}
