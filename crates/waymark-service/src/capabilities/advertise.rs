//! `waymark/index/advertise`: the operator's cure for an indexer that skipped or lost something.

use std::collections::HashSet;

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Cid, Digest};
use waymark_store::{Catalog, IndexRecord, Page};
use waymark_ucan::Authorized;

use super::Outcome;
use crate::{
    Failure, Refusal, RefusalName, arguments::optional, indexers::Indexers, writing::Writing,
};

/// Bounds one commit. The answer says where to go on.
const BATCH: usize = 1000;

pub(super) async fn again(
    catalog: &dyn Catalog,
    indexers: &Indexers,
    writing: &Writing,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let (mut indexes, next) = match optional::<Cid>(call, "content")? {
        Some(content) => (with_content(catalog, indexers, content).await?, Ipld::Null),
        None => next_batch(catalog, indexers, call).await?,
    };
    let success = ipld!({"advertised": indexes.len(), "next": next}).into();
    // One index of a pack brings all the others with it.
    let mut places = HashSet::new();
    indexes.retain(|index| index.is_withdrawn() || places.insert(index.sequence));
    Ok(Outcome::Committed(writing.advertise(call, success, indexes).await?))
}

/// The live indexes that list `content`, or else the removed ones whose removal can be sent again.
async fn with_content(
    catalog: &dyn Catalog,
    indexers: &Indexers,
    content: Cid,
) -> Result<Vec<IndexRecord>, Failure> {
    let digest = Digest::of(&content);
    let known = indexers.indexes_with(&digest).await?;
    if known.is_empty() {
        let message = format!("no index here lists {content}");
        return Err(Refusal::new(RefusalName::IndexNotFound, message).about(&digest).into());
    }
    let is_live = known.iter().any(|index| !index.is_withdrawn());
    let mut indexes = Vec::new();
    for index in known {
        let is_wanted = if index.is_withdrawn() {
            !is_live && catalog.withdrawal_of(&index).await?.is_some()
        } else {
            !index.is_waiting() && !indexers.is_queued_everywhere(&index).await?
        };
        if is_wanted {
            indexes.push(index);
        }
    }
    Ok(indexes)
}

/// What is wanted from one stretch of the chain, and the arguments for the next stretch.
async fn next_batch(
    catalog: &dyn Catalog,
    indexers: &Indexers,
    call: &Authorized,
) -> Result<(Vec<IndexRecord>, Ipld), Failure> {
    // What is advertised again moves to the end, so the end is fixed at the start.
    let until = match optional(call, "until")? {
        Some(until) => until,
        None => catalog.head().await?.map_or(0, |head| head.length),
    };
    let after = optional(call, "after")?;
    let wants_all = optional(call, "all")?.unwrap_or(false);
    let page = catalog.timeline(Page { cursor: after, ..Page::first(BATCH) }).await?;
    let next = match page.last() {
        Some(last) if page.len() >= BATCH && last.sequence < until => {
            ipld!({"after": last.sequence, "until": until})
        }
        _ => Ipld::Null,
    };
    let mut indexes = if after.is_none() { indexers.unremoved().await? } else { Vec::new() };
    for advertised in page.chunk_by(|one, other| one.sequence == other.sequence) {
        let place = advertised[0].sequence;
        if place <= until && (wants_all || indexers.is_lacked(place).await?) {
            indexes.extend_from_slice(advertised);
        }
    }
    Ok((indexes, next))
}
