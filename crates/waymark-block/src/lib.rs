//! What every other crate needs to handle content-addressed bytes: multihashes, blocks that are
//! known to match their CID, the CARs that carry them, and a CBOR scan that is safe on hostile
//! input. No IO.
//!
//! ```
//! use waymark_block::{Block, codec};
//!
//! let block = Block::new(codec::RAW, &b"hello"[..]);
//! assert!(Block::checked(*block.cid(), &b"hello"[..]).is_ok());
//! assert!(Block::checked(*block.cid(), &b"jello"[..]).is_err());
//! ```

mod block;
pub mod car;
pub mod cbor;
mod digest;
mod hasher;
mod link;

pub use block::{Block, BlockError, EncodeError};
pub use cid::Cid;
pub use digest::{Digest, DigestError};
pub use hasher::{Hasher, UnsupportedHash};
pub use link::{Link, LinkError};

/// Multicodec numbers of the block formats that Waymark reads or writes.
pub mod codec {
    /// Bytes without links.
    pub const RAW: u64 = 0x55;
    /// Protobuf nodes, as in UnixFS.
    pub const DAG_PB: u64 = 0x70;
    /// CBOR with links.
    pub const DAG_CBOR: u64 = 0x71;
    /// JSON with links.
    pub const DAG_JSON: u64 = 0x0129;
    /// A whole content archive.
    pub const CAR: u64 = 0x0202;
}

/// Appends `value` as an unsigned varint.
pub fn put_varint(out: &mut Vec<u8>, value: u64) {
    let mut buffer = unsigned_varint::encode::u64_buffer();
    out.extend_from_slice(unsigned_varint::encode::u64(value, &mut buffer));
}

/// Splits a minimal unsigned varint off the front of `bytes`.
#[inline]
pub fn take_varint(bytes: &[u8]) -> Option<(u64, &[u8])> {
    if let [small @ ..0x80, rest @ ..] = bytes {
        return Some((u64::from(*small), rest));
    }
    let (value, rest) = unsigned_varint::decode::u64(bytes).ok()?;
    // The decoder drops bits past the 64th, which would give one number several spellings.
    let overflowed = bytes.len() - rest.len() == 10 && bytes[9] > 1;
    (!overflowed).then_some((value, rest))
}
