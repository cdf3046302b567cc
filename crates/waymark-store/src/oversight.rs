//! What the operator asks of a catalog: its rulings, its spaces, and removals from them.

use std::sync::Arc;

use async_trait::async_trait;
use waymark_ipni::Publisher;
use waymark_ucan::Did;

use crate::{IndexRecord, Result, Ruling, Unwanted, Usage};

/// What a catalog knows of one space.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct SpaceRecord {
    /// Its DID.
    pub space: Did,
    /// Whether the operator has allowed it.
    pub is_allowed: bool,
    /// What it takes of its quotas.
    pub usage: Usage,
    /// The bytes for which its rows are charged.
    pub footprint: u64,
    /// When it last stored, published, listed or removed something. Earlier formats did not say.
    pub last_write: Option<i64>,
}

/// A removal that the operator makes, and so has no task or receipt of the space's.
pub struct Eviction {
    pub(crate) space: Did,
    pub(crate) target: Unwanted,
    pub(crate) publisher: Arc<Publisher>,
    pub(crate) now: i64,
}

/// What an [`Eviction`] took from its space.
pub struct Taken {
    pub(crate) bytes: u64,
    pub(crate) indexes: Vec<IndexRecord>,
}

/// The operator's part of a [`Catalog`](crate::Catalog).
#[async_trait]
pub trait Oversight {
    /// The rulings that follow the first `known`, in the order in which they were listed.
    async fn rulings(&self, known: u64) -> Result<Vec<Ruling>>;

    /// Up to `limit` of the spaces that are allowed, have written or were ruled on. Their order is
    /// the catalog's own.
    async fn spaces(&self, after: Option<Did>, limit: usize) -> Result<Vec<SpaceRecord>>;

    /// One space. Of an unknown one, all is zero.
    async fn space(&self, space: &Did) -> Result<SpaceRecord>;

    /// For [`take_down`](crate::take_down) and [`purge`](crate::purge).
    #[doc(hidden)]
    async fn evict(&self, eviction: Eviction) -> Result<Taken>;
}
