//! The blocks of one answer, each checked against its hash.

use std::{
    cell::RefCell,
    collections::VecDeque,
    io::{self, Read},
};

use bytes::{Buf, Bytes};
use reqwest::Response;
use tokio::{runtime::Handle, sync::mpsc};
use waymark_block::{Block, BlockError, Link};
use waymark_dag::car::{CarError, CarReader};

use crate::{
    Error, Result,
    reads::{MAX_BLOCK_BYTES, mismatch},
};

/// A batch is the blocks that one read of the network completed.
const BATCHES_AHEAD: usize = 8;
/// A service may send blocks that are not wanted, such as those under a DAG-CBOR file. Past so
/// many bytes of them it is cheaper to ask again.
const MAX_PASSED_BYTES: usize = 4 << 20;

type Batch = Vec<Result<Block>>;

#[derive(Default)]
pub(crate) struct Blocks {
    ready: VecDeque<Result<Block>>,
    more: Option<mpsc::Receiver<Batch>>,
}

impl Blocks {
    pub(super) fn one(block: Block) -> Self {
        Self { ready: [Ok(block)].into(), more: None }
    }

    pub(super) fn of_car(car: &[u8]) -> Self {
        let mut ready = VecDeque::new();
        read_car(car, |block| ready.push_back(block));
        Self { ready, more: None }
    }

    /// Reads and hashes on another thread, so that the caller writes meanwhile.
    pub(crate) fn streamed(response: Response) -> Self {
        let (sender, more) = mpsc::channel(BATCHES_AHEAD);
        let runtime = Handle::current();
        tokio::task::spawn_blocking(move || {
            let batch = RefCell::new(Batch::new());
            let body =
                Body { response, chunk: Bytes::new(), batch: &batch, sender: &sender, runtime };
            read_car(body, |block| batch.borrow_mut().push(block));
            _ = sender.blocking_send(batch.take());
        });
        Self { ready: VecDeque::new(), more: Some(more) }
    }

    /// Moves on to `link`, so that it is what [`Blocks::take`] gives. `false` means that the answer
    /// does not have it, and is used up.
    pub(super) async fn seek(&mut self, link: &Link) -> Result<bool> {
        let mut passed = 0;
        while passed <= MAX_PASSED_BYTES {
            match self.ready.pop_front() {
                Some(Ok(block)) if Link::from(block.cid()) == *link => {
                    self.ready.push_front(Ok(block));
                    return Ok(true);
                }
                // Each counts for something, or empty blocks could go on for ever.
                Some(Ok(block)) => passed += block.bytes().len() + 64,
                Some(Err(error)) => {
                    *self = Self::default();
                    return Err(error);
                }
                None => {
                    let Some(more) = &mut self.more else { break };
                    let Some(batch) = more.recv().await else { break };
                    self.ready = batch.into();
                }
            }
        }
        *self = Self::default();
        Ok(false)
    }

    /// The next block, whichever it is. An error is the last.
    pub(crate) async fn next(&mut self) -> Option<Result<Block>> {
        while self.ready.is_empty() {
            self.ready = self.more.as_mut()?.recv().await?.into();
        }
        self.ready.pop_front()
    }

    pub(super) fn take(&mut self) -> Option<Bytes> {
        Some(self.ready.pop_front()?.ok()?.bytes().clone())
    }
}

/// An error is the last thing that `take` gets.
fn read_car(source: impl Read, mut take: impl FnMut(Result<Block>)) {
    let read_all = || {
        let mut car = CarReader::new(source, MAX_BLOCK_BYTES as u64)?.refusing_padding();
        while let Some(block) = car.next_block()? {
            take(Ok(block));
        }
        Ok(())
    };
    let error = match read_all() {
        Ok(()) => return,
        Err(CarError::Block(BlockError::Mismatch(cid))) => mismatch(&Link::from(&cid)),
        Err(CarError::Io(error)) => error.downcast().map_or_else(Error::Io, Error::Connection),
        // Behind a proxy, an answer that was cut can end as if it were whole.
        Err(error @ CarError::Section(_)) => Error::Unavailable(error.to_string()),
        Err(error) => Error::protocol(error),
    };
    take(Err(error));
}

/// A response for a reader that blocks. It hands over the blocks so far before it waits for more.
struct Body<'a> {
    response: Response,
    chunk: Bytes,
    batch: &'a RefCell<Batch>,
    sender: &'a mpsc::Sender<Batch>,
    runtime: Handle,
}

impl Read for Body<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let batch = self.batch.take();
            let next = async {
                if !batch.is_empty() {
                    _ = self.sender.send(batch).await;
                }
                tokio::select! {
                    biased;
                    () = self.sender.closed() => Ok(None),
                    chunk = self.response.chunk() => chunk,
                }
            };
            match self.runtime.block_on(next).map_err(io::Error::other)? {
                Some(chunk) => self.chunk = chunk,
                None => return Ok(0),
            }
        }
        let length = buffer.len().min(self.chunk.len());
        self.chunk.copy_to_slice(&mut buffer[..length]);
        Ok(length)
    }
}
