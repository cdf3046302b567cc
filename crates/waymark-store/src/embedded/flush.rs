//! Lays the rules' changes out as keys and values. `stored` is the other direction.

use serde::Serialize;
use waymark_block::{Block, Digest};
use waymark_dag::piece::Commitment;
use waymark_manifest::entity::Pi;
use waymark_ucan::Did;

use super::{
    kv::{Batch, Kv, Table, meta, under},
    rows::{self, KeyPart, encode_slice, key, name_key, record},
    timeline::timeline_key,
};
use crate::{
    Holding, IndexRecord, PackRecord, Result,
    rules::{
        MAX_INLINE_SLICES,
        tables::{Changes, Edits, Entity, IndexHold, Numbered, SetEdits},
    },
};

pub(super) fn encode(kv: &dyn Kv, changes: Changes) -> Result<Batch> {
    let Changes {
        head,
        chain_owner,
        commits,
        runs,
        entity_count,
        surveyed,
        ration,
        compaction,
        advertisements,
        packs,
        withdrawals,
        memos,
        signed_claims,
        receipts,
        replays,
        allowed,
        usages,
        last_writes,
        rulings,
        login_requests,
        accounts,
        inboxes,
        spent_keys,
        leftovers,
        upgrade_stage,
        footprints,
        receipt_charges,
        allocations,
        holdings,
        claims,
        remotes,
        pieces,
        ailments,
        garbage,
        epochs,
        uploads,
        indexes,
        index_blobs,
        index_holds,
        chunks,
        slices,
        recognized,
        entities,
        versions,
        version_blocks,
        indexers,
        progresses,
        revocations,
        upload_shards,
        dependents,
        blob_marks,
        tenures,
        shard_uploads,
        lenders,
        borrowers,
        indexes_of_root,
        piece_datasets,
        parents,
        entity_indexes,
        // These are other views of the rows above.
        index_digests: _,
        ruling_count: _,
        pack_members: _,
        blob_holders: _,
        index_holders: _,
        backups: _,
    } = changes;
    let mut out = Output { kv, batch: Batch::new() };

    out.records(Table::Meta, head, |()| meta::HEAD.to_vec())?;
    out.records(Table::Meta, chain_owner, |()| meta::PUBLISHER.to_vec())?;
    out.records(Table::Meta, commits, |()| meta::COMMITS.to_vec())?;
    out.records(Table::Meta, runs, |run| meta::run(run))?;
    out.records(Table::Meta, entity_count, |()| meta::ENTITIES.to_vec())?;
    out.records(Table::Meta, surveyed, |()| meta::SURVEYED.to_vec())?;
    out.records(Table::Meta, ration, |()| meta::RATION.to_vec())?;
    out.records(Table::Meta, compaction, |()| meta::COMPACTION.to_vec())?;
    out.records(Table::Withdrawals, withdrawals, KeyPart::to_key)?;
    out.records(Table::SignedClaims, signed_claims, KeyPart::to_key)?;
    out.records(Table::Receipts, receipts, KeyPart::to_key)?;
    out.records(Table::Replays, replays, KeyPart::to_key)?;
    out.records(Table::Usage, usages, KeyPart::to_key)?;
    out.records(Table::LastWrites, last_writes, KeyPart::to_key)?;
    out.records(Table::Rulings, rulings, KeyPart::to_key)?;
    out.records(Table::Meta, login_requests, |()| meta::LOGIN_REQUESTS.to_vec())?;
    out.records(Table::Accounts, accounts, KeyPart::to_key)?;
    out.records(Table::Inboxes, inboxes, KeyPart::to_key)?;
    out.records(Table::Footprints, footprints, KeyPart::to_key)?;
    out.records(Table::ReceiptCharges, receipt_charges, KeyPart::to_key)?;
    out.records(Table::SpentKeys, spent_keys, KeyPart::to_key)?;
    out.records(Table::Leftovers, leftovers, KeyPart::to_key)?;
    out.records(Table::Meta, upgrade_stage, |()| meta::UPGRADE.to_vec())?;
    out.records(Table::Allocations, allocations, KeyPart::to_key)?;
    out.records(Table::Claims, claims, |(space, blob)| key(&[space, blob]))?;
    out.records(Table::Remotes, remotes, |(space, blob)| key(&[blob, space]))?;
    out.records(Table::Epochs, epochs, KeyPart::to_key)?;
    out.records(Table::Ailments, ailments, KeyPart::to_key)?;
    out.records(Table::BlobMarks, blob_marks, |(space, blob)| key(&[space, blob]))?;
    out.records(Table::Tenures, tenures, |(space, index)| key(&[space, index]))?;
    out.records(Table::Uploads, uploads, |(space, root)| key(&[space, root]))?;
    out.records(Table::Recognized, recognized, KeyPart::to_key)?;
    out.records(Table::Versions, versions, |(pi, ver)| key(&[pi, ver]))?;
    out.records(Table::Indexers, indexers, |name| name_key(name).to_key())?;
    out.records(Table::Progress, progresses, |(name, at)| key(&[&name_key(name), at]))?;

    out.members(Table::Revocations, revocations, KeyPart::to_key)?;
    out.members(Table::UploadShards, upload_shards, |(space, root)| key(&[space, root]))?;
    out.members(Table::Dependents, dependents, |(space, blob)| key(&[space, blob]))?;
    out.members(Table::ShardUploads, shard_uploads, |(space, blob)| key(&[space, blob]))?;
    out.members(Table::Lenders, lenders, |(space, borrower)| key(&[space, borrower]))?;
    out.members(Table::Borrowers, borrowers, |(space, lender)| key(&[space, lender]))?;
    out.members(Table::Contents, indexes_of_root, KeyPart::to_key)?;
    out.members(Table::Parents, parents, KeyPart::to_key)?;
    out.members(Table::EntityIndexes, entity_indexes, KeyPart::to_key)?;

    for ((sequence, cid), block) in advertisements {
        out.set(Table::Sequences, cid.to_key(), block.as_ref().and(Some(&sequence)))?;
        out.bytes(Table::Advertisements, cid.to_key(), block);
    }
    for (_, pack) in written(packs) {
        out.pack(&pack)?;
    }
    for (name, bytes) in memos {
        out.batch.insert((Table::Memos, name_key(&name).to_key()), bytes);
    }
    for (space, is_allowed) in written(allowed) {
        out.set(Table::Allowed, space.to_key(), is_allowed.then_some(&None::<()>))?;
    }
    for ((space, blob), holding) in holdings {
        out.holding(&space, &blob, holding)?;
    }
    for (blob, piece) in written(pieces) {
        out.put(Table::Pieces, blob.to_key(), &piece)?;
        if let Some(commitment) = Commitment::of(&piece) {
            out.put(Table::PieceBlobs, key(&[&commitment, &blob]), &(&blob, piece))?;
        }
    }
    for (blob, disposal) in garbage {
        out.set(Table::Garbage, blob.to_key(), disposal.and(Some(&blob)))?;
    }
    for (_, index) in written(indexes) {
        out.index(index)?;
    }
    for (number, blobs) in written(index_blobs) {
        for (position, blob) in (0_u32..).zip(&blobs) {
            out.put(Table::Shards, key(&[&number, &position]), blob)?;
        }
    }
    for ((number, space), hold) in index_holds {
        out.index_hold(number, &space, hold)?;
    }
    for ((cid, number), chunk) in chunks {
        out.bytes(Table::Chunks, key(&[&cid, &number]), chunk);
    }
    for ((block, number), place) in slices {
        let row = place.map(|place| encode_slice(place.shard, place.offset, place.length));
        out.batch.insert((Table::Slices, key(&[&block, &number])), row);
    }
    for (piece, datasets) in piece_datasets {
        for ((dataset, number), is_in) in datasets {
            let row = key(&[&piece, &dataset, &number]);
            out.set(Table::PieceDatasets, row, is_in.then_some(&dataset))?;
        }
    }
    for (pi, entity) in written(entities) {
        out.entity(&pi, entity)?;
    }
    for (cid, version) in version_blocks {
        out.set(Table::Manifests, cid.to_key(), version.as_ref().map(|version| version.block()))?;
    }
    Ok(out.batch)
}

/// For tables from which no rule deletes.
fn written<K, V>(edits: Edits<K, V>) -> impl Iterator<Item = (K, V)> {
    edits.into_iter().filter_map(|(key, value)| Some((key, value?)))
}

struct Output<'a> {
    kv: &'a dyn Kv,
    batch: Batch,
}

impl Output<'_> {
    fn holding(&mut self, space: &Did, blob: &Digest, holding: Option<Holding>) -> Result<()> {
        let holder = holding.as_ref().map(|holding| (space, holding.size));
        self.set(Table::Holders, key(&[blob, space]), holder.as_ref())?;
        self.set(Table::Holdings, key(&[space, blob]), holding.as_ref())
    }

    fn index(&mut self, Numbered { number, record: index }: Numbered) -> Result<()> {
        match record::<IndexRecord>(self.kv, Table::Indexes, &number.to_key())? {
            Some(before) => {
                if before.suspension.is_some() {
                    self.delete(Table::Suspended, index.digest.to_key());
                }
                if !before.is_withdrawn() {
                    self.delete(Table::Timeline, timeline_key(number, &before));
                }
                if before.waiting_claim.is_some() {
                    self.delete(Table::WaitingClaims, number.to_key());
                }
            }
            None => {
                self.put(Table::IndexNumbers, index.digest.to_key(), &number)?;
                if index.slices > MAX_INLINE_SLICES as u64 {
                    self.keep_staged(number)?;
                }
            }
        }
        if index.suspension.is_some() {
            self.put(Table::Suspended, index.digest.to_key(), &number)?;
        }
        if !index.is_withdrawn() {
            self.put(Table::Timeline, timeline_key(number, &index), &(index.sequence, number))?;
        }
        if index.waiting_claim.is_some() {
            self.put(Table::WaitingClaims, number.to_key(), &index.digest)?;
        }
        self.put(Table::Indexes, number.to_key(), &index)
    }

    fn pack(&mut self, pack: &PackRecord) -> Result<()> {
        let place = pack.sequence;
        let stale_key = |since: i64| key(&[&since.unsigned_abs(), &place]);
        let before: Option<PackRecord> = record(self.kv, Table::Packs, &place.to_key())?;
        if let Some(since) = before.and_then(|before| before.stale) {
            self.delete(Table::StalePacks, stale_key(since));
        }
        if let Some(since) = pack.stale {
            self.put(Table::StalePacks, stale_key(since), &(since, place))?;
        }
        self.put(Table::Packs, place.to_key(), pack)
    }

    /// Deletes the markers by which `staging` would undo the index's rows.
    fn keep_staged(&mut self, number: u64) -> Result<()> {
        for marker in self.kv.scan(Table::Staged, under(&number.to_key())) {
            self.delete(Table::Staged, marker?.0);
        }
        Ok(())
    }

    fn index_hold(&mut self, number: u64, space: &Did, hold: Option<IndexHold>) -> Result<()> {
        let holder = hold.as_ref().map(|hold| (space, hold.since));
        self.set(Table::IndexHolders, key(&[&number, space]), holder.as_ref())?;
        let pin = hold.and_then(|hold| hold.pin);
        let pin_key = key(&[space, &number]);
        // Most holds never have a pin, and a deletion is a row to write and compact like any other.
        if pin.is_some() || self.kv.get(Table::Pins, &pin_key)?.is_some() {
            self.set(Table::Pins, pin_key, pin.as_ref())?;
        }
        Ok(())
    }

    fn entity(&mut self, pi: &Pi, entity: Entity) -> Result<()> {
        self.put(Table::Owners, pi.to_key(), &entity.owner)?;
        self.set(Table::Tips, pi.to_key(), entity.tip.as_ref())
    }

    /// Each value is the record under its key.
    fn records<K, V: Serialize>(
        &mut self,
        table: Table,
        edits: Edits<K, V>,
        to_key: impl Fn(&K) -> Vec<u8>,
    ) -> Result<()> {
        for (key, value) in edits {
            self.set(table, to_key(&key), value.as_ref())?;
        }
        Ok(())
    }

    /// Each member ends its key, and is also its record.
    fn members<K, M: KeyPart + Serialize>(
        &mut self,
        table: Table,
        edits: SetEdits<K, M>,
        to_prefix: impl Fn(&K) -> Vec<u8>,
    ) -> Result<()> {
        for (key, members) in edits {
            for (member, is_in) in members {
                let mut row = to_prefix(&key);
                member.append_to(&mut row);
                self.set(table, row, is_in.then_some(&member))?;
            }
        }
        Ok(())
    }

    fn put(&mut self, table: Table, key: Vec<u8>, value: &impl Serialize) -> Result<()> {
        self.set(table, key, Some(value))
    }

    fn set(&mut self, table: Table, key: Vec<u8>, value: Option<&impl Serialize>) -> Result<()> {
        self.batch.insert((table, key), value.map(rows::encode).transpose()?);
        Ok(())
    }

    fn bytes(&mut self, table: Table, key: Vec<u8>, block: Option<Block>) {
        self.batch.insert((table, key), block.map(|block| block.bytes().to_vec()));
    }

    fn delete(&mut self, table: Table, key: Vec<u8>) {
        self.batch.insert((table, key), None);
    }
}
