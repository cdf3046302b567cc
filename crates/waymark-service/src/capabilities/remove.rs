//! The abilities that remove.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Cid, codec};
use waymark_store::{Removed, Unwanted};
use waymark_ucan::Authorized;

use super::Outcome;
use crate::{
    Failure,
    arguments::{optional, required},
    identity::Success,
    writing::Writing,
};

pub(super) async fn blob(writing: &Writing, call: &Authorized) -> Result<Outcome, Failure> {
    let if_unused = optional(call, "ifUnused")?.unwrap_or(false);
    let digest = required(call, "digest")?;
    let target = if if_unused { Unwanted::UnusedBlob(digest) } else { Unwanted::Blob(digest) };
    Ok(Outcome::Committed(writing.remove(call, target, describe).await?))
}

pub(super) async fn entity(writing: &Writing, call: &Authorized) -> Result<Outcome, Failure> {
    let target = Unwanted::Entity(required(call, "pi")?);
    Ok(Outcome::Committed(writing.remove(call, target, describe).await?))
}

pub(super) async fn upload(writing: &Writing, call: &Authorized) -> Result<Outcome, Failure> {
    let root: Cid = required(call, "root")?;
    let describe = move |removed: &Removed| {
        let shards = Ipld::List(removed.shards.iter().map(Ipld::from).collect());
        let indexes = indexes(removed);
        ipld!({"root": root, "shards": shards, "size": removed.bytes, "indexes": indexes}).into()
    };
    let target = Unwanted::Content { root, with_blobs: false };
    Ok(Outcome::Committed(writing.remove(call, target, describe).await?))
}

/// Both at once. It has an ability of its own, so that neither of the others grants more than it says.
pub(super) async fn content(writing: &Writing, call: &Authorized) -> Result<Outcome, Failure> {
    let root: Cid = required(call, "root")?;
    let describe = move |removed: &Removed| {
        ipld!({"root": root, "size": removed.bytes, "indexes": indexes(removed)}).into()
    };
    let target = Unwanted::Content { root, with_blobs: true };
    Ok(Outcome::Committed(writing.remove(call, target, describe).await?))
}

fn describe(removed: &Removed) -> Success {
    ipld!({"size": removed.bytes, "indexes": indexes(removed)}).into()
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
