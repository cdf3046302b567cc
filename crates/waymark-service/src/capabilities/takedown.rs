//! The operator's abilities that take content away, and the one that lets it back.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Cid, Digest, Link, codec};
use waymark_dag::piece::Commitment;
use waymark_store::{Catalog, Evicted, Order};
use waymark_ucan::{Arguments, Authorized, Invocation};

use super::{Outcome, space};
use crate::{
    Failure, Refusal,
    arguments::{invalid, required},
    enforcing::Enforcing,
    identity::Identity,
    rulings::Rulings,
};

/// Bounds each list in a receipt.
const MAX_NAMED: usize = 1000;

/// The content that `call` is about.
pub(super) fn named(call: &Invocation) -> Result<Digest, Refusal> {
    Ok(Digest::of(&required(call, "content")?))
}

pub(super) async fn remove(
    catalog: &dyn Catalog,
    enforcing: &Enforcing,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let content: Cid = required(call, "content")?;
    // Barring a piece's own CID would leave its bytes served under their hash.
    if let Some(piece) = Commitment::of(&content) {
        let blobs = catalog.piece_blobs(piece, 1).await?;
        let cure = match blobs.first() {
            Some((blob, _)) => format!("its blob is {}", Link::new(codec::CAR, blob.clone())),
            None => format!("no blob is known to be it; see /pieces/{content} for its datasets"),
        };
        return Err(invalid(
            "content",
            &format!("a root, a block or a blob, and not a piece; {cure}"),
        )
        .into());
    }
    let (evicted, within) = enforcing.take_down(Digest::of(&content)).await?;
    let mut fields = describe(&evicted);
    fields.insert("content".to_owned(), content.into());
    fields.insert("spaces".to_owned(), list(evicted.spaces.iter().map(|space| space.as_str())));
    fields.insert("within".to_owned(), list(within.iter()));
    Ok(Outcome::Write(Ipld::Map(fields).into(), Vec::new()))
}

pub(super) async fn permit(
    rulings: &Rulings,
    enforcing: &Enforcing,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let content: Cid = required(call, "content")?;
    rulings.refresh().await?;
    let was_taken_down = rulings.takedown_of(&Digest::of(&content)).is_some();
    if was_taken_down {
        enforcing.rule(Order::Permit(Digest::of(&content))).await?;
    }
    let value = ipld!({"content": content, "wasTakenDown": was_taken_down});
    Ok(Outcome::Write(value.into(), Vec::new()))
}

pub(super) async fn purge(
    identity: &Identity,
    enforcing: &Enforcing,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let space = space::other_than_own(identity, call)?;
    let mut fields = describe(&enforcing.purge(&space).await?);
    fields.insert("space".to_owned(), space.as_str().into());
    Ok(Outcome::Write(Ipld::Map(fields).into(), Vec::new()))
}

fn describe(evicted: &Evicted) -> Arguments {
    let fields = [
        ("size", evicted.bytes.into()),
        ("count", evicted.roots.len().into()),
        ("roots", list(evicted.roots.iter())),
        ("entities", list(evicted.entities.iter().map(|pi| pi.as_str()))),
    ];
    fields.map(|(name, value)| (name.to_owned(), value)).into()
}

fn list(items: impl Iterator<Item = impl Into<Ipld>>) -> Ipld {
    Ipld::List(items.take(MAX_NAMED).map(Into::into).collect())
}
