//! What goes on the chain. An advertisement names the one before, so it is signed inside its write.

use waymark_block::{Block, Cid, codec};
use waymark_ipni::{ContextId, Publisher};

use super::{
    Overlay,
    tables::{Advertisements, ChainHead, ChainOwner, Indexes, Numbered},
};
use crate::{Head, IndexRecord, Result, StoreError};

/// Ties the chain to `publisher`'s key, and moves it to `publisher`'s address.
pub(crate) fn adopt(rows: &mut Overlay<'_>, publisher: &Publisher, now: i64) -> Result<()> {
    let offered = publisher.peer_id().to_string();
    match rows.get::<ChainOwner>(&())? {
        Some(stored) if stored != offered => {
            return Err(StoreError::WrongIdentity { stored, offered });
        }
        Some(_) => {}
        None => rows.put::<ChainOwner>((), offered),
    }
    if let Some(head) = rows.get::<ChainHead>(&())?
        && head.addresses != publisher.addresses()
    {
        Appender::new(publisher, now).append(rows, Publisher::advertise_address)?;
    }
    Ok(())
}

/// Appends to the chain under one identity, at one time.
#[derive(Clone, Copy)]
pub(super) struct Appender<'a> {
    publisher: &'a Publisher,
    now: i64,
}

impl<'a> Appender<'a> {
    pub(super) fn new(publisher: &'a Publisher, now: i64) -> Self {
        Self { publisher, now }
    }

    /// Advertises the entries of `index`, for the first time or again. Returns its new record.
    pub(super) fn advertise(
        self,
        rows: &mut Overlay<'_>,
        mut index: Numbered,
    ) -> Result<IndexRecord> {
        let record = &mut index.record;
        let head = self.append(rows, |publisher, previous| {
            let context = ContextId::new(record.digest.as_bytes())?;
            publisher.advertise(previous, context, record.first_chunk)
        })?;
        if let Some(claim) = record.claim {
            let link = link(record)?;
            self.append(rows, |publisher, previous| {
                publisher.advertise_claim(previous, link, claim, record.first_chunk)
            })?;
        }
        record.advertisement = head.cid;
        record.sequence = head.length;
        record.advertised = self.now;
        record.removal = None;
        rows.put::<Indexes>(index.record.digest.clone(), index.clone());
        Ok(index.record)
    }

    /// Its slices and chunks stay. An indexer that is behind needs the chunks, and adding it again
    /// needs both.
    pub(super) fn withdraw(self, rows: &mut Overlay<'_>, mut index: Numbered) -> Result<()> {
        let mut remove = |context: &[u8]| {
            self.append(rows, |publisher, previous| {
                publisher.advertise_removal(previous, ContextId::new(context)?)
            })
        };
        if index.record.claim.is_some() {
            remove(&link(&index.record)?.to_bytes())?;
        }
        index.record.removal = Some(remove(index.record.digest.as_bytes())?.cid);
        rows.put::<Indexes>(index.record.digest.clone(), index);
        Ok(())
    }

    fn append(
        self,
        rows: &mut Overlay<'_>,
        sign: impl FnOnce(&Publisher, Option<Cid>) -> Result<Block, waymark_ipni::Error>,
    ) -> Result<Head> {
        let previous = rows.get::<ChainHead>(&())?;
        let block = sign(self.publisher, previous.as_ref().map(|head| head.cid))
            .map_err(StoreError::unavailable)?;
        let head = Head {
            cid: *block.cid(),
            length: previous.map_or(0, |head| head.length) + 1,
            time: self.now,
            addresses: self.publisher.addresses(),
        };
        tracing::debug!(advertisement = %head.cid, sequence = head.length, "signed");
        rows.put::<Advertisements>(head.length, block);
        rows.put::<ChainHead>((), head.clone());
        Ok(head)
    }
}

/// The context of an index's claim is this CID, which keeps it apart from the index's own.
fn link(index: &IndexRecord) -> Result<Cid> {
    index.digest.to_cid(codec::CAR).map_err(StoreError::corrupt)
}
