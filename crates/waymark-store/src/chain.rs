//! What goes on the chain for an index. Every catalog stores what this signs.

use waymark_block::{Block, Cid, Digest, codec};
use waymark_dag::VerifiedIndex;
use waymark_ipni::{ContextId, EntryChunk, Publisher};

use crate::{Head, IndexRecord, Result, StoreError};

/// An index's entry chunks. The last comes first, since each links the next.
pub(crate) fn chunks(index: &VerifiedIndex) -> impl Iterator<Item = Result<Block>> {
    let (slices, mut next) = (index.slices(), None);
    slices.chunks(EntryChunk::capacity(slices.len())).rev().map(move |part| {
        let entries = part.iter().map(|(slice, _)| slice.digest.clone()).collect();
        let chunk = EntryChunk { entries, next }.encode().map_err(StoreError::unavailable)?;
        next = Some(*chunk.cid());
        Ok(chunk)
    })
}

/// The record of a new index, whose `chunks` are as [`chunks`] gave them.
pub(crate) fn unadvertised(index: &VerifiedIndex, chunks: &[Cid]) -> Result<IndexRecord> {
    let (&last_chunk, &first_chunk) = chunks
        .first()
        .zip(chunks.last())
        .ok_or_else(|| StoreError::corrupt("a verified index has no slices"))?;
    let slices = index.slices();
    let mut samples: Vec<Digest> = [0, slices.len() / 2, slices.len() - 1]
        .iter()
        .map(|&at| slices[at].0.digest.detached())
        .collect();
    samples.dedup();
    Ok(IndexRecord {
        digest: index.digest().clone(),
        content: index.content(),
        slices: slices.len() as u64,
        is_portable: index.is_portable(),
        first_chunk,
        last_chunk,
        samples,
        advertisement: Cid::default(),
        sequence: 0,
        advertised: 0,
        claim: None,
        removal: None,
    })
}

/// Signs advertisements that follow a head, inside the transaction that read it.
pub(crate) struct Appender<'a> {
    publisher: &'a Publisher,
    head: Option<Head>,
    now: i64,
    appended: Vec<(Head, Block)>,
}

impl<'a> Appender<'a> {
    pub(crate) fn new(publisher: &'a Publisher, head: Option<Head>, now: i64) -> Self {
        Self { publisher, head, now, appended: Vec::new() }
    }

    /// Each advertisement, with the head that it makes.
    pub(crate) fn into_appended(self) -> Vec<(Head, Block)> {
        self.appended
    }

    pub(crate) fn follow_address(&mut self) -> Result<()> {
        if self.head.as_ref().is_some_and(|head| head.addresses != self.publisher.addresses()) {
            self.append(Publisher::advertise_address)?;
        }
        Ok(())
    }

    /// Advertises the entries of `index`, for the first time or again.
    pub(crate) fn advertise(&mut self, index: &mut IndexRecord) -> Result<()> {
        let head = self.append(|publisher, previous| {
            publisher.advertise(
                previous,
                ContextId::new(index.digest.as_bytes())?,
                index.first_chunk,
            )
        })?;
        if let Some(claim) = index.claim {
            let link = link(index)?;
            self.append(|publisher, previous| {
                publisher.advertise_claim(previous, link, claim, index.first_chunk)
            })?;
        }
        (index.advertisement, index.sequence, index.advertised, index.removal) =
            (head.cid, head.length, self.now, None);
        Ok(())
    }

    /// Its slices and chunks stay: chunks are never dropped, and adding it again needs both.
    pub(crate) fn withdraw(&mut self, index: &mut IndexRecord) -> Result<()> {
        let claim_context =
            index.claim.map(|_| link(index)).transpose()?.map(|link| link.to_bytes());
        for context in claim_context.into_iter().chain([index.digest.as_bytes().to_vec()]) {
            index.removal = Some(
                self.append(|publisher, previous| {
                    publisher.advertise_removal(previous, ContextId::new(&context)?)
                })?
                .cid,
            );
        }
        Ok(())
    }

    fn append(
        &mut self,
        sign: impl FnOnce(&Publisher, Option<Cid>) -> Result<Block, waymark_ipni::Error>,
    ) -> Result<Head> {
        let block = sign(self.publisher, self.head.as_ref().map(|head| head.cid))
            .map_err(StoreError::unavailable)?;
        let length = self.head.as_ref().map_or(0, |head| head.length) + 1;
        let head = Head {
            cid: *block.cid(),
            length,
            time: self.now,
            addresses: self.publisher.addresses(),
        };
        self.appended.push((head.clone(), block));
        Ok(self.head.insert(head).clone())
    }
}

fn link(index: &IndexRecord) -> Result<Cid> {
    index.digest.to_cid(codec::CAR).map_err(StoreError::corrupt)
}
