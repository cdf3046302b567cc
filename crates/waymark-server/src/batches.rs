//! Joins an answer's small chunks, since each costs a frame and often a system call.

use std::task::Poll;

use bytes::{Bytes, BytesMut};
use futures_util::{Stream, StreamExt, stream};

/// A chunk of this size is worth a write of its own, and is not copied.
const LARGE_BYTES: usize = 32 << 10;
const BATCH_BYTES: usize = 128 << 10;

/// The same bytes in fewer chunks. It never waits for more while it holds some.
pub(crate) fn batched<E>(
    chunks: impl Stream<Item = Result<Bytes, E>>,
) -> impl Stream<Item = Result<Bytes, E>> {
    let mut chunks = Box::pin(chunks.fuse());
    let mut held_back = None;
    stream::poll_fn(move |context| {
        if held_back.is_some() {
            return Poll::Ready(held_back.take());
        }
        let mut batch = BytesMut::new();
        while batch.len() < BATCH_BYTES {
            match chunks.poll_next_unpin(context) {
                Poll::Ready(Some(Ok(chunk))) if chunk.len() < LARGE_BYTES => {
                    batch.extend_from_slice(&chunk)
                }
                other if batch.is_empty() => return other,
                Poll::Ready(next) => {
                    held_back = next;
                    break;
                }
                Poll::Pending => break,
            }
        }
        Poll::Ready(Some(Ok(batch.freeze())))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn small_chunks_are_joined_and_come_before_a_large_one_or_an_error() {
        let large = Bytes::from(vec![7; LARGE_BYTES]);
        let chunks = [Ok("a".into()), Ok("b".into()), Ok(large.clone()), Ok("c".into()), Err(())];
        let joined: Vec<_> = batched(stream::iter(chunks)).collect().await;
        assert_eq!(joined, [Ok("ab".into()), Ok(large), Ok("c".into()), Err(())]);
    }

    #[tokio::test]
    async fn nothing_waits_for_a_chunk_that_is_slow() {
        let chunks = stream::iter([Ok::<Bytes, ()>("a".into())]).chain(stream::pending());
        assert_eq!(Box::pin(batched(chunks)).next().await, Some(Ok("a".into())));
    }
}
