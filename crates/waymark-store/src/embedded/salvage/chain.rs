//! Keeps the chain if it is whole and agrees with the indexes, and otherwise replaces it.
//!
//! An advertisement is signed over the one before, so a gap cannot be filled. The replacement holds
//! only removals. The repair then compacts it, which advertises all that is live on a new chain.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use waymark_block::{Block, Cid};
use waymark_ipni::{Advertisement, ContextId};

use super::mender::Mender;
use crate::{
    Head, IndexRecord, PackRecord, Result, StoreError,
    embedded::{
        kv::{Table, meta, under},
        rows::{KeyPart, record, trailing_number},
    },
    packs::Compaction,
    repair::publisher_for,
    rules::Context,
    witness::{self, Sighting},
};

/// What is left of the chain, and of those that compactions have ended.
struct Remains {
    head: Option<Head>,
    places: BTreeMap<u64, Cid>,
    advertisements: HashMap<Cid, Advertisement>,
}

impl Mender<'_> {
    pub(super) fn chain(
        &mut self,
        indexes: &[IndexRecord],
        seed: [u8; 32],
        sighting: &Sighting,
    ) -> Result<()> {
        let mut remains = Remains {
            head: record(self.kv, Table::Meta, meta::HEAD)?,
            places: BTreeMap::new(),
            advertisements: HashMap::new(),
        };
        self.each(Table::Sequences, |row, place| {
            remains.places.insert(place, row.cid()?);
            Ok(())
        })?;
        self.each_row(Table::Advertisements, |row, bytes| {
            let block = Block::checked(row.cid()?, bytes).map_err(StoreError::corrupt)?;
            let advertisement = Advertisement::verify(&block).map_err(StoreError::corrupt)?;
            remains.advertisements.insert(*block.cid(), advertisement);
            Ok(())
        })?;
        if remains.is_unbroken() && self.agrees(&remains, indexes)? {
            return Ok(());
        }
        self.findings.needs_new_chain = true;
        self.replace(&remains, indexes, seed, sighting)
    }

    /// Whether the chain has its chunks, and leaves in force just what the catalog holds.
    fn agrees(&self, remains: &Remains, indexes: &[IndexRecord]) -> Result<bool> {
        let start = remains.head.as_ref().map_or(0, |head| head.start);
        let mut in_force = HashMap::new();
        for (_, cid) in remains.places.range(start + 1..) {
            let Some(advertisement) = remains.advertisements.get(cid) else { return Ok(false) };
            if !advertisement.has_entries() {
                in_force.remove(advertisement.context());
            } else if self.has_entries(advertisement.entries())? {
                in_force.insert(advertisement.context(), *cid);
            } else {
                return Ok(false);
            }
        }
        let compaction: Compaction =
            record(self.kv, Table::Meta, meta::COMPACTION)?.unwrap_or_default();
        let mut held = BTreeSet::new();
        for index in indexes.iter().filter(|index| !index.is_withdrawn() && !index.is_waiting()) {
            let is_advertised = if index.sequence <= start {
                compaction.unsearched.is_some()
            } else {
                in_force.get(&index.context()[..]) == Some(&index.advertisement)
            };
            if !is_advertised || (index.is_packed() && self.pack(index.sequence)?.is_none()) {
                return Ok(false);
            }
            held.insert(index.context());
        }
        for context in in_force.into_keys().filter(|context| !held.contains(*context)) {
            let is_expected = match Context::of(context) {
                Context::Pack(place) => self.pack(place)?.is_some_and(|pack| pack.stale.is_some()),
                Context::Index(_) => false,
                Context::Claim(_) | Context::Other => true,
            };
            if !is_expected {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn has_entries(&self, first: Cid) -> Result<bool> {
        for row in self.kv.scan(Table::Chunks, under(&first.to_key())) {
            let owner = trailing_number(&row?.0)?;
            let is_exported = owner >= PackRecord::FIRST_CHUNK_OWNER
                || self.has(Table::Indexes, &owner.to_key())?;
            if is_exported && self.has_chunks(first, owner)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn replace(
        &mut self,
        remains: &Remains,
        indexes: &[IndexRecord],
        seed: [u8; 32],
        sighting: &Sighting,
    ) -> Result<()> {
        let heads = remains.head.iter().chain(&sighting.head);
        let newest = heads.max_by_key(|head| head.length);
        let publisher = publisher_for(seed, newest)?;
        // No place is given twice, since packs and indexers' progress are filed under theirs.
        let places =
            indexes.iter().map(|index| index.sequence).chain(remains.places.keys().copied());
        let start = places.chain(newest.map(|head| head.length)).max().unwrap_or(0);
        self.clear(Table::Sequences, &[])?;
        self.delete(Table::Meta, meta::COMPACTION.to_vec())?;

        let mut length = start;
        let mut append = |signed: Result<Block, waymark_ipni::Error>| {
            let block = signed.map_err(StoreError::unavailable)?;
            length += 1;
            self.put(Table::Sequences, block.cid().to_key(), &length)?;
            self.put_bytes(Table::Advertisements, block.cid().to_key(), block.bytes().to_vec())?;
            Ok::<_, StoreError>(*block.cid())
        };
        let name = format!("repair/{:x}", getrandom::u64().map_err(StoreError::unavailable)?);
        let mut cid =
            append(ContextId::new(name.as_bytes()).and_then(|name| publisher.begin_chain(name)))?;
        for context in self.contexts_to_withdraw(remains, indexes)? {
            let context = ContextId::new(&context);
            cid = append(
                context.and_then(|context| publisher.advertise_removal(Some(cid), context)),
            )?;
        }
        let head =
            Head { cid, length, start, time: witness::now(), addresses: publisher.addresses() };
        self.put(Table::Meta, meta::HEAD.to_vec(), &head)
    }

    /// Those that an indexer may have from the old chain, and that nothing here answers for.
    fn contexts_to_withdraw(
        &self,
        remains: &Remains,
        indexes: &[IndexRecord],
    ) -> Result<BTreeSet<Vec<u8>>> {
        let live = indexes.iter().filter(|index| !index.is_withdrawn());
        let live: BTreeSet<_> = live.map(|index| &index.digest).collect();
        let mut contexts = BTreeSet::new();
        for advertisement in remains.advertisements.values() {
            let is_over = match Context::of(advertisement.context()) {
                Context::Index(index) | Context::Claim(index) => !live.contains(&index),
                Context::Pack(place) => self.pack(place)?.is_none_or(|pack| pack.removal.is_some()),
                Context::Other => advertisement.is_removal(),
            };
            if is_over {
                contexts.insert(advertisement.context().to_vec());
            }
        }
        Ok(contexts)
    }

    fn pack(&self, place: u64) -> Result<Option<PackRecord>> {
        record(self.kv, Table::Packs, &place.to_key())
    }
}

impl Remains {
    /// Whether each place up to the head has an advertisement that follows the last, or starts a chain.
    fn is_unbroken(&self) -> bool {
        let mut last: Option<(u64, Cid)> = None;
        let start = self.head.as_ref().map_or(0, |head| head.start);
        for (&place, &cid) in &self.places {
            let Some(advertisement) = self.advertisements.get(&cid) else { return false };
            let follows = match advertisement.previous() {
                Some(previous) => last == Some((place - 1, previous)),
                None => place <= start + 1,
            };
            if !follows {
                return false;
            }
            last = Some((place, cid));
        }
        self.places.len() == self.advertisements.len()
            && last == self.head.as_ref().map(|head| (head.length, head.cid))
    }
}
