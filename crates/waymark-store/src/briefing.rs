//! What the service asks of a catalog before it runs a task. Across a network it is one round trip.

use waymark_block::Digest;
use waymark_ucan::{Did, TokenId};

use crate::{Holding, IndexRecord, StoredReceipt};

/// The question that [`Catalog::brief`](crate::Catalog::brief) answers.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Inquiry {
    /// What the task is invoked on.
    pub space: Did,
    /// What a replay of the task would have in common with it.
    pub replay_key: Digest,
    /// The delegations that it rests on.
    pub tokens: Vec<TokenId>,
    /// The index that it adds, if it adds one.
    pub index: Option<Digest>,
}

impl Inquiry {
    /// For a task that adds no index.
    pub fn new(space: Did, replay_key: Digest, tokens: Vec<TokenId>) -> Self {
        Self { space, replay_key, tokens, index: None }
    }
}

/// The answer to an [`Inquiry`].
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Briefing {
    /// Who has revoked which of its tokens.
    pub revocations: Vec<(TokenId, Did)>,
    /// The receipt of the write that had its replay key.
    pub replay: Option<StoredReceipt>,
    /// Whether the operator has allowed its space.
    pub is_allowed: bool,
    /// Its index, if the space has published it.
    pub index: Option<IndexRecord>,
    /// Its index's CAR, if the space holds it.
    pub index_blob: Option<Holding>,
}
