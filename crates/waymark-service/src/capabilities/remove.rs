//! The abilities that remove.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Cid, codec};
use waymark_store::{Removal, Removed, StoreError, Unwanted};
use waymark_ucan::Authorized;

use crate::{
    Failure, Service,
    arguments::{optional, required},
    dispatch::Outcome,
    identity::Ticket,
    now,
};

pub(super) async fn blob(service: &Service, call: &Authorized) -> Result<Outcome, Failure> {
    let unwanted = if optional(call, "ifUnused")?.unwrap_or(false) {
        Unwanted::UnusedBlob
    } else {
        Unwanted::Blob
    };
    remove(service, call, unwanted(required(call, "digest")?), describe).await
}

pub(super) async fn entity(service: &Service, call: &Authorized) -> Result<Outcome, Failure> {
    remove(service, call, Unwanted::Entity(required(call, "pi")?), describe).await
}

pub(super) async fn upload(service: &Service, call: &Authorized) -> Result<Outcome, Failure> {
    let root: Cid = required(call, "root")?;
    let describe = move |removed: &Removed| {
        let shards = Ipld::List(removed.shards.iter().map(Ipld::from).collect());
        ipld!({"root": root, "shards": shards, "size": removed.bytes, "indexes": indexes(removed)})
    };
    remove(service, call, Unwanted::Content { root, with_blobs: false }, describe).await
}

/// Both at once. It has an ability of its own, so that neither of the others grants more than it says.
pub(super) async fn content(service: &Service, call: &Authorized) -> Result<Outcome, Failure> {
    let root: Cid = required(call, "root")?;
    let describe = move |removed: &Removed| ipld!({"root": root, "size": removed.bytes, "indexes": indexes(removed)});
    remove(service, call, Unwanted::Content { root, with_blobs: true }, describe).await
}

async fn remove(
    service: &Service,
    call: &Authorized,
    target: Unwanted,
    describe: impl FnOnce(&Removed) -> Ipld + Send + 'static,
) -> Result<Outcome, Failure> {
    let (signer, ticket) = (service.clone(), Ticket::of(call));
    let removal = Removal {
        replay_key: call.replay_key(),
        space: call.subject().clone(),
        target,
        publisher: service.0.identity.publisher().clone(),
        receipt: Box::new(move |removed| {
            signer
                .0
                .identity
                .sign(ticket, describe(removed).into())
                .map_err(StoreError::unavailable)
        }),
        now: now(),
    };
    let receipt = service.0.catalog.remove(removal).await?;
    service.0.indexers.note_chain_changed();
    service.0.upkeep.reclaim().await;
    Ok(Outcome::Committed(receipt))
}

fn describe(removed: &Removed) -> Ipld {
    ipld!({"size": removed.bytes, "indexes": indexes(removed)})
}

fn indexes(removed: &Removed) -> Ipld {
    Ipld::List(
        removed
            .indexes
            .iter()
            .filter_map(|index| index.to_cid(codec::CAR).ok())
            .map(Ipld::from)
            .collect(),
    )
}
