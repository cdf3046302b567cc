//! Reads for people who look around: the chain in words, an index's shards, every manifest.

use waymark_block::{Cid, Digest};
use waymark_ipni::Advertisement;
use waymark_store::{IndexRecord, ManifestRecord, Page};

use crate::{Fault, Service};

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
    /// The index that its context names. An address update and a claim have none.
    pub index: Option<IndexRecord>,
}

impl Service {
    /// Up to `limit` advertisements, from `newest` back. Empty if that is not on the chain.
    pub async fn chain_from(&self, newest: Cid, limit: usize) -> Result<Vec<ChainLink>, Fault> {
        let (catalog, mut links, mut next) = (&self.0.catalog, Vec::new(), Some(newest));
        while let Some(cid) = next.filter(|_| links.len() < limit) {
            let Some(sequence) = catalog.sequence(cid).await? else { break };
            let block = catalog.chain_block(cid).await?;
            let block = block.ok_or_else(|| Fault::new(format!("advertisement {cid} is lost")))?;
            let advertisement = Advertisement::verify(&block).map_err(Fault::new)?;
            let index = match Digest::new(advertisement.context().to_vec()) {
                Ok(digest) => catalog.indexes_of(&digest, 0).await?.pop(),
                Err(_) => None,
            };
            next = advertisement.previous();
            links.push(ChainLink { cid, sequence, advertisement, index });
        }
        Ok(links)
    }

    /// The indexes in force that were advertised last, newest first.
    pub async fn newest_indexes(&self, limit: usize) -> Result<Vec<IndexRecord>, Fault> {
        Ok(self.0.catalog.timeline(Page { backwards: true, ..Page::first(limit) }).await?)
    }

    /// Up to `limit` of the blobs that `index` lists.
    pub async fn shards(&self, index: &Digest, limit: usize) -> Result<Vec<Digest>, Fault> {
        Ok(self.0.catalog.shards(index, limit).await?)
    }

    /// The size of a shard, whether it is held here or lives elsewhere.
    pub async fn shard_size(&self, shard: &Digest) -> Result<Option<u64>, Fault> {
        match self.blob_size(shard).await? {
            None => Ok(self.0.catalog.remote_blobs(shard, 1).await?.pop().map(|blob| blob.size)),
            held => Ok(held),
        }
    }

    /// The manifests in up to `limit` indexes, each list with the `after` that goes on from it.
    pub async fn manifests(
        &self,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(u64, Vec<ManifestRecord>)>, Fault> {
        self.catch_up().await;
        Ok(self.0.catalog.manifests(None, after, limit).await?)
    }
}
