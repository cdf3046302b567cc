//! Takes blocks from their encoder to the service.
//!
//! Four stages work at once: one thread encodes, the service is asked which blocks it has, another
//! thread packs the rest into temporary files, and those are sent. So memory does not grow with the
//! content's bytes.

use std::{
    collections::{HashMap, HashSet},
    fs::File,
    io,
    pin::pin,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, future::try_join, stream};
use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc},
    task::spawn_blocking,
};
use waymark_block::{Block, Cid, Digest};
use waymark_dag::Slice;

use super::{
    Event, PublishOptions,
    packer::{Fate, Packed, Packer, Shard},
    shards::{Batch, ShardWriter},
};
use crate::{Agent, Client, Error, Result, files};

/// The service takes so long to sync a shard of this size that the next is sent meanwhile.
const MIN_OVERLAPPED_BYTES: u64 = 16 << 20;
/// Content that is smaller than this costs less to send than to ask about.
const MIN_ASKED_BYTES: usize = 2 << 10;

/// Which of an encoder's blocks are sent.
pub(super) enum Wanted {
    All,
    /// Those that the space lacks. With a file, the others are copied to it.
    New(Option<Arc<File>>),
    /// These alone. Each is taken out when it comes.
    Only(HashSet<Digest>),
}

/// A shard that the space holds now.
pub(super) struct SentShard {
    pub(super) whole: Slice,
    pub(super) slices: Vec<Slice>,
    /// Whether the space lacked it.
    pub(super) is_new: bool,
}

impl Client {
    /// Stores the `wanted` blocks of `encode`, and returns its root. Even after a failure, `sent`
    /// has the shards that arrived.
    pub(super) async fn store(
        &self,
        agent: &Agent,
        options: &PublishOptions,
        wanted: &mut Wanted,
        sent: &mut Vec<SentShard>,
        encode: impl FnOnce(&mut ShardWriter) -> Result<Cid> + Send + 'static,
    ) -> Result<(Cid, Packed)> {
        let (encoded, to_sort) = mpsc::channel(1);
        let (sorted, to_pack) = mpsc::channel(1);
        let (closed, to_send) = mpsc::channel(1);
        let encoder = spawn_blocking(move || -> Result<Cid> {
            let mut shards = ShardWriter::new(encoded);
            let encoded = encode(&mut shards);
            // What came before a failure goes on too, so that the next try need not send it.
            let passed_on = shards.finish(encoded.as_ref().ok().copied());
            let root = encoded?;
            passed_on?;
            Ok(root)
        });
        let packer = Packer::new(options.shard_size, closed);
        let spare = if let Wanted::New(spare) = wanted { spare.clone() } else { None };
        let packer = spawn_blocking(move || packer.run(to_pack, spare.as_deref()));

        let sorting = self.sort(agent, options, wanted, to_sort, sorted);
        try_join(sorting, self.send_all(agent, options, to_send, sent)).await?;
        // A stage that fails stops those before it, so the later one's error is the cause.
        let packed = packer.await.map_err(io::Error::from)??;
        Ok((encoder.await.map_err(io::Error::from)??, packed))
    }

    /// Gives each block its fate.
    async fn sort(
        &self,
        agent: &Agent,
        options: &PublishOptions,
        wanted: &mut Wanted,
        mut batches: mpsc::Receiver<Batch<Block>>,
        sorted: mpsc::Sender<Batch<(Block, Fate)>>,
    ) -> Result<()> {
        let mut bytes = 0;
        while let Ok(room) = sorted.reserve().await
            && let Some(Batch { blocks, root }) = batches.recv().await
        {
            bytes += blocks.iter().map(|block| block.bytes().len()).sum::<usize>();
            if root.is_some() && bytes < MIN_ASKED_BYTES && matches!(wanted, Wanted::New(_)) {
                *wanted = Wanted::All;
            }
            let digests = Vec::from_iter(blocks.iter().map(|block| Digest::of(block.cid())));
            let mut places = HashMap::new();
            if let Wanted::New(_) = wanted {
                match self.find_blocks(agent, &digests).await {
                    Ok(found) => places = found,
                    // The service is older, or the agent may not ask. A refusal that is about more
                    // than that comes again with the first shard.
                    Err(error) if error.is_final_refusal() || matches!(error, Error::Usage(_)) => {
                        let reason = match error {
                            Error::Refused { name, .. } => {
                                format!("space/block/find is refused as {name}")
                            }
                            other => other.to_string(),
                        };
                        (options.observer)(Event::CannotReuse(reason));
                        *wanted = Wanted::All;
                    }
                    Err(error) => return Err(error),
                }
            }
            let mut fates = Vec::new();
            for (block, digest) in blocks.into_iter().zip(digests) {
                let length = block.bytes().len() as u64;
                let fate = if let Wanted::Only(rest) = wanted {
                    if rest.remove(&digest) { Fate::Send } else { Fate::Skip }
                } else if let Some(place) = places.get(&digest)
                    && place.slice.length == length
                {
                    (options.observer)(Event::AlreadyHeld(length));
                    Fate::Reuse(place.clone())
                } else {
                    Fate::Send
                };
                fates.push((block, fate));
            }
            room.send(Batch { blocks: fates, root });
        }
        Ok(())
    }

    /// After a failure it waits for a shard that is under way, so that the caller can take it back.
    async fn send_all(
        &self,
        agent: &Agent,
        options: &PublishOptions,
        mut closed: mpsc::Receiver<Shard>,
        sent: &mut Vec<SentShard>,
    ) -> Result<()> {
        // Only one body moves at a time, so that an interruption on a slow link wastes only one.
        let link = Arc::new(Semaphore::new(1));
        let failed = Notify::new();
        let send = |shard| async {
            let turn = Arc::clone(&link).acquire_owned().await.ok()?;
            let outcome = self.send(agent, options, shard, turn).await;
            if outcome.is_err() {
                link.close();
                failed.notify_one();
            }
            Some(outcome)
        };
        let shards = stream::poll_fn(|context| closed.poll_recv(context));
        let mut outcomes = pin!(shards.take_until(failed.notified()).map(send).buffered(2));
        let mut failure = None;
        while let Some(Some(outcome)) = outcomes.next().await {
            match outcome {
                Ok(shard) => sent.push(shard),
                Err(error) => _ = failure.get_or_insert(error),
            }
        }
        failure.map_or(Ok(()), Err)
    }

    async fn send(
        &self,
        agent: &Agent,
        options: &PublishOptions,
        Shard { header, body, whole, slices }: Shard,
        turn: OwnedSemaphorePermit,
    ) -> Result<SentShard> {
        let size = whole.length;
        let header = Bytes::from(header);
        let turn = Arc::new(Mutex::new(Some(turn)));
        // A second attempt reports only what takes it past the first.
        let furthest = Arc::new(AtomicU64::new(0));
        let attempt = || {
            let observer = Arc::clone(&options.observer);
            let furthest = Arc::clone(&furthest);
            let turn = Arc::downgrade(&turn);
            let mut sent = 0;
            let report = move |chunk: &Bytes| {
                sent += chunk.len() as u64;
                observer(Event::Sent(sent.saturating_sub(furthest.fetch_max(sent, Relaxed))));
                if sent == size
                    && size >= MIN_OVERLAPPED_BYTES
                    && let Some(turn) = turn.upgrade()
                {
                    *turn.lock().unwrap_or_else(PoisonError::into_inner) = None;
                }
            };
            let chunks = stream::iter([Ok(header.clone())]).chain(files::chunks_of(&body));
            reqwest::Body::wrap_stream(chunks.inspect_ok(report))
        };
        let is_new = self.add_blob_with_retries(agent, &whole.digest, size, attempt).await?;
        if !is_new {
            (options.observer)(Event::AlreadyHeld(size));
        }
        Ok(SentShard { whole, slices, is_new })
    }
}
