//! Putting back the facts of a backup. They were judged when they were first written.

use waymark_manifest::entity::Version;

use super::{
    Overlay,
    borrow::link,
    chain::change_ration,
    entities::{pin, put_version},
    hold::put_holding,
    index_rows::{put_hold, register},
    rulings,
    tables::{
        Accounts, Advertisements, Ailments, Allocations, Allowed, BlobMarks, ChainHead, ChainOwner,
        Chunks, Claims, Compactions, Dependents, Entities, Entity, EntityCount, Footprints,
        Inboxes, Indexes, LastWrites, Leftovers, Numbered, Packs, Parents, Pieces, Place,
        ReceiptCharges, Receipts, Remotes, Replays, Revocations, SignedClaims, Slices, SpentKeys,
        Tenures, UpgradeStage, Usages,
    },
    uploads::put_upload,
};
use crate::{
    Result, StoreError, VersionRecord,
    fact::{Fact, Plain},
};

pub(crate) fn restore(rows: &mut Overlay<'_>, facts: Vec<Fact>) -> Result<()> {
    for fact in facts {
        restore_one(rows, fact)?;
    }
    Ok(())
}

fn restore_one(rows: &mut Overlay<'_>, fact: Fact) -> Result<()> {
    match fact {
        Fact::Plain(plain) => restore_plain(rows, plain),
        Fact::Advertisement(sequence, block) => {
            rows.put::<Advertisements>((sequence, *block.cid()), block)
        }
        Fact::Pack(pack) => rows.put::<Packs>(pack.sequence, *pack),
        Fact::Compaction(compaction) => rows.put::<Compactions>((), compaction),
        Fact::Index(number, record, blobs) => {
            let index = Numbered { number, record: *record };
            register(rows, &index, blobs);
            if index.record.is_waiting() {
                change_ration(rows, |ration| ration.waiting += 1)?;
            }
            rows.put::<Indexes>(index.record.digest.clone(), index);
        }
        Fact::Chunk(number, chunk) => rows.put::<Chunks>((*chunk.cid(), number), chunk),
        Fact::Slices(slices) => {
            for (block, number, shard, offset, length) in slices {
                rows.put::<Slices>((block, number), Place { shard, offset, length });
            }
        }
        Fact::IndexHolder(number, space, pi) => {
            // A backup does not say since when.
            put_hold(rows, number, space.clone(), 0);
            if let Some(pi) = pi {
                pin(rows, number, space, pi, 0);
            }
        }
        Fact::Dependent(space, blob, number) => rows.insert::<Dependents>((space, blob), number),
        Fact::Borrow(space, borrower, lender) => link(rows, &space, borrower, lender),
        Fact::Tenure(space, index, tenure) => rows.put::<Tenures>((space, index), tenure),
        Fact::BlobMark(space, blob, mark) => rows.put::<BlobMarks>((space, blob), mark),
        Fact::Usage(space, usage) => rows.put::<Usages>(space, usage),
        Fact::Footprint(space, bytes) => rows.put::<Footprints>(space, bytes),
        Fact::ReceiptCharge(task, charge) => rows.put::<ReceiptCharges>(task, charge),
        Fact::SpentKey(key, since) => rows.put::<SpentKeys>(key, since),
        Fact::Leftover(index, leftover) => rows.put::<Leftovers>(index, leftover),
        Fact::Stage(stage) => rows.put::<UpgradeStage>((), stage),
        Fact::Replay(replay_key, task) => rows.put::<Replays>(replay_key, task),
        Fact::Revocation(token, revoker) => rows.insert::<Revocations>(token, revoker),
        Fact::Ruling(ruling) => rulings::list(rows, ruling)?,
        Fact::Account(record) => rows.put::<Accounts>(record.account.did().clone(), record),
        Fact::Inbox(audience, delegations) => rows.put::<Inboxes>(audience, delegations),
        Fact::LastWrite(space, time) => rows.put::<LastWrites>(space, time),
        Fact::Entity(pi, owner, _) => rows.put::<Entities>(pi, Entity { owner, tip: None }),
        Fact::Version(block) => {
            restore_version(rows, &Version::decode(block).map_err(StoreError::corrupt)?)?;
        }
        Fact::Child(parent, child) => rows.insert::<Parents>(child, parent),
        Fact::Taken(_) => {}
        Fact::Service { publisher, head, entities } => {
            if let Some(publisher) = publisher {
                rows.put::<ChainOwner>((), publisher);
            }
            if let Some(head) = head {
                rows.put::<ChainHead>((), head);
            }
            rows.put::<EntityCount>((), entities);
        }
    }
    Ok(())
}

fn restore_plain(rows: &mut Overlay<'_>, fact: Plain) {
    match fact {
        Plain::Holding(space, holding) => put_holding(rows, space, holding),
        Plain::Allowed(space) => rows.put::<Allowed>(space, true),
        Plain::Allocation(allocation) => rows.put::<Allocations>(allocation.put, *allocation),
        Plain::SignedClaim(claim) => rows.put::<SignedClaims>(*claim.cid(), claim),
        Plain::Claim(space, blob, sources) => rows.put::<Claims>((space, blob), sources),
        Plain::Remote(blob) => rows.put::<Remotes>((blob.space.clone(), blob.digest.clone()), blob),
        Plain::Ailment(ailment) => rows.put::<Ailments>(ailment.blob.clone(), ailment),
        Plain::Piece(blob, piece) => rows.put::<Pieces>(blob, piece),
        Plain::Upload(space, upload, shards) => put_upload(rows, space, upload, shards),
        Plain::Receipt(receipt) => rows.put::<Receipts>(receipt.task, receipt),
    }
}

/// Versions come in any order, so the tip is the highest so far.
fn restore_version(rows: &mut Overlay<'_>, version: &Version) -> Result<()> {
    let record = VersionRecord::from(version);
    let Some(Entity { owner, tip }) = rows.get::<Entities>(&record.pi)? else {
        return Err(StoreError::corrupt(format_args!("entity {} has no owner", record.pi)));
    };
    if tip.is_none_or(|tip| tip.ver < record.ver) {
        rows.put::<Entities>(record.pi.clone(), Entity { owner, tip: Some(record) });
    }
    put_version(rows, version);
    Ok(())
}
