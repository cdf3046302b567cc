//! Content as Waymark sees it: archives of blocks, indexes that say where the blocks lie, and
//! the proof that an index tells the truth. No IO: bytes come through [`std::io::Read`] and
//! [`Holdings`].
//!
//! Only [`verify`] makes a [`VerifiedIndex`], and only that can be advertised.
//!
//! ```
//! use waymark_block::{Block, Digest, codec};
//! use waymark_dag::{InMemory, IndexBuilder, Policy, Slice, verify};
//!
//! let block = Block::new(codec::RAW, "world");
//! let mut held = InMemory::default();
//! let shard = held.add("hello world");
//! for (offset, is_true) in [(6, true), (5, false)] {
//!     let mut index = IndexBuilder::default();
//!     index.add(shard.clone(), [Slice { digest: Digest::of(block.cid()), offset, length: 5 }]);
//!     let index = held.add(index.encode(*block.cid())?);
//!     assert_eq!(verify(&index, None, &held, &Policy::default()).is_ok(), is_true);
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod index;
mod limits;
mod links;
mod oversized;
pub mod piece;
pub mod read;
mod slice;
pub mod unixfs;
mod verify;

pub use index::IndexBuilder;
pub use limits::Limits;
pub use links::{can_link, links_of};
pub use oversized::{MAX_BLOCK_BYTES, Oversized};
pub use slice::{Location, Slice};
pub use verify::{
    Holdings, InMemory, IndexError, Layout, Listing, Policy, SharedBlob, VerifiedIndex, list,
    verify,
};
pub use waymark_block::car;
