//! One publication, from its first block to its proof.
//!
//! Nothing holds a reused shard until the new index is committed. If it is removed, damaged or barred
//! by then, the index is refused, and the blocks that were lost with it are sent after all.

use std::{
    collections::HashSet,
    fs::File,
    io::{BufReader, Seek},
    sync::Arc,
};

use ipld_core::ipld::Ipld;
use waymark_block::{Cid, Digest};
use waymark_dag::{IndexBuilder, car::CarReader, unixfs::BlockSink};

use super::{
    Event, PublishOptions, Published, ShardWriter,
    packer::Packed,
    pipeline::{SentShard, Wanted},
};
use crate::{Agent, Client, Error, Result, capabilities::field, car_file::MAX_BLOCK_BYTES};

/// A proof names only the first damaged shard that it finds.
const MAX_RECOVERIES: usize = 4;

/// Writes the same blocks each time that it is called.
pub(super) type Encoder = Arc<dyn Fn(&mut ShardWriter) -> Result<Cid> + Send + Sync>;

/// Where a reused block can be had, if the space loses it.
#[derive(Clone)]
pub(super) enum Fallback {
    Source(Encoder),
    /// Copies, for a source that can be read only once.
    Spare(Arc<File>),
}

pub(super) struct Attempt<'a> {
    pub(super) client: &'a Client,
    pub(super) agent: &'a Agent,
    pub(super) options: PublishOptions,
    /// Of blobs that the caller has stored.
    pub(super) given: IndexBuilder,
    pub(super) fallback: Fallback,
}

impl Attempt<'_> {
    pub(super) async fn publish(
        self,
        encode: impl FnOnce(&mut ShardWriter) -> Result<Cid> + Send + 'static,
    ) -> Result<Published> {
        let Self { client, agent, .. } = self;
        let mut sent = Vec::new();
        let proven = self.store_and_prove(encode, &mut sent).await;
        let new_shards = new_among(&sent);
        let proven = client.undo_if_refused(agent, &new_shards, proven).await?;
        let shards = Vec::from_iter(proven.shards.iter().map(Digest::of));
        // An earlier index that stands in for ours needs none of them.
        let listed: HashSet<&Digest> = shards.iter().collect();
        for shard in &new_shards {
            if !listed.contains(shard) {
                _ = client.remove_if_unused(agent, shard).await;
            }
        }
        client.list_upload(agent, proven, &shards, &*self.options.observer).await
    }

    async fn store_and_prove(
        &self,
        encode: impl FnOnce(&mut ShardWriter) -> Result<Cid> + Send + 'static,
        sent: &mut Vec<SentShard>,
    ) -> Result<Published> {
        let Self { client, agent, options, .. } = self;
        let mut wanted = match &self.fallback {
            _ if !options.reuse => Wanted::All,
            Fallback::Source(_) => Wanted::New(None),
            Fallback::Spare(file) => Wanted::New(Some(Arc::clone(file))),
        };
        let (root, Packed { blocks, mut reused }) =
            client.store(agent, options, &mut wanted, sent, encode).await?;
        let has_reused = reused.shards().next().is_some();
        (options.observer)(Event::Proving);

        let mut recoveries = 0;
        loop {
            let mut index = self.given.clone();
            let mut shards = Vec::new();
            for SentShard { whole, slices, .. } in &*sent {
                index.add(whole.digest.clone(), slices.iter().chain([whole]).cloned());
                shards.push(whole.digest.clone());
            }
            if !has_reused {
                return client.prove(agent, root, index, &shards, blocks, Vec::new()).await;
            }
            reused.add_to(&mut index);
            shards.extend(reused.shards().cloned());
            let error = match client.prove_once(agent, root, index.clone(), &shards, blocks).await {
                Ok(published) => return Ok(Published { reused: reused.bytes(), ..published }),
                Err(error) => error,
            };
            let is_loss =
                lost_shard(&error).is_some_and(|lost| reused.shards().any(|s| *s == lost));
            if !is_loss || recoveries == MAX_RECOVERIES {
                return Err(error);
            }
            recoveries += 1;
            _ = client.remove_if_unused(agent, &Digest::sha256(&index.encode(root)?)).await;
            let lost = client.find_again(agent, &mut reused).await?;
            if !lost.is_empty() && !self.send_lost(root, lost, sent).await? {
                return Err(Error::Usage(format!(
                    "{error}; its blocks could not be read a second time, so publish the content again"
                )));
            }
        }
    }

    /// Returns whether the fallback had them all.
    async fn send_lost(
        &self,
        root: Cid,
        lost: Vec<Digest>,
        sent: &mut Vec<SentShard>,
    ) -> Result<bool> {
        let fallback = self.fallback.clone();
        let encode = move |shards: &mut ShardWriter| fallback.replay(shards).map(|()| root);
        let mut wanted = Wanted::Only(HashSet::from_iter(lost));
        self.client.store(self.agent, &self.options, &mut wanted, sent, encode).await?;
        Ok(matches!(wanted, Wanted::Only(rest) if rest.is_empty()))
    }
}

impl Fallback {
    pub(super) fn spare() -> Result<Self> {
        Ok(Self::Spare(Arc::new(tempfile::tempfile()?)))
    }

    fn replay(self, shards: &mut ShardWriter) -> Result<()> {
        match self {
            Self::Source(encode) => _ = encode(shards)?,
            Self::Spare(mut file) => {
                let unreadable = |error| Error::Content(format!("a temporary file: {error}"));
                file.rewind()?;
                let mut car =
                    CarReader::new(BufReader::new(file), MAX_BLOCK_BYTES).map_err(unreadable)?;
                while let Some(block) = car.next_block().map_err(unreadable)? {
                    shards.put(block)?;
                }
            }
        }
        Ok(())
    }
}

/// Those that the space lacked.
pub(super) fn new_among(sent: &[SentShard]) -> Vec<Digest> {
    sent.iter().filter(|shard| shard.is_new).map(|shard| shard.whole.digest.clone()).collect()
}

/// The shard that an index was refused for resting on.
fn lost_shard(error: &Error) -> Option<Digest> {
    let Error::Refused { name, details, .. } = error else { return None };
    match (name.as_str(), field(details, "digest")?) {
        ("ShardNotFound" | "BlobDamaged" | "TakenDown", Ipld::Bytes(digest)) => {
            Digest::new(digest.clone()).ok()
        }
        _ => None,
    }
}
