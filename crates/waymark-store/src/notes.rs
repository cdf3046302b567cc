//! Small records that a blob store keeps beside its blobs, so that they outlive any one catalog.

use async_trait::async_trait;
use bytes::Bytes;
use waymark_block::Digest;

use crate::Result;

/// What a note is for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Topic {
    /// How far the catalog has come.
    Witness,
    /// What must stay in force, even if the catalog goes backwards.
    Ledger,
    /// Blobs that no sweep may take.
    Spared,
}

impl Topic {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Witness => "witness",
            Self::Ledger => "ledger",
            Self::Spared => "spared",
        }
    }
}

/// A note is never changed, so nodes need no lock, and a request that lands late does no harm.
#[async_trait]
pub trait Notes {
    /// The names of a topic's notes, in any order.
    async fn note_names(&self, topic: Topic) -> Result<Vec<String>>;

    async fn read_note(&self, topic: Topic, name: &str) -> Result<Option<Bytes>>;

    /// The note is durable when this returns, and never shows in part.
    async fn write_note(&self, topic: Topic, name: &str, bytes: Bytes) -> Result<()>;

    async fn delete_note(&self, topic: Topic, name: &str) -> Result<()>;
}

/// For a note that is named by its hash, so that damage to it shows.
pub(crate) fn name_of(bytes: &[u8]) -> String {
    hex::encode(Digest::sha256(bytes).hash())
}
