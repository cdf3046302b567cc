//! What each write that adds does to the tables.

use waymark_block::Digest;
use waymark_dag::{VerifiedIndex, piece::Commitment};
use waymark_ucan::Did;

use super::{
    chain::Appender,
    entities,
    kv::{Get, Table},
    manifests,
    queries::replay,
    rows::{key, record},
    staging::Prepared,
    writer::Transaction,
};
use crate::{
    Added, Change, IndexRecord, Publication, Quota, Result, StoreError, StoredReceipt, Upload,
    Usage, Write,
};

pub(super) fn commit(transaction: &mut Transaction<'_>, write: Write) -> Result<StoredReceipt> {
    if let Some(earlier) = replay(transaction, &write.replay_key)? {
        return Ok(earlier);
    }
    for change in write.changes {
        apply(transaction, change, write.quota)?;
    }
    keep_receipt(transaction, &write.replay_key, write.receipt)
}

pub(super) fn keep_receipt(
    transaction: &mut Transaction<'_>,
    replay_key: &Digest,
    receipt: StoredReceipt,
) -> Result<StoredReceipt> {
    transaction.put(Table::Replays, key(&[replay_key]), &receipt.task)?;
    transaction.put(Table::Receipts, key(&[&receipt.task]), &receipt)?;
    Ok(receipt)
}

/// `prepared` is absent when the index's rows are already stored.
pub(super) fn publish(
    transaction: &mut Transaction<'_>,
    publication: Publication,
    number: u64,
    prepared: Option<Prepared>,
) -> Result<StoredReceipt> {
    let Publication {
        replay_key,
        changes,
        quota,
        space,
        index,
        history,
        claim,
        publisher,
        receipt,
        now,
    } = publication;
    if let Some(earlier) = replay(transaction, &replay_key)? {
        return Ok(earlier);
    }
    for change in changes {
        apply(transaction, change, quota)?;
    }
    let (number, mut indexed) =
        match (record(transaction, Table::IndexNumbers, &key(&[index.digest()]))?, prepared) {
            (Some(earlier), _) => (earlier, index_record(transaction, earlier)?),
            (None, None) => return Err(StoreError::corrupt("an index has left the catalog")),
            (None, Some(prepared)) => {
                transaction.put(Table::IndexNumbers, key(&[index.digest()]), &number)?;
                transaction.rows.extend(prepared.remainder);
                (number, prepared.record)
            }
        };
    hold_index(transaction, &space, number, &index, quota, now)?;
    let versions = history
        .map_or(Ok(0), |history| entities::advance(transaction, &space, &history, number))?;
    if indexed.needs_advertising() {
        indexed.claim = claim.as_ref().map(|claim| *claim.cid());
        claim.map_or(Ok(()), |claim| apply(transaction, Change::SignedClaim(claim), quota))?;
        Appender { publisher: &publisher, now }.advertise(transaction, number, &mut indexed)?;
    }
    keep_receipt(transaction, &replay_key, receipt(&Added { index: indexed, versions })?)
}

pub(super) fn index_record(rows: &impl Get, number: u64) -> Result<IndexRecord> {
    record(rows, Table::Indexes, &key(&[&number]))?
        .ok_or_else(|| StoreError::corrupt("an index has no record"))
}

fn hold_index(
    transaction: &mut Transaction<'_>,
    space: &Did,
    number: u64,
    index: &VerifiedIndex,
    quota: Quota,
    now: i64,
) -> Result<()> {
    for blob in index.blobs() {
        // The space may have removed it since the proof.
        if transaction.get(Table::Holdings, &key(&[space, blob]))?.is_none()
            && transaction.get(Table::Remotes, &key(&[blob, space]))?.is_none()
        {
            return Err(StoreError::NotHeld(blob.clone()));
        }
        transaction.put(Table::Dependents, key(&[space, blob, &number]), &number)?;
    }
    transaction.put(Table::Contents, key(&[&Digest::of(&index.content()), &number]), &number)?;
    if transaction.put_if_absent(Table::IndexHolders, key(&[&number, space]), &(space, now))? {
        charge(transaction, space, Usage { bytes: 0, slices: index.slices().len() as u64 }, quota)?;
    }
    Ok(())
}

fn charge(transaction: &mut Transaction<'_>, space: &Did, more: Usage, quota: Quota) -> Result<()> {
    let usage = record(transaction, Table::Usage, &key(&[space]))?.unwrap_or_default();
    transaction.put(Table::Usage, key(&[space]), &quota.charge(usage, more)?)
}

pub(super) fn apply(transaction: &mut Transaction<'_>, change: Change, quota: Quota) -> Result<()> {
    match change {
        Change::Allow(space, true) => transaction.put(Table::Allowed, key(&[&space]), &None::<()>),
        Change::Allow(space, false) => {
            transaction.delete(Table::Allowed, key(&[&space]));
            Ok(())
        }
        Change::Allocate(allocation) => {
            transaction.put(Table::Allocations, key(&[&allocation.put]), &allocation)
        }
        Change::Hold(space, holding, epoch) => {
            epoch.admits(
                record(transaction, Table::Epochs, &key(&[&holding.digest]))?.unwrap_or_default(),
                &holding.digest,
            )?;
            if transaction.put_if_absent(
                Table::Holdings,
                key(&[&space, &holding.digest]),
                &holding,
            )? {
                charge(transaction, &space, Usage { bytes: holding.size, slices: 0 }, quota)?;
            }
            transaction.put(
                Table::Holders,
                key(&[&holding.digest, &space]),
                &(&space, holding.size),
            )
        }
        Change::Orphan(blob) => transaction.put(Table::Garbage, key(&[&blob]), &blob),
        Change::Claim(space, blob, sources) => {
            transaction.put(Table::Claims, key(&[&space, &blob]), &sources)
        }
        Change::SignedClaim(claim) => {
            transaction.put_if_absent(Table::SignedClaims, key(&[claim.cid()]), &claim).map(drop)
        }
        Change::Remote(blob) => {
            transaction.put(Table::Remotes, key(&[&blob.digest, &blob.space]), &blob)
        }
        Change::Revoke(token, revoker) => {
            transaction.put(Table::Revocations, key(&[token.digest(), &revoker]), &revoker)
        }
        Change::Piece(blob, piece) => {
            if transaction.put_if_absent(Table::Pieces, key(&[&blob]), &piece)?
                && let Some(commitment) = Commitment::of(&piece)
            {
                transaction.put(Table::PieceBlobs, key(&[&commitment, &blob]), &(&blob, piece))?;
            }
            Ok(())
        }
        Change::Recognized { index, manifests, pieces } => {
            manifests::keep(transaction, &index, &manifests, &pieces)
        }
        Change::Surveyed(sequence) => {
            let before = record(transaction, Table::Meta, manifests::SURVEYED)?.unwrap_or(0);
            transaction.put(Table::Meta, manifests::SURVEYED.to_vec(), &sequence.max(before))
        }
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
        Change::Advertise { index, publisher, now } => {
            let Some(number) = record(transaction, Table::IndexNumbers, &key(&[&index]))? else {
                return Ok(());
            };
            let mut indexed = index_record(transaction, number)?;
            if indexed.removal.is_some() {
                Ok(())
            } else {
                Appender { publisher: &publisher, now }.advertise(transaction, number, &mut indexed)
            }
        }
        Change::Indexer(name, state) => {
            transaction.put(Table::Indexers, key(&[&Digest::sha256(name.as_bytes())]), &state)
        }
        Change::Progress(name, sequence, progress) => transaction.put(
            Table::Progress,
            key(&[&Digest::sha256(name.as_bytes()), &sequence]),
            &progress,
        ),
    }
}
