//! The blocks and messages that an IPNI publisher serves and sends. No IO.
//!
//! An indexer rejects a whole chain for one bad advertisement, and a chain cannot be mended once
//! read. So an [`Advertisement`] that breaks an indexer's limits cannot be built here.
//!
//! ```
//! use waymark_block::Digest;
//! use waymark_ipni::{Advertisement, ContextId, EntryChunk, Publisher};
//!
//! let publisher = Publisher::new([7; 32], &"https://waymark.example".parse()?)?;
//! let chunk = EntryChunk { entries: vec![Digest::sha256(b"a block")], next: None }.encode()?;
//! let block = publisher.advertise(None, ContextId::new(b"first")?, *chunk.cid())?;
//! assert_eq!(Advertisement::verify(&block)?.entries(), *chunk.cid());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod address;
mod advertisement;
mod chunk;
mod envelope;
mod head;
mod publisher;
mod status;

pub use address::to_multiaddr;
pub use advertisement::{Advertisement, ContextId};
pub use chunk::EntryChunk;
pub use head::SignedHead;
pub use libp2p_identity::PeerId;
pub use multiaddr::Multiaddr;
pub use publisher::{GATEWAY_METADATA, Publisher, peer_id};
use serde::de::DeserializeOwned;
use waymark_block::{Block, EncodeError, codec};

/// Something could not be built, or is not what an indexer would accept.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A URL has no multiaddr that others could dial.
    #[error("{url} cannot be advertised: {reason}")]
    Address {
        /// The URL.
        url: String,
        /// What is wrong with it.
        reason: &'static str,
    },
    /// A block or field breaks the schema.
    #[error("{0}")]
    Malformed(String),
    /// A signature is wrong.
    #[error("the signature is not valid")]
    Signature,
    /// A value cannot be encoded.
    #[error(transparent)]
    Encode(#[from] EncodeError),
}

impl Error {
    fn malformed(cause: impl std::fmt::Display) -> Self {
        Self::Malformed(cause.to_string())
    }
}

/// Decodes by the CID's codec, as indexers do.
fn decode<T: DeserializeOwned>(block: &Block) -> Result<T, Error> {
    match block.cid().codec() {
        codec::DAG_JSON => serde_ipld_dagjson::from_slice(block.bytes()).map_err(Error::malformed),
        codec::DAG_CBOR => serde_ipld_dagcbor::from_slice(block.bytes()).map_err(Error::malformed),
        other => {
            Err(Error::Malformed(format!("codec 0x{other:x} is neither DAG-JSON nor DAG-CBOR")))
        }
    }
}
