//! Content as Waymark sees it: archives of blocks, indexes that say where the blocks lie, and
//! the proof that an index tells the truth. No IO: bytes come through [`std::io::Read`] and
//! [`Holdings`].
//!
//! Only [`verify`] makes a [`VerifiedIndex`], and only that can be advertised.

pub mod car;
mod index;
mod links;
pub mod piece;
pub mod read;
pub mod unixfs;
mod verify;

pub use index::{IndexBuilder, Location, Slice};
pub use verify::{Holdings, IndexError, Limits, Policy, SharedBlob, VerifiedIndex, verify};
