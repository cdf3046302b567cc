//! Remembers, for each space, the indexes whose search for manifests was cut short.

use waymark_block::{Cid, Digest};
use waymark_store::{Change, IndexRecord};
use waymark_ucan::Did;

use super::Manifests;
use crate::Fault;

/// The newest so many are remembered for a space.
const MAX_GAPS: usize = 100;
/// Spaces that published the very same index.
const MAX_PUBLISHERS: usize = 100;

impl Manifests {
    pub(super) async fn note_gap(&self, index: &IndexRecord) -> Result<(), Fault> {
        tracing::info!(root = %index.content, "the search for its manifests was cut short");
        let _alone = self.noting_gap.lock().await;
        for space in self.catalog.holders(&index.digest, MAX_PUBLISHERS).await? {
            let mut gaps = self.remembered(&space).await?;
            if !gaps.contains(&index.digest) {
                gaps.insert(0, index.digest.clone());
                gaps.truncate(MAX_GAPS);
                let names = Vec::from_iter(gaps.iter().map(Digest::to_string));
                let memo = Change::Memo(memo_name(&space), names.join(" ").into_bytes());
                self.catalog.note(vec![memo]).await?;
            }
        }
        Ok(())
    }

    /// The roots of those that `space` still has.
    pub(super) async fn gaps_of(&self, space: &Did) -> Result<Vec<Cid>, Fault> {
        let mut roots = Vec::new();
        for index in self.remembered(space).await? {
            roots.extend(self.catalog.index(space, &index).await?.map(|index| index.content));
        }
        Ok(roots)
    }

    async fn remembered(&self, space: &Did) -> Result<Vec<Digest>, Fault> {
        let memo = self.catalog.memo(&memo_name(space)).await?.unwrap_or_default();
        Ok(String::from_utf8_lossy(&memo).split(' ').filter_map(|name| name.parse().ok()).collect())
    }
}

fn memo_name(space: &Did) -> String {
    format!("manifest gaps of {space}")
}
