//! The chunks that list an advertisement's multihashes.

use cid::Cid;
use serde::{Deserialize, Serialize};
use waymark_block::{Block, Digest};

use crate::Error;

/// One link in an advertisement's list of multihashes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct EntryChunk {
    /// The multihashes.
    pub entries: Vec<Digest>,
    /// The rest of the list.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<Cid>,
}

impl EntryChunk {
    /// How many entries to put in each chunk of a list of `total`.
    ///
    /// The customary 16,384, or more where that keeps the list within the specification's 400
    /// chunks, up to what fits its 4 MB with the longest digests.
    pub fn capacity(total: usize) -> usize {
        total.div_ceil(400).clamp(16_384, 56_000)
    }

    /// Encodes the chunk as DAG-CBOR, which is about half the size of DAG-JSON.
    pub fn encode(&self) -> Result<Block, Error> {
        Ok(Block::dag_cbor(self)?)
    }

    /// Decodes a chunk in either codec.
    pub fn decode(block: &Block) -> Result<Self, Error> {
        crate::decode(block)
    }
}
