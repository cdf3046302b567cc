//! Appending to the chain. An advertisement names the one before, so it is signed inside its write.

use waymark_block::{Block, Cid, Digest};
use waymark_ipni::{ContextId, Publisher};

use super::{
    Overlay,
    tables::{Advertisements, ChainHead, ChainOwner, Rations, Withdrawals},
};
use crate::{Head, Ration, Result, StoreError, Withdrawal};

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

pub(super) fn ration(rows: &Overlay<'_>) -> Result<Ration> {
    Ok(rows.get::<Rations>(&())?.unwrap_or_default())
}

pub(super) fn change_ration(
    rows: &mut Overlay<'_>,
    change: impl FnOnce(&mut Ration),
) -> Result<()> {
    let before = ration(rows)?;
    let mut after = before.clone();
    change(&mut after);
    // A catalog that was never rationed has no row, and so stays in the first format.
    if after != before {
        rows.put::<Rations>((), after);
    }
    Ok(())
}

/// Appends to the chain under one identity, at one time.
#[derive(Clone, Copy)]
pub(super) struct Appender<'a> {
    publisher: &'a Publisher,
    pub(super) now: i64,
}

impl<'a> Appender<'a> {
    pub(super) fn new(publisher: &'a Publisher, now: i64) -> Self {
        Self { publisher, now }
    }

    /// Whether the ration has a turn that no waiting index needs.
    pub(super) fn has_spare_turn(self, rows: &Overlay<'_>) -> Result<bool> {
        let ration = ration(rows)?;
        Ok(ration.rate.is_none() || (ration.waiting == 0 && ration.turns(self.now) > 0))
    }

    /// Appends a removal of `context`, which had `samples` among its multihashes.
    pub(super) fn withdraw(
        self,
        rows: &mut Overlay<'_>,
        context: Vec<u8>,
        samples: Vec<Digest>,
    ) -> Result<Withdrawal> {
        let head = self.append(rows, |publisher, previous| {
            publisher.advertise_removal(previous, ContextId::new(&context)?)
        })?;
        let withdrawal = Withdrawal {
            sequence: head.length,
            advertisement: head.cid,
            context,
            time: self.now,
            samples,
        };
        rows.put::<Withdrawals>(head.length, withdrawal.clone());
        Ok(withdrawal)
    }

    /// Whatever cannot wait is appended even past the ration. It uses up only a turn that is spare,
    /// so that no flood of it can starve the indexes that do wait.
    pub(super) fn append(
        self,
        rows: &mut Overlay<'_>,
        sign: impl FnOnce(&Publisher, Option<Cid>) -> Result<Block, waymark_ipni::Error>,
    ) -> Result<Head> {
        if self.has_spare_turn(rows)? {
            change_ration(rows, |ration| ration.spend(1, self.now))?;
        }
        let previous = rows.get::<ChainHead>(&())?;
        let block = sign(self.publisher, previous.as_ref().map(|head| head.cid))
            .map_err(StoreError::unavailable)?;
        let head = Head {
            cid: *block.cid(),
            length: previous.as_ref().map_or(0, |head| head.length) + 1,
            start: previous.map_or(0, |head| head.start),
            time: self.now,
            addresses: self.publisher.addresses(),
        };
        tracing::debug!(advertisement = %head.cid, sequence = head.length, "signed");
        rows.put::<Advertisements>((head.length, head.cid), block);
        rows.put::<ChainHead>((), head.clone());
        Ok(head)
    }
}
