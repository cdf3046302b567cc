//! `space/blob/*`.
//!
//! The protocol describes an upload as three tasks: the service allocates, the client puts, and
//! the service accepts. Here the blob is accepted as soon as its bytes arrive.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Block, Cid, Digest};
use waymark_store::{Allocation, Catalog, Change, Holding, Page, StoredReceipt};
use waymark_ucan::{
    Arguments, Authorized, Capability, Dialect, Did, Receipt, SignedTask, Signer, Task, v1,
};

use super::{Outcome, paging, putter::put_key};
use crate::{
    Failure, Fault, Refusal, RefusalName,
    arguments::{invalid, required},
    identity::{Identity, Success, Ticket, from_stored, to_stored},
    timestamp,
    writing::{Room, Writing},
};

pub(super) async fn add(
    identity: &Identity,
    writing: &Writing,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let digest: Digest = required(call, "blob.digest")?;
    let size: u64 = required(call, "blob.size")?;
    let put_key = put_key(&digest).ok_or_else(|| invalid("blob.digest", "a sha2-256 multihash"))?;
    let Room { expires, is_filled } = writing.find_room(call.subject(), &digest, size).await?;

    let dialect = call.dialect();
    let tasks = Tasks::new(identity, call, &put_key, &digest, size)?;
    let allocation = Allocation {
        put: tasks.put.task,
        accept: tasks.accept.task,
        cause: call.task(),
        space: call.subject().clone(),
        digest,
        size,
        expires,
        dialect,
    };
    let mut value =
        Arguments::from([("site".to_owned(), dialect.promise(allocation.accept, ".site"))]);
    let allocating = Ticket::within(&allocation, tasks.allocate.task);
    let mut finished = if is_filled {
        needless_upload(identity, &allocation, tasks.allocate.task, &put_key)?
    } else {
        let address = address_of(identity, &allocation);
        // Repeated here for callers that see no effects, as through the bridge.
        value.insert("address".to_owned(), address.clone());
        vec![identity.sign(allocating, ipld!({"size": size, "address": address}).into())?]
    };

    let mut success = Success::from(Ipld::Map(value));
    for task in [tasks.allocate, tasks.put, tasks.accept] {
        success.fork(task);
    }
    for receipt in &finished {
        success.fork(conclusion(identity, dialect, receipt)?);
        success.attached.extend(blocks(receipt).cloned());
    }
    finished.extend(fork_legacy(identity, &allocation, &finished, &mut success)?);
    let changes =
        finished.into_iter().map(Change::Receipt).chain([Change::Allocate(Box::new(allocation))]);
    Ok(Outcome::Write(success, changes.collect()))
}

/// Forks the same tasks under their older names, after all the others. Returns the receipt that an
/// older client will ask for, if the blob is accepted already.
fn fork_legacy(
    identity: &Identity,
    allocation: &Allocation,
    finished: &[StoredReceipt],
    success: &mut Success,
) -> Result<Option<StoredReceipt>, Fault> {
    let Some([allocate, accept]) = identity.legacy_tasks(allocation)? else { return Ok(None) };
    let allocated = identity.readdress(from_stored(finished[0].clone())?, allocate.task)?;
    let allocated = to_stored(allocated, None);
    success.fork(allocate);
    success.fork(accept);
    success.fork(conclusion(identity, allocation.dialect, &allocated)?);
    success.attached.extend(blocks(&allocated).cloned());
    match finished.iter().find(|receipt| receipt.task == allocation.accept) {
        Some(acceptance) => identity.legacy_acceptance(allocation, acceptance),
        None => Ok(None),
    }
}

/// Whether the bytes have arrived. The accept task of an aborted upload has a receipt too, of an error.
pub(super) async fn is_accepted(
    catalog: &dyn Catalog,
    allocation: &Allocation,
) -> Result<bool, Fault> {
    match catalog.receipt(allocation.accept).await? {
        Some(stored) => Ok(from_stored(stored)?.result().is_ok()),
        None => Ok(false),
    }
}

/// The allocation that the receipt of a blob's add made, unless it has been swept.
pub(super) async fn allocation_of(
    catalog: &dyn Catalog,
    added: &Receipt,
) -> Result<Option<Allocation>, Fault> {
    let Some(&token) = added.forks().get(1) else { return Ok(None) };
    // A fork links a token, and in 1.0 its task has another CID.
    let block = added.blocks().find(|block| *block.cid() == token);
    let task = block.and_then(|block| v1::Token::decode(block).ok()?.task());
    Ok(catalog.allocation(task.unwrap_or(token)).await?)
}

pub(super) async fn get(catalog: &dyn Catalog, call: &Authorized) -> Result<Outcome, Failure> {
    let digest = required(call, "digest")?;
    match catalog.holding(call.subject(), &digest).await? {
        Some(holding) => Ok(Outcome::Read(describe(&holding))),
        None => Err(Refusal::new(
            RefusalName::BlobNotFound,
            format!("the space does not hold {digest}"),
        )
        .about(&digest)
        .into()),
    }
}

pub(super) async fn list(catalog: &dyn Catalog, call: &Authorized) -> Result<Outcome, Failure> {
    let page: Page<Digest> = paging::requested(call, 100)?;
    let holdings = catalog.holdings(call.subject(), page.clone()).await?;
    let rows = holdings.iter().map(|holding| (holding.digest.clone(), describe(holding))).collect();
    Ok(Outcome::Read(paging::answer(&page, rows)))
}

struct Tasks {
    allocate: SignedTask,
    put: SignedTask,
    accept: SignedTask,
}

impl Tasks {
    fn new(
        identity: &Identity,
        call: &Authorized,
        put_key: &Signer,
        digest: &Digest,
        size: u64,
    ) -> Result<Self, Fault> {
        let dialect = call.dialect();
        let blob = ipld!({"digest": Ipld::from(digest.as_bytes()), "size": size});
        let own_task = |ability: &str, name: &str, value: Ipld| {
            let capability = Capability::new(ability, identity.did()).with("blob", blob.clone());
            let capability = capability.with("space", call.subject().as_bytes()).with(name, value);
            dialect.sign(Task::new(identity.did(), capability), identity.signer())
        };
        let allocate = own_task("blob/allocate", "cause", call.task().into())?;

        let putter: &Did = put_key.did();
        let put = Capability::new("http/put", putter)
            .with("body", blob.clone())
            .with("url", dialect.promise(allocate.task, ".address.url"))
            .with("headers", dialect.promise(allocate.task, ".address.headers"));
        let secret = Ipld::Bytes(put_key.to_secret_bytes());
        let keys = ipld!({"id": putter.as_str(), "keys": {(putter.as_str()): secret}});
        let put = dialect.sign(
            Task { facts: [("keys".to_owned(), keys)].into(), ..Task::new(putter, put) },
            put_key,
        )?;

        let accept = own_task("blob/accept", "_put", dialect.promise(put.task, ""))?;
        Ok(Self { allocate, put, accept })
    }
}

/// Where the bytes are to be sent.
pub(super) fn address_of(identity: &Identity, allocation: &Allocation) -> Ipld {
    let url = format!("{}?allocation={}", identity.blob_url(&allocation.digest), allocation.put);
    ipld!({"url": url, "headers": {}, "expires": allocation.expires})
}

/// The receipts of all three tasks, for a space that has the bytes here already.
pub(super) fn needless_upload(
    identity: &Identity,
    allocation: &Allocation,
    allocate: Cid,
    put_key: &Signer,
) -> Result<Vec<StoredReceipt>, Fault> {
    let allocated =
        identity.sign(Ticket::within(allocation, allocate), ipld!({"size": 0}).into())?;
    let put = Receipt::issue(allocation.dialect, put_key, allocation.put, Ok(ipld!({})))?;
    Ok(vec![allocated, to_stored(put, Some(allocation.expires)), identity.acceptance(allocation)?])
}

/// The task that carries `receipt` to the client. Clients find its blocks through the facts.
fn conclusion(
    identity: &Identity,
    dialect: Dialect,
    receipt: &StoredReceipt,
) -> Result<SignedTask, Fault> {
    let links = blocks(receipt)
        .enumerate()
        .map(|(position, block)| (position.to_string(), block.cid().into()));
    let capability =
        Capability::new("ucan/conclude", identity.did()).with("receipt", receipt.root.cid());
    Ok(dialect.sign(
        Task { facts: links.collect(), ..Task::new(identity.did(), capability) },
        identity.signer(),
    )?)
}

pub(super) fn blocks(receipt: &StoredReceipt) -> impl Iterator<Item = &Block> {
    receipt.attached.iter().chain([&receipt.root])
}

fn describe(holding: &Holding) -> Ipld {
    ipld!({
        "blob": {"digest": Ipld::from(holding.digest.as_bytes()), "size": holding.size},
        "cause": holding.cause,
        "insertedAt": timestamp(holding.inserted),
    })
}
