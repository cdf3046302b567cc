//! `waymark/index/advertise`: the operator's cure for an indexer that skipped or lost an index.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Cid, Digest};
use waymark_store::{Catalog, Page};
use waymark_ucan::Authorized;

use super::Outcome;
use crate::{
    Failure, Refusal, RefusalName, Stage, arguments::optional, indexers::Indexers, writing::Writing,
};

/// Bounds one commit. The answer says where to go on.
const BATCH: usize = 1000;

pub(super) async fn again(
    catalog: &dyn Catalog,
    indexers: &Indexers,
    writing: &Writing,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let mut next = Ipld::Null;
    let mut indexes = Vec::new();
    if let Some(content) = optional::<Cid>(call, "content")? {
        indexes = indexers.indexes_with(&Digest::of(&content)).await?;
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
        let until = match optional(call, "until")? {
            Some(until) => until,
            None => catalog.head().await?.map_or(0, |head| head.length),
        };
        let page = catalog
            .timeline(Page { cursor: optional(call, "after")?, ..Page::first(BATCH) })
            .await?;
        if let Some(last) = page.get(BATCH - 1).filter(|last| last.sequence < until) {
            next = ipld!({"after": last.sequence, "until": until});
        }
        let wants_all = optional(call, "all")?.unwrap_or(false);
        for index in page.into_iter().filter(|index| index.sequence <= until) {
            if wants_all || indexers.status_of(&index).await?.state != Stage::Confirmed {
                indexes.push(index);
            }
        }
    }
    let success = ipld!({"advertised": indexes.len(), "next": next}).into();
    let indexes: Vec<Digest> = indexes.into_iter().map(|index| index.digest).collect();
    Ok(Outcome::Committed(writing.advertise(call, success, indexes).await?))
}
