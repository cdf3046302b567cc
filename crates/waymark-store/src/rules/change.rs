//! What each [`Change`] does.

use waymark_block::{Cid, Digest};
use waymark_dag::piece::Commitment;

use super::{
    Overlay, accounts,
    borrow::borrow,
    chain::{Appender, change_ration},
    charge::{grow, put_claim, put_remote},
    compact, health, hold,
    publish::publish_relative,
    rulings,
    tables::{
        Allocations, Allowed, BlobMarks, Indexers, Indexes, Memos, PieceDatasets, Pieces,
        Progresses, Receipts, Recognized, Revocations, SignedClaims, Surveyed,
    },
    uploads,
};
use crate::{
    Change, ManifestRecord, Quota, Result, footprint, records::MAX_KEY_DIGEST_BYTES,
    removal::Tenure, rulings::Decree,
};

pub(crate) fn note(rows: &mut Overlay<'_>, changes: Vec<Change>) -> Result<()> {
    apply(rows, changes, Quota::default())
}

pub(super) fn apply(rows: &mut Overlay<'_>, changes: Vec<Change>, quota: Quota) -> Result<()> {
    for change in changes {
        apply_one(rows, change, quota)?;
    }
    Ok(())
}

fn apply_one(rows: &mut Overlay<'_>, change: Change, quota: Quota) -> Result<()> {
    match change {
        Change::Allow(space, is_allowed) => rows.put::<Allowed>(space, is_allowed),
        Change::Allocate(allocation) => {
            // A space that still has the bytes is told to send none, so this is all its adding does.
            rows.delete_if_there::<BlobMarks>((
                allocation.space.clone(),
                allocation.digest.clone(),
            ))?;
            rows.put::<Allocations>(allocation.put, *allocation);
        }
        Change::Hold(space, holding, epoch) => hold::hold(rows, space, holding, epoch, quota)?,
        Change::Orphan(blob) => hold::discard(rows, blob)?,
        Change::SignedClaim(claim) => rows.put::<SignedClaims>(*claim.cid(), claim),
        Change::Advertise { index, publisher, now } => {
            if let Some(index) = rows.get::<Indexes>(&index)? {
                Appender::new(&publisher, now).advertise_again(rows, index)?;
            }
        }
        Change::WithdrawAgain { index, publisher, now } => {
            if let Some(index) = rows.get::<Indexes>(&index)? {
                Appender::new(&publisher, now).withdraw_again(rows, index)?;
            }
        }
        Change::Withdraw { context, publisher, now } => {
            Appender::new(&publisher, now).withdraw_foreign(rows, context)?;
        }
        Change::Nudge { publisher, now } => Appender::new(&publisher, now).nudge(rows)?,
        Change::Compact { publisher, now } => compact::begin(rows, Appender::new(&publisher, now))?,
        Change::Ration(rate) => {
            change_ration(rows, |ration| {
                ration.rate = rate.filter(|rate| rate.is_normal() && *rate > 0.0)
            })?;
        }
        Change::Memo(name, bytes) => rows.put::<Memos>(name, bytes),
        Change::Indexer(name, state) => rows.put::<Indexers>(name, state),
        Change::Progress(name, at, progress) => rows.put::<Progresses>((name, at), progress),
        Change::Claim(space, blob, sources) => {
            // No such blob can be proven, and two of them could be cut down to one key.
            if blob.as_bytes().len() <= MAX_KEY_DIGEST_BYTES {
                put_claim(rows, (space, blob), sources, quota)?;
            }
        }
        Change::Ailing(ailment) => health::note_ailment(rows, ailment)?,
        Change::Recovered(blob) => health::forget_ailment(rows, &blob)?,
        Change::Suspend { index, blob, block, publisher, now } => {
            Appender::new(&publisher, now).suspend(rows, &index, &blob, block)?;
        }
        Change::Resume { index, publisher, now } => {
            if let Some(index) = rows.get::<Indexes>(&index)? {
                Appender::new(&publisher, now).resume(rows, index)?;
            }
        }
        Change::Remote(blob) => {
            health::forget_dead_origin(rows, &blob.digest)?;
            put_remote(rows, blob, quota)?;
        }
        Change::Revoke(token, revoker) => {
            rows.insert::<Revocations>(token.digest().clone(), revoker)
        }
        Change::ChargeRevocation(space) => {
            grow(rows, &space, footprint::REVOCATION, Quota::default())?;
        }
        Change::Reinstate(Decree::Revocation { token, revoker }) => {
            rows.insert::<Revocations>(token, revoker)
        }
        Change::Rule(ruling) | Change::Reinstate(Decree::Ruling(ruling)) => {
            rulings::list(rows, ruling)?;
        }
        Change::Account(change) => accounts::apply(rows, *change, quota)?,
        Change::Piece(blob, piece) => {
            if rows.get::<Pieces>(&blob)?.is_none() {
                rows.put::<Pieces>(blob, piece);
            }
        }
        Change::Recognized { index, manifests, pieces } => {
            recognize(rows, &index, manifests, pieces)?;
        }
        Change::Surveyed(sequence) => {
            let before = rows.get::<Surveyed>(&())?.unwrap_or(0);
            rows.put::<Surveyed>((), before.max(sequence));
        }
        Change::Upload { space, root, shards, now } => {
            uploads::list(rows, space, root, shards, now, quota)?
        }
        Change::Borrow { space, index, lenders } => {
            let tenure = lenders.is_none().then_some(Tenure::Partial);
            borrow(rows, &space, &index, &lenders.unwrap_or_default(), tenure, quota)?;
        }
        Change::Publish(relative) => publish_relative(rows, &relative, quota)?,
        Change::Receipt(receipt) => {
            if rows.get::<Receipts>(&receipt.task)?.is_none() {
                rows.put::<Receipts>(receipt.task, receipt);
            }
        }
    }
    Ok(())
}

fn recognize(
    rows: &mut Overlay<'_>,
    index: &Digest,
    manifests: Vec<ManifestRecord>,
    pieces: Vec<(Commitment, Cid)>,
) -> Result<()> {
    if let Some(index) = rows.get::<Indexes>(index)? {
        rows.put::<Recognized>(index.number, manifests);
        for (piece, dataset) in pieces {
            rows.insert::<PieceDatasets>(piece, (dataset, index.number));
        }
    }
    Ok(())
}
