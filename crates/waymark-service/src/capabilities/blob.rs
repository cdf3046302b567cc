//! `space/blob/*`, and the `ucan/conclude` that ends an upload.
//!
//! The protocol describes an upload as three tasks: the service allocates, the client puts, and
//! the service accepts. Here the blob is accepted as soon as its bytes arrive, so the client's
//! conclusion of the put is recorded but nothing waits for it.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Block, Digest};
use waymark_store::{Allocation, Catalog, Change, Holding, Page, StoredReceipt};
use waymark_ucan::{
    Arguments, Authorized, Capability, Dialect, Did, Receipt, SignedTask, Signer, Task,
};

use super::{Outcome, paging};
use crate::{
    Failure, Fault, Refusal, RefusalName,
    arguments::{invalid, required},
    clock::Clock,
    identity::{Identity, Success, Ticket, from_stored, to_stored},
    timestamp,
    writing::{Room, Writing},
};

/// The receipt of a put holds nothing, and anyone can sign one, so a large one is not kept.
const MAX_PUT_RECEIPT_BYTES: usize = 4096;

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
        let put = Receipt::issue(dialect, &put_key, allocation.put, Ok(ipld!({})))?;
        let allocated = identity.sign(allocating, ipld!({"size": 0}).into())?;
        vec![allocated, to_stored(put, Some(allocation.expires)), identity.acceptance(&allocation)?]
    } else {
        let url =
            format!("{}?allocation={}", identity.blob_url(&allocation.digest), allocation.put);
        let address = ipld!({"url": url, "headers": {}, "expires": allocation.expires});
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

pub(super) async fn conclude(
    catalog: &dyn Catalog,
    clock: &Clock,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let receipt =
        Receipt::from_bundle(&required(call, "receipt")?, call.bundle()).map_err(|error| {
            Refusal::new(RefusalName::InvalidReceipt, error).with("field", "receipt")
        })?;
    let Some(allocation) = catalog.allocation(receipt.task()).await? else {
        let message = format!("{} is no http/put task of this service", receipt.task());
        return Err(Refusal::new(RefusalName::ReferencedInvocationNotFound, message)
            .with("task", receipt.task())
            .into());
    };
    let digest = &allocation.digest;
    let is_signed = put_key(digest).is_some_and(|key| receipt.is_signed_by(&key.public_key()));
    let is_small = receipt.blocks().all(|block| block.bytes().len() <= MAX_PUT_RECEIPT_BYTES);
    if !is_signed || !is_small || receipt.result().is_err() {
        let message =
            "the receipt must be a plain success, signed with the key in the http/put task's facts";
        return Err(Refusal::new(RefusalName::InvalidReceipt, message).about(digest).into());
    }
    if catalog.receipt(allocation.accept).await?.is_none() {
        let message = format!(
            "the bytes of {digest} have not arrived; PUT them to the allocated address first"
        );
        return Err(Refusal::new(RefusalName::AllocatedMemoryHadNotBeenWrittenTo, message)
            .about(digest)
            .into());
    }
    let concluded = ipld!({"time": clock.now() * 1000});
    Ok(match catalog.receipt(allocation.put).await? {
        Some(_) => Outcome::Read(concluded),
        None => Outcome::Write(
            concluded.into(),
            vec![Change::Receipt(to_stored(receipt, Some(allocation.expires)))],
        ),
    })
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

/// The key that signs a put's receipt. It comes from the digest, so whoever puts can have it.
fn put_key(digest: &Digest) -> Option<Signer> {
    if !digest.is_sha256() {
        return None;
    }
    digest.hash().try_into().ok().map(Signer::from_seed)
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

fn blocks(receipt: &StoredReceipt) -> impl Iterator<Item = &Block> {
    receipt.attached.iter().chain([&receipt.root])
}

fn describe(holding: &Holding) -> Ipld {
    ipld!({
        "blob": {"digest": Ipld::from(holding.digest.as_bytes()), "size": holding.size},
        "cause": holding.cause,
        "insertedAt": timestamp(holding.inserted),
    })
}
