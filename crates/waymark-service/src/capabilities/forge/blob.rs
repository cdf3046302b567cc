//! `/blob/add`, `/blob/list` and `/blob/abort`.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Cid, Digest};
use waymark_store::{Allocation, Catalog, Change, Holding, Page};
use waymark_ucan::{Authorized, Capability, Dialect::V1, Receipt, SignedTask, Signer, Task};

use super::unit;
use crate::{
    Failure, Fault, Refusal, RefusalName,
    arguments::{invalid, optional, required},
    capabilities::{
        Outcome,
        blob::{address_of, allocation_of, blocks, needless_upload},
        paging,
        putter::{self, put_key},
    },
    identity::{Identity, Success, Ticket, describe_blob, from_stored, to_stored},
    writing::{Room, Writing},
};

pub(in crate::capabilities) async fn add(
    identity: &Identity,
    writing: &Writing,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let digest = named_digest(call)?;
    let size: u64 = required(call, "blob.size")?;
    let put_key = put_key(&digest).ok_or_else(|| invalid("blob.digest", "a sha2-256 multihash"))?;
    let space = call.subject();
    let Room { expires, is_filled } = writing.find_room(space, &digest, size).await?;

    let blob = describe_blob(&digest, size);
    let allocate = allocate_task(identity, call, blob.clone())?;
    let put = put_task(&put_key, blob.clone(), allocate.task)?;
    let accept = identity.forge_accept_task(space, blob, put.task)?;
    let allocation = Allocation {
        put: put.task,
        accept: accept.task,
        cause: call.task(),
        space: space.clone(),
        digest,
        size,
        expires,
        dialect: V1,
    };
    let finished = if is_filled {
        needless_upload(identity, &allocation, allocate.task, &put_key)?
    } else {
        let allocated = ipld!({"size": size, "address": address_of(identity, &allocation)});
        vec![identity.sign(Ticket::within(&allocation, allocate.task), allocated.into())?]
    };

    let mut success = Success::from(ipld!({"site": V1.promise(accept.task, "")}));
    for task in [allocate, put, accept] {
        success.fork(task);
    }
    success.attached.extend(finished.iter().flat_map(blocks).cloned());
    let mut changes = Vec::from_iter(finished.into_iter().map(Change::Receipt));
    changes.push(Change::Receipt(putter::note(identity, &allocation, put_key.did())?));
    changes.push(Change::Allocate(Box::new(allocation)));
    Ok(Outcome::Write(success, changes))
}

pub(in crate::capabilities) async fn list(
    catalog: &dyn Catalog,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let page: Page<Digest> = paging::requested(call, 100)?;
    let row = |Holding { digest, size, inserted, .. }| {
        let item = ipld!({"blob": describe_blob(&digest, size), "insertedAt": inserted});
        (digest, item)
    };
    let holdings = catalog.holdings(call.subject(), page.clone()).await?;
    Ok(Outcome::Read(paging::answer(&page, holdings.into_iter().map(row).collect())))
}

/// Ends an upload whose bytes have not arrived, by failing its accept task. That closes its address.
pub(in crate::capabilities) async fn abort(
    catalog: &dyn Catalog,
    identity: &Identity,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let digest: Digest = required(call, "digest")?;
    let open = allocation_of_cause(catalog, call, &digest).await?;
    if catalog.holding(call.subject(), &digest).await?.is_some() {
        let message = format!("the bytes of {digest} have arrived; give them up with /blob/remove");
        return Err(Refusal::new(RefusalName::BlobAccepted, message).about(&digest).into());
    }
    match open {
        Some(allocation) if catalog.receipt(allocation.accept).await?.is_none() => {
            let message = format!("the upload of {digest} was aborted; invoke /blob/add again");
            let error = Refusal::new(RefusalName::AllocationNotFound, message).about(&digest);
            let failed = Receipt::issue(
                allocation.dialect,
                identity.signer(),
                allocation.accept,
                Err(error.into_ipld()),
            )?;
            let failed = to_stored(failed, Some(allocation.expires));
            Ok(Outcome::Write(unit(), vec![Change::Receipt(failed)]))
        }
        _ => Ok(Outcome::Read(unit().value)),
    }
}

/// A client that would hash while it streams names only the hash function. It takes this refusal
/// as word to hash first.
fn named_digest(call: &Authorized) -> Result<Digest, Refusal> {
    if optional::<Digest>(call, "blob.digest")?.is_none()
        && let Some(code) = optional::<u64>(call, "blob.digestCode")?
    {
        let message = format!(
            "this service allocates by digest, and not by the digestCode {code}; \
             hash the blob with sha2-256, and give `blob.digest`"
        );
        let refusal = Refusal::new(RefusalName::UnsupportedDigestCode, message);
        return Err(refusal.with("field", "blob.digestCode"));
    }
    required(call, "blob.digest")
}

fn allocate_task(identity: &Identity, call: &Authorized, blob: Ipld) -> Result<SignedTask, Fault> {
    let allocate = Capability::new("blob/allocate", identity.did())
        .with("space", call.subject().as_str())
        .with("blob", blob)
        .with("cause", call.task());
    Ok(V1.sign(Task::new(identity.did(), allocate), identity.signer())?)
}

fn put_task(key: &Signer, blob: Ipld, allocate: Cid) -> Result<SignedTask, Fault> {
    let putter = key.did();
    let put = Capability::new("http/put", putter)
        .with("body", blob)
        .with("destination", V1.promise(allocate, ""));
    let secret = Ipld::Bytes(key.to_tagged_seed());
    let keys = ipld!({"id": putter.as_str(), "keys": {(putter.as_str()): secret}});
    Ok(V1.sign(Task { facts: [("keys".to_owned(), keys)].into(), ..Task::new(putter, put) }, key)?)
}

/// The allocation of the add that `call` names as its `cause`. It is `None` once it has lapsed.
async fn allocation_of_cause(
    catalog: &dyn Catalog,
    call: &Authorized,
    digest: &Digest,
) -> Result<Option<Allocation>, Failure> {
    let missing = || {
        let message = format!("`cause` must be the task of this space's /blob/add of {digest}");
        Refusal::new(RefusalName::MissingCause, message).about(digest).with("field", "cause")
    };
    let cause: Cid = optional(call, "cause")?.ok_or_else(missing)?;
    let added = from_stored(catalog.receipt(cause).await?.ok_or_else(missing)?)?;
    let is_an_add =
        added.result().is_ok_and(|value| matches!(value.get("site"), Ok(Some(Ipld::Map(_)))));
    let allocation = allocation_of(catalog, &added).await?;
    let is_of_another = allocation
        .as_ref()
        .is_some_and(|made| made.space != *call.subject() || made.digest != *digest);
    if !is_an_add || is_of_another {
        return Err(missing().into());
    }
    Ok(allocation)
}
