//! What each write does to the tables.

use waymark_block::{Block, Cid};
use waymark_ipni::{ContextId, Publisher};
use waymark_ucan::Did;

use super::{
    kv::Table,
    queries::replay,
    rows::{key, record},
    staging::Prepared,
    writer::Transaction,
};
use crate::{
    Change, Head, IndexRecord, Publication, Quota, Result, StoreError, StoredReceipt, Upload,
    Usage, Write,
};

pub(super) const HEAD: &[u8] = b"head";
const PUBLISHER: &[u8] = b"publisher";

pub(super) fn commit(transaction: &mut Transaction<'_>, write: Write) -> Result<StoredReceipt> {
    if let Some(earlier) = replay(transaction, &write.replay_key)? {
        return Ok(earlier);
    }
    for change in write.changes {
        apply(transaction, change, write.quota)?;
    }
    transaction.put(Table::Replays, key(&[&write.replay_key]), &write.receipt.task)?;
    transaction.put(Table::Receipts, key(&[&write.receipt.task]), &write.receipt)?;
    Ok(write.receipt)
}

/// `prepared` is absent when the index was already on the chain.
pub(super) fn publish(
    transaction: &mut Transaction<'_>,
    publication: Publication,
    number: u64,
    prepared: Option<Prepared>,
) -> Result<StoredReceipt> {
    let Publication { replay_key, changes, quota, space, index, publisher, receipt, now } =
        publication;
    if let Some(earlier) = replay(transaction, &replay_key)? {
        return Ok(earlier);
    }
    let digest = key(&[index.digest()]);
    let number: u64 = match (record(transaction, Table::IndexNumbers, &digest)?, prepared) {
        (Some(earlier), _) => earlier,
        (None, None) => return Err(StoreError::corrupt("an index has left the chain")),
        (None, Some(prepared)) => {
            let context =
                ContextId::new(index.digest().as_bytes()).map_err(StoreError::unavailable)?;
            let sign = |previous| publisher.advertise(previous, context, prepared.first_chunk);
            let indexed = IndexRecord {
                digest: index.digest().clone(),
                content: index.content(),
                advertisement: append(transaction, &publisher, now, sign)?,
                slices: index.slices().len() as u64,
                inserted: now,
            };
            transaction.rows.extend(prepared.remainder);
            transaction.put(Table::Indexes, key(&[&number]), &indexed)?;
            transaction.put(Table::IndexNumbers, digest, &number)?;
            number
        }
    };
    if transaction.put_if_absent(Table::IndexHolders, key(&[&number, &space]), &now)? {
        charge(
            transaction,
            &space,
            Usage { bytes: 0, slices: index.slices().len() as u64 },
            quota,
        )?;
    }
    let indexed = record(transaction, Table::Indexes, &key(&[&number]))?;
    let receipt = receipt(&indexed.ok_or_else(|| StoreError::corrupt("an index has no record"))?)?;
    commit(transaction, Write { replay_key, changes, quota, receipt })
}

pub(super) fn adopt(
    transaction: &mut Transaction<'_>,
    publisher: &Publisher,
    now: i64,
) -> Result<()> {
    let offered = publisher.peer_id().to_string();
    match record::<String>(transaction, Table::Meta, PUBLISHER)? {
        Some(stored) if stored != offered => {
            return Err(StoreError::WrongIdentity { stored, offered });
        }
        Some(_) => {}
        None => transaction.put(Table::Meta, PUBLISHER.to_vec(), &offered)?,
    }
    let head: Option<Head> = record(transaction, Table::Meta, HEAD)?;
    if head.is_some_and(|head| head.address != publisher.address().to_string()) {
        append(transaction, publisher, now, |previous| publisher.advertise_address(previous))?;
    }
    Ok(())
}

fn append(
    transaction: &mut Transaction<'_>,
    publisher: &Publisher,
    time: i64,
    sign: impl FnOnce(Option<Cid>) -> Result<Block, waymark_ipni::Error>,
) -> Result<Cid> {
    let previous: Option<Head> = record(transaction, Table::Meta, HEAD)?;
    let advertisement =
        sign(previous.as_ref().map(|head| head.cid)).map_err(StoreError::unavailable)?;
    let cid = *advertisement.cid();
    transaction
        .rows
        .insert((Table::Advertisements, key(&[&cid])), Some(advertisement.bytes().to_vec()));
    let length = previous.map_or(0, |head| head.length) + 1;
    let head = Head { cid, length, time, address: publisher.address().to_string() };
    transaction.put(Table::Meta, HEAD.to_vec(), &head)?;
    Ok(cid)
}

fn charge(transaction: &mut Transaction<'_>, space: &Did, more: Usage, quota: Quota) -> Result<()> {
    let usage = record(transaction, Table::Usage, &key(&[space]))?.unwrap_or_default();
    transaction.put(Table::Usage, key(&[space]), &quota.charge(usage, more)?)
}

fn apply(transaction: &mut Transaction<'_>, change: Change, quota: Quota) -> Result<()> {
    match change {
        Change::Allow(space, true) => transaction.put(Table::Allowed, key(&[&space]), &None::<()>),
        Change::Allow(space, false) => {
            transaction.rows.insert((Table::Allowed, key(&[&space])), None);
            Ok(())
        }
        Change::Allocate(allocation) => {
            transaction.put(Table::Allocations, key(&[&allocation.put]), &allocation)
        }
        Change::Hold(space, holding) => {
            if transaction.put_if_absent(
                Table::Holdings,
                key(&[&space, &holding.digest]),
                &holding,
            )? {
                charge(transaction, &space, Usage { bytes: holding.size, slices: 0 }, quota)?;
            }
            transaction.put(Table::Holders, key(&[&holding.digest, &space]), &holding.size)
        }
        Change::Claim(space, blob, sources) => {
            transaction.put(Table::Claims, key(&[&space, &blob]), &sources)
        }
        Change::Remote(blob) => {
            transaction.put(Table::Remotes, key(&[&blob.digest, &blob.space]), &blob)
        }
        Change::Revoke(token, revoker) => {
            transaction.put(Table::Revocations, key(&[token.digest(), &revoker]), &revoker)
        }
        Change::Piece(blob, piece) => transaction.put(Table::Pieces, key(&[&blob]), &piece),
        Change::Upload { space, root, shards, now } => {
            for shard in shards {
                transaction.put(Table::UploadShards, key(&[&space, &root, &shard]), &shard)?;
            }
            let upload = key(&[&space, &root]);
            let earlier: Option<Upload> = record(transaction, Table::Uploads, &upload)?;
            let inserted = earlier.map_or(now, |earlier| earlier.inserted);
            transaction.put(Table::Uploads, upload, &Upload { root, inserted, updated: now })
        }
        Change::Receipt(receipt) => {
            transaction.put_if_absent(Table::Receipts, key(&[&receipt.task]), &receipt).map(drop)
        }
    }
}
