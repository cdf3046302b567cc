//! The chain in words, for people who look around.

use waymark_block::{Cid, Digest};
use waymark_ipni::Advertisement;
use waymark_store::{IndexRecord, PackRecord};

use super::Reading;
use crate::Fault;

/// One advertisement, with what it is about.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ChainLink {
    /// Its CID.
    pub cid: Cid,
    /// Its place in the chain, from 1.
    pub sequence: u64,
    /// What it says.
    pub advertisement: Advertisement,
    /// The index that its context names. An address update, a claim and a pack have none.
    pub index: Option<IndexRecord>,
    /// The pack that its context names.
    pub pack: Option<PackRecord>,
}

impl Reading {
    /// Up to `limit` advertisements, from `newest` back. Empty if that is not on the chain.
    pub(crate) async fn chain_from(
        &self,
        newest: Cid,
        limit: usize,
    ) -> Result<Vec<ChainLink>, Fault> {
        let catalog = &self.catalog;
        let mut links = Vec::new();
        let mut next = Some(newest);
        while links.len() < limit
            && let Some(cid) = next
        {
            let Some(sequence) = catalog.sequence(cid).await? else { break };
            let block = catalog.chain_block(cid).await?;
            let block = block.ok_or_else(|| Fault::new(format!("advertisement {cid} is lost")))?;
            let advertisement = Advertisement::verify(&block).map_err(Fault::new)?;
            let index = match Digest::new(advertisement.context().to_vec()) {
                Ok(digest) => catalog.indexes_of(&digest, 0).await?.pop(),
                Err(_) => None,
            };
            let pack = match PackRecord::place_in(advertisement.context()) {
                Some(place) => catalog.pack(place).await?,
                None => None,
            };
            let pack = pack.filter(|pack| pack.context() == advertisement.context());
            next = advertisement.previous();
            links.push(ChainLink { cid, sequence, advertisement, index, pack });
        }
        Ok(links)
    }
}
