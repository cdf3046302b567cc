//! The writes that append to the advertisement chain.

use waymark_block::{Block, Cid, codec};
use waymark_ipni::{ContextId, Publisher};

use super::{
    kv::Table,
    rows::{key, record},
    writer::Transaction,
};
use crate::{Head, IndexRecord, Result, StoreError};

pub(super) const HEAD: &[u8] = b"head";
const PUBLISHER: &[u8] = b"publisher";

/// Appends inside one transaction, under one identity.
pub(super) struct Appender<'a> {
    pub(super) publisher: &'a Publisher,
    pub(super) now: i64,
}

impl Appender<'_> {
    pub(super) fn adopt(&self, transaction: &mut Transaction<'_>) -> Result<()> {
        let offered = self.publisher.peer_id().to_string();
        match record::<String>(transaction, Table::Meta, PUBLISHER)? {
            Some(stored) if stored != offered => {
                return Err(StoreError::WrongIdentity { stored, offered });
            }
            Some(_) => {}
            None => transaction.put(Table::Meta, PUBLISHER.to_vec(), &offered)?,
        }
        let head: Option<Head> = record(transaction, Table::Meta, HEAD)?;
        if head.is_some_and(|head| head.addresses != self.publisher.addresses()) {
            self.append(transaction, |previous| self.publisher.advertise_address(previous))?;
        }
        Ok(())
    }

    /// Advertises the entries of `index`, for the first time or again, and stores its record.
    pub(super) fn advertise(
        &self,
        transaction: &mut Transaction<'_>,
        number: u64,
        index: &mut IndexRecord,
    ) -> Result<()> {
        transaction.delete(Table::Timeline, key(&[&index.sequence]));
        let head = self.append(transaction, |previous| {
            self.publisher.advertise(previous, context(index)?, index.first_chunk)
        })?;
        if let Some(claim) = index.claim {
            let link = link(index)?;
            self.append(transaction, |previous| {
                self.publisher.advertise_claim(previous, link, claim, index.first_chunk)
            })?;
        }
        (index.advertisement, index.sequence, index.advertised, index.removal) =
            (head.cid, head.length, self.now, None);
        transaction.put(Table::Timeline, key(&[&index.sequence]), &(index.sequence, number))?;
        transaction.put(Table::Indexes, key(&[&number]), index)
    }

    /// Its slices and chunks stay: chunks are never dropped, and adding it again needs both.
    pub(super) fn withdraw(
        &self,
        transaction: &mut Transaction<'_>,
        number: u64,
        mut index: IndexRecord,
    ) -> Result<()> {
        if index.claim.is_some() {
            let link = link(&index)?;
            self.append(transaction, |previous| {
                self.publisher.advertise_removal(previous, ContextId::new(&link.to_bytes())?)
            })?;
        }
        let head = self.append(transaction, |previous| {
            self.publisher.advertise_removal(previous, context(&index)?)
        })?;
        index.removal = Some(head.cid);
        transaction.delete(Table::Timeline, key(&[&index.sequence]));
        transaction.put(Table::Indexes, key(&[&number]), &index)
    }

    fn append(
        &self,
        transaction: &mut Transaction<'_>,
        sign: impl FnOnce(Option<Cid>) -> Result<Block, waymark_ipni::Error>,
    ) -> Result<Head> {
        let previous: Option<Head> = record(transaction, Table::Meta, HEAD)?;
        let advertisement =
            sign(previous.as_ref().map(|head| head.cid)).map_err(StoreError::unavailable)?;
        let (cid, length) = (*advertisement.cid(), previous.map_or(0, |head| head.length) + 1);
        transaction
            .rows
            .insert((Table::Advertisements, key(&[&cid])), Some(advertisement.bytes().to_vec()));
        transaction.put(Table::Sequences, key(&[&cid]), &length)?;
        let head = Head { cid, length, time: self.now, addresses: self.publisher.addresses() };
        transaction.put(Table::Meta, HEAD.to_vec(), &head)?;
        Ok(head)
    }
}

fn context(index: &IndexRecord) -> Result<ContextId, waymark_ipni::Error> {
    ContextId::new(index.digest.as_bytes())
}

fn link(index: &IndexRecord) -> Result<Cid> {
    index.digest.to_cid(codec::CAR).map_err(StoreError::corrupt)
}
