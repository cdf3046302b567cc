//! Content as Waymark sees it: archives of blocks, indexes that say where the blocks lie, and
//! the proof that an index tells the truth. No IO: bytes come through [`std::io::Read`] and
//! [`Holdings`].
//!
//! Only [`verify`] makes a [`VerifiedIndex`], and only that can be advertised.
//!
//! ```
//! use waymark_dag::{car, unixfs};
//!
//! let mut blocks = Vec::new();
//! let file = unixfs::write_file(&b"hello world"[..], &mut blocks)?;
//! assert_eq!(file.cid.to_string(), "bafkreifzjut3te2nhyekklss27nh3k72ysco7y32koao5eei66wof36n5e");
//!
//! let archive = car::encode(&[file.cid], &blocks)?;
//! let mut reader = car::CarReader::new(&archive[..], 1 << 20)?;
//! assert_eq!(reader.next_block()?.as_ref(), blocks.first());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod car;
mod index;
mod links;
pub mod piece;
pub mod read;
pub mod unixfs;
mod verify;

pub use index::{IndexBuilder, Location, Slice};
pub use verify::{
    Holdings, IndexError, Limits, Listing, Policy, SharedBlob, VerifiedIndex, list, verify,
};
