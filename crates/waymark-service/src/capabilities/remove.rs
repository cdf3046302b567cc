//! The abilities that remove.

use ipld_core::ipld::Ipld;
use waymark_block::{Cid, Digest};
use waymark_store::{Catalog, GivenUp, Unwanted};
use waymark_ucan::Authorized;

use super::{
    Outcome, forge,
    removed::{describe, describe_kept},
    rootless,
};
use crate::{
    Failure, Refusal, RefusalName,
    admission::{Call, Gate},
    arguments::{invalid, optional, required},
    identity::Success,
    writing::Writing,
};

pub(super) async fn blob(
    catalog: &dyn Catalog,
    gate: &Gate,
    writing: &Writing,
    call: &Call,
) -> Result<Outcome, Failure> {
    let if_unused = optional(call, "ifUnused")?.unwrap_or(false);
    let force = optional(call, "force")?.unwrap_or(false);
    let digest: Digest = required(call, "digest")?;
    let space = call.subject();
    // Other removals of nothing are refused. This one succeeds, so a stranger's is not recorded.
    let is_idle = !gate.admits(space, call.briefing.is_allowed)
        && catalog.holding(space, &digest).await?.is_none()
        && catalog.remote_blob(space, &digest).await?.is_none()
        && catalog.claimed_sources(space, &digest).await?.is_empty();
    let target = match (if_unused, force) {
        (false, false) => Unwanted::UnsharedBlob(digest),
        (true, false) => Unwanted::UnusedBlob(digest),
        (false, true) => Unwanted::Blob(digest),
        (true, true) => return Err(invalid("force", "left out when `ifUnused` is true").into()),
    };
    let describe: fn(&GivenUp) -> Success =
        if forge::is_command(call) { describe_kept } else { |outcome| describe([], outcome) };
    if is_idle {
        return Ok(Outcome::Read(describe(&GivenUp::default()).value));
    }
    Ok(Outcome::Committed(writing.remove(call, target, describe).await?))
}

/// `space/index/replace`. The commit checks the successor again, and this says more plainly what is wrong.
pub(super) async fn replaced(
    catalog: &dyn Catalog,
    writing: &Writing,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let index = Digest::of(&required(call, "index")?);
    let successor = Digest::of(&required(call, "successor")?);
    let staying = match catalog.index(call.subject(), &successor).await? {
        Some(staying) if staying.suspension.is_none() => staying,
        _ => {
            let message = format!(
                "the successor {successor} is not in force in this space; invoke space/index/add first"
            );
            return Err(Refusal::new(RefusalName::IndexNotFound, message).about(&successor).into());
        }
    };
    let going = catalog.index(call.subject(), &index).await?;
    let root = Digest::of(&staying.content);
    if index == successor || going.is_some_and(|going| Digest::of(&going.content) != root) {
        return Err(invalid("successor", "another index of the same root as `index`").into());
    }
    let target = Unwanted::Replaced { index, successor };
    Ok(Outcome::Committed(writing.remove(call, target, |outcome| describe([], outcome)).await?))
}

pub(super) async fn entity(writing: &Writing, call: &Authorized) -> Result<Outcome, Failure> {
    let target = Unwanted::Entity(required(call, "pi")?);
    Ok(Outcome::Committed(writing.remove(call, target, |outcome| describe([], outcome)).await?))
}

pub(super) async fn upload(writing: &Writing, call: &Authorized) -> Result<Outcome, Failure> {
    let root: Cid = required(call, "root")?;
    let describe = move |outcome: &GivenUp| {
        let shards = Ipld::List(outcome.removed.shards.iter().map(Ipld::from).collect());
        describe([("root", root.into()), ("shards", shards)], outcome)
    };
    let target = Unwanted::Content { root, with_blobs: false };
    Ok(Outcome::Committed(writing.remove(call, target, describe).await?))
}

/// Both at once. It has an ability of its own, so that neither of the others grants more than it says.
pub(super) async fn content(writing: &Writing, call: &Authorized) -> Result<Outcome, Failure> {
    let root: Cid = required(call, "root")?;
    let is_forced = optional(call, "force")?.unwrap_or(false);
    if let Some(plan) = writing.plan_rootless_removal(call.subject(), root, is_forced).await? {
        return rootless::remove(writing, call, root, is_forced, plan).await;
    }
    let target = if is_forced {
        Unwanted::AllOf(root)
    } else {
        Unwanted::Content { root, with_blobs: true }
    };
    let describe = move |outcome: &GivenUp| describe([("root", root.into())], outcome);
    Ok(Outcome::Committed(writing.remove(call, target, describe).await?))
}
