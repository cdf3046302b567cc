//! The writes that append to the advertisement chain.

use waymark_ipni::Publisher;

use super::{
    kv::Table,
    rows::{key, record},
    writer::Transaction,
};
use crate::{IndexRecord, Result, StoreError, chain};

pub(super) const HEAD: &[u8] = b"head";
pub(super) const PUBLISHER: &[u8] = b"publisher";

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
        self.append(transaction, |chain| chain.follow_address())
    }

    /// Advertises the entries of `index`, for the first time or again, and stores its record.
    pub(super) fn advertise(
        &self,
        transaction: &mut Transaction<'_>,
        number: u64,
        index: &mut IndexRecord,
    ) -> Result<()> {
        if index.sequence > 0 {
            transaction.delete(Table::Timeline, key(&[&index.sequence]));
        }
        self.append(transaction, |chain| chain.advertise(index))?;
        transaction.put(Table::Timeline, key(&[&index.sequence]), &(index.sequence, number))?;
        transaction.put(Table::Indexes, key(&[&number]), index)
    }

    pub(super) fn withdraw(
        &self,
        transaction: &mut Transaction<'_>,
        number: u64,
        mut index: IndexRecord,
    ) -> Result<()> {
        self.append(transaction, |chain| chain.withdraw(&mut index))?;
        transaction.delete(Table::Timeline, key(&[&index.sequence]));
        transaction.put(Table::Indexes, key(&[&number]), &index)
    }

    fn append(
        &self,
        transaction: &mut Transaction<'_>,
        sign: impl FnOnce(&mut chain::Appender<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut chain =
            chain::Appender::new(self.publisher, record(transaction, Table::Meta, HEAD)?, self.now);
        sign(&mut chain)?;
        for (head, block) in chain.into_appended() {
            transaction.put_bytes(Table::Advertisements, key(&[&head.cid]), block.bytes().to_vec());
            transaction.put(Table::Sequences, key(&[&head.cid]), &head.length)?;
            transaction.put(Table::Meta, HEAD.to_vec(), &head)?;
        }
        Ok(())
    }
}
