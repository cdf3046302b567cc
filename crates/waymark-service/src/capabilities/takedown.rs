//! The operator's abilities that take content away, and the one that lets it back.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Cid, Digest};
use waymark_store::{Evicted, Order};
use waymark_ucan::{Arguments, Authorized, Invocation};

use super::{Outcome, space};
use crate::{
    Failure, Refusal, arguments::required, enforcing::Enforcing, identity::Identity,
    rulings::Rulings,
};

/// Bounds each list in a receipt.
const MAX_NAMED: usize = 1000;

/// The content that `call` is about.
pub(super) fn named(call: &Invocation) -> Result<Digest, Refusal> {
    Ok(Digest::of(&required(call, "content")?))
}

pub(super) async fn remove(enforcing: &Enforcing, call: &Authorized) -> Result<Outcome, Failure> {
    let content: Cid = required(call, "content")?;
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
