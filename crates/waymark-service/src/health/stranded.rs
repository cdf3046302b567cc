//! Finds a block of an index that has no good source left.

use std::collections::{HashMap, HashSet};

use waymark_block::Digest;
use waymark_ipni::EntryChunk;
use waymark_store::IndexRecord;

use super::{Finding, Health};
use crate::{Fault, remote::MAX_COPIES};

/// One search. It asks about each blob once.
pub(super) struct Search<'a> {
    health: &'a Health,
    is_good: HashMap<Digest, bool>,
}

impl<'a> Search<'a> {
    pub(super) fn new(health: &'a Health) -> Self {
        Self { health, is_good: HashMap::new() }
    }

    /// A block that `index` has in one of `ailing`, and that no good blob has. It comes with its blob.
    pub(super) async fn stranded_block(
        &mut self,
        index: &IndexRecord,
        ailing: &HashSet<Digest>,
    ) -> Result<Option<(Digest, Digest)>, Fault> {
        let catalog = &self.health.catalog;
        // The slice that is a whole shard counts only if the shard has no other.
        let mut whole = Vec::new();
        let mut divided = HashSet::new();
        let mut next = Some(index.first_chunk);
        while let Some(cid) = next {
            let lost = || Fault::new(format!("the entry chunk {cid} is lost"));
            let chunk = catalog.chain_block(cid).await?.ok_or_else(lost)?;
            let chunk = EntryChunk::decode(&chunk).map_err(Fault::new)?;
            next = chunk.next;
            for (block, place) in catalog.places(&index.digest, chunk.entries).await? {
                if !ailing.contains(&place.blob) {
                    continue;
                }
                if block == place.blob && block != Digest::of(&index.content) {
                    whole.push(block);
                } else if self.is_stranded(&block).await? {
                    return Ok(Some((block.detached(), place.blob)));
                } else {
                    divided.insert(place.blob);
                }
            }
        }
        for shard in whole {
            if !divided.contains(&shard) && self.is_stranded(&shard).await? {
                return Ok(Some((shard.detached(), shard.detached())));
            }
        }
        Ok(None)
    }

    pub(super) async fn is_stranded(&mut self, block: &Digest) -> Result<bool, Fault> {
        for place in self.health.catalog.locate(block, None, MAX_COPIES).await? {
            if self.is_good(place.location.blob).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn is_good(&mut self, blob: Digest) -> Result<bool, Fault> {
        if let Some(is_good) = self.is_good.get(&blob) {
            return Ok(*is_good);
        }
        let is_good = match self.health.catalog.ailment(&blob).await? {
            None => true,
            // Readers turn from a damaged copy to any origin that a space has for the same shard.
            Some(ailment) if ailment.is_damage() => {
                match self.health.examine_origins(&blob, None).await? {
                    Finding::Gives => true,
                    Finding::Fails(_) | Finding::NoOrigin => false,
                    Finding::Unknown => {
                        return Err(Fault::new(format!("cannot tell if an origin has {blob}")));
                    }
                }
            }
            Some(_) => false,
        };
        self.is_good.insert(blob, is_good);
        Ok(is_good)
    }
}
