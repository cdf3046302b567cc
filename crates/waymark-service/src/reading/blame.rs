//! Tells one block's trouble from the service's. IPFS clients leave a host that blames itself.

use std::{error::Error, iter};

use tokio::task::JoinError;
use waymark_block::Digest;
use waymark_fetch::FetchError;
use waymark_store::StoreError;

use super::Reading;
use crate::{Fault, health::Extent};

/// A common block, such as the empty file, may be in any number of indexes.
const MAX_COPIES: usize = 16;

/// Where the oldest copies of a block lie. With neither, it is not published.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Copies {
    /// One is in a blob that is held here.
    pub here: bool,
    /// One is in a blob that lives at an origin.
    pub elsewhere: bool,
}

impl Reading {
    pub(crate) async fn copies(&self, block: &Digest) -> Result<Copies, Fault> {
        let mut copies = Copies::default();
        for place in self.catalog.locate(block, None, MAX_COPIES).await? {
            if self.is_held(&place.location.blob).await? {
                copies.here = true;
            } else {
                copies.elsewhere = true;
            }
        }
        Ok(copies)
    }

    /// Whether reading `block` failed with `fault` for a cause that leaves other blocks readable.
    pub(crate) async fn is_block_at_fault(&self, block: &Digest, fault: &Fault) -> bool {
        if cause::<StoreError>(fault).is_some() {
            return self.has_damaged_copy(block).await.unwrap_or(false);
        }
        let is_busy = matches!(cause(fault), Some(FetchError::Busy));
        !(is_busy
            || fault.is_past_limit()
            || fault.is_taken_down()
            || cause::<JoinError>(fault).is_some())
    }

    /// Whether a held blob that has `block` is lost, cut short or otherwise damaged.
    async fn has_damaged_copy(&self, block: &Digest) -> Result<bool, Fault> {
        for place in self.catalog.locate(block, None, MAX_COPIES).await? {
            let blob = &place.location.blob;
            if self.health.is_damaged(blob, Extent::Size).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn cause<E: Error + 'static>(fault: &Fault) -> Option<&E> {
    let first: &(dyn Error + 'static) = fault.get_ref();
    iter::successors(Some(first), |&cause| cause.source()).find_map(|cause| cause.downcast_ref())
}
