//! Gives the walks of a removal their turn.

use waymark_block::{Cid, Digest};
use waymark_store::{RootlessPlan, is_in_rootless, plan_rootless_removal};
use waymark_ucan::Did;

use super::Writing;
use crate::{Fault, proof::Means};

impl Writing {
    /// What is to become of the rootless indexes of `space` when `root` is removed, if any lists it.
    pub(crate) async fn plan_rootless_removal(
        &self,
        space: &Did,
        root: Cid,
        is_forced: bool,
    ) -> Result<Option<RootlessPlan>, Fault> {
        let catalog = &*self.catalog;
        if !is_in_rootless(catalog, space, &Digest::of(&root)).await? {
            return Ok(None);
        }
        // It reads as much as a proof's walk does, so it waits among the space's proofs.
        let _turn = self.turns.take(space, Means::first(0)).await;
        let plan =
            plan_rootless_removal(catalog, &*self.blobs, &*self.reading, space, root, is_forced);
        Ok(Some(plan.await?))
    }
}
