//! Writes the facts of a backup into the tables.

use waymark_block::Digest;
use waymark_manifest::entity::Version;

use super::{
    chain::{HEAD, PUBLISHER},
    entities,
    kv::Table,
    rows::{encode_slice, key, record},
    transactions::apply,
    writer::Transaction,
};
use crate::{Quota, Result, StoreError, VersionRecord, backup::Fact};

/// About how many ordinary rows the fact weighs.
pub(super) fn weight(fact: &Fact) -> usize {
    match fact {
        Fact::Slices(slices) => slices.len(),
        Fact::Chunk(_, block) | Fact::Version(block) => 1 + block.bytes().len() / 1024,
        _ => 4,
    }
}

pub(super) fn put(rows: &mut Transaction<'_>, fact: Fact) -> Result<()> {
    match fact {
        Fact::Plain(plain) => plain
            .into_changes()
            .into_iter()
            .try_for_each(|change| apply(rows, change, Quota::default())),
        Fact::Advertisement(sequence, block) => {
            rows.put_bytes(Table::Advertisements, key(&[block.cid()]), block.bytes().to_vec());
            rows.put(Table::Sequences, key(&[block.cid()]), &sequence)
        }
        Fact::Index(number, index, blobs) => {
            for (position, blob) in (0_u32..).zip(&blobs) {
                rows.put(Table::Shards, key(&[&number, &position]), blob)?;
            }
            if index.removal.is_none() {
                rows.put(Table::Timeline, key(&[&index.sequence]), &(index.sequence, number))?;
            }
            rows.put(Table::Contents, key(&[&Digest::of(&index.content), &number]), &number)?;
            rows.put(Table::IndexNumbers, key(&[&index.digest]), &number)?;
            rows.put(Table::Indexes, key(&[&number]), &index)
        }
        Fact::Chunk(number, chunk) => {
            rows.put_bytes(Table::Chunks, key(&[chunk.cid(), &number]), chunk.bytes().to_vec());
            Ok(())
        }
        Fact::Slices(slices) => {
            for (block, number, shard, offset, length) in slices {
                let row = encode_slice(shard, offset, length);
                rows.put_bytes(Table::Slices, key(&[&block, &number]), row);
            }
            Ok(())
        }
        Fact::IndexHolder(number, space, pin) => {
            pin.map_or(Ok(()), |pi| entities::pin(rows, &space, number, &pi))?;
            rows.put(Table::IndexHolders, key(&[&number, &space]), &(&space, 0))
        }
        Fact::Dependent(space, blob, number) => {
            rows.put(Table::Dependents, key(&[&space, &blob, &number]), &number)
        }
        Fact::Usage(space, usage) => rows.put(Table::Usage, key(&[&space]), &usage),
        Fact::Replay(replay_key, task) => rows.put(Table::Replays, key(&[&replay_key]), &task),
        Fact::Revocation(token, revoker) => {
            rows.put(Table::Revocations, key(&[&token, &revoker]), &revoker)
        }
        Fact::Entity(pi, owner, _) => rows.put(Table::Owners, key(&[&pi]), &owner),
        Fact::Version(block) => {
            let version = Version::decode(block).map_err(StoreError::corrupt)?;
            let listed = VersionRecord::from(&version);
            let tip: Option<VersionRecord> = record(rows, Table::Tips, &key(&[&listed.pi]))?;
            if tip.is_none_or(|tip| tip.ver < listed.ver) {
                rows.put(Table::Tips, key(&[&listed.pi]), &listed)?;
            }
            entities::keep(rows, &version)
        }
        Fact::Child(parent, child) => rows.put(Table::Parents, key(&[&child, &parent]), &parent),
        Fact::Service { publisher, head, entities } => {
            publisher.map_or(Ok(()), |name| rows.put(Table::Meta, PUBLISHER.to_vec(), &name))?;
            head.map_or(Ok(()), |head| rows.put(Table::Meta, HEAD.to_vec(), &head))?;
            rows.put(Table::Meta, entities::COUNT.to_vec(), &entities)
        }
    }
}
