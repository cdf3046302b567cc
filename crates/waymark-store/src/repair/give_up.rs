//! Takes from its spaces whatever can no longer be served whole, by the ordinary rules of removal.

use std::sync::Arc;

use waymark_block::{Block, Digest, codec};
use waymark_manifest::entity::Pi;
use waymark_ucan::Did;

use super::{BATCH, Repairer};
use crate::{
    Change, Conflict, IndexRecord, Page, Removal, Result, StoreError, StoredReceipt, Unwanted,
    audit::symptom_of,
    tidy::Stage,
    trace::{Gap, Nowhere, Tracer},
};

impl Repairer<'_> {
    pub(super) async fn give_up_damaged_blobs(&mut self) -> Result<()> {
        let mut after = None;
        while let Some((blob, size)) = self.catalog.next_blob(after).await? {
            if symptom_of(&*self.blobs, &blob, size).await?.is_some() {
                self.findings
                    .damage
                    .push(format!("blob {blob} is missing, or its bytes have changed"));
                for space in self.catalog.holders(&blob, i32::MAX as usize).await? {
                    self.give_up_blob(&space, &blob).await?;
                }
            }
            after = Some(blob);
        }
        for (space, blob) in std::mem::take(&mut self.findings.unsupplied) {
            self.give_up_blob(&space, &blob).await?;
        }
        Ok(())
    }

    async fn give_up_blob(&mut self, space: &Did, blob: &Digest) -> Result<()> {
        self.findings.lost.push(format!("blob {blob}, of space {space}"));
        self.remove_with_entities(space, blob).await
    }

    /// Takes with `blob` the space's indexes that need it, and the entities that need those.
    async fn remove_with_entities(&mut self, space: &Did, blob: &Digest) -> Result<()> {
        loop {
            match self.remove(space, Unwanted::Blob(blob.clone())).await {
                Err(StoreError::Entity(pi, conflict)) if *conflict == Conflict::Pinned => {
                    self.give_up_entity(space, pi).await?;
                }
                outcome => return outcome,
            }
        }
    }

    /// Also records any borrow whose row was lost. Returns whether it gave up any, which may cut others.
    pub(super) async fn give_up_cut_dags(&mut self) -> Result<bool> {
        // Until the upgrade, nothing tells a cut DAG from one that was allowed to be partial.
        if self.catalog.stage().await? < Stage::TracedHere {
            return Ok(false);
        }
        let mut cut = Vec::new();
        for index in self.catalog.waiting(usize::MAX).await? {
            self.trace(&index, &mut cut).await?;
        }
        let mut page = Page::first(BATCH);
        while let batch @ [.., last] = &self.catalog.timeline(page.clone()).await?[..] {
            for index in batch {
                self.trace(index, &mut cut).await?;
            }
            page.cursor = Some(last.sequence);
        }
        let losses = self.findings.lost.len();
        for (space, index) in &cut {
            self.remove_with_entities(space, index).await?;
        }
        Ok(self.findings.lost.len() > losses)
    }

    /// Adds to `cut` each space in which the DAG of `index` lacks a block.
    async fn trace(&self, index: &IndexRecord, cut: &mut Vec<(Did, Digest)>) -> Result<()> {
        let tracer = Tracer { catalog: self.catalog, blobs: &*self.blobs, elsewhere: &Nowhere };
        for hold in self.catalog.holds(&index.digest).await? {
            if hold.tenure.is_some() {
                continue;
            }
            let trace = tracer.trace(index, &hold).await?;
            let index = index.digest.clone();
            if matches!(trace.gap, Some(Gap::Missing(_))) {
                cut.push((hold.space, index));
            } else if !trace.new_lenders.is_empty() {
                let lenders = Some(trace.new_lenders.into_iter().collect());
                self.catalog
                    .note(vec![Change::Borrow { space: hold.space, index, lenders }])
                    .await?;
            }
        }
        Ok(())
    }

    pub(super) async fn give_up_unpublished_entities(&mut self) -> Result<()> {
        let mut after = None;
        while let batch @ [.., last] = &self.catalog.tips(after, 0, BATCH).await?[..] {
            for tip in batch {
                if !self.is_published(&tip.pi).await?
                    && let Some(owner) = self.catalog.standing(&tip.pi).await?.owner
                {
                    self.give_up_entity(&owner, tip.pi.clone()).await?;
                }
            }
            after = Some(last.pi.clone());
        }
        Ok(())
    }

    async fn is_published(&self, pi: &Pi) -> Result<bool> {
        let mut page = Page::first(BATCH);
        while let batch @ [.., last] = &self.catalog.versions(pi, page.clone()).await?[..] {
            for version in batch {
                if self.catalog.locate(&Digest::of(&version.cid), None, 1).await?.is_empty() {
                    return Ok(false);
                }
            }
            page.cursor = Some(last.ver);
        }
        Ok(true)
    }

    async fn give_up_entity(&mut self, owner: &Did, pi: Pi) -> Result<()> {
        self.findings.lost.push(format!("entity {pi}, of space {owner}"));
        self.remove(owner, Unwanted::Entity(pi)).await
    }

    /// As if the space had asked for it. The receipt is nobody's, and the next sweep takes it.
    async fn remove(&mut self, space: &Did, target: Unwanted) -> Result<()> {
        let nonce = getrandom::u64().map_err(StoreError::unavailable)?;
        let root = Block::new(codec::RAW, format!("repair {} {nonce}", self.now));
        let receipt =
            StoredReceipt { task: *root.cid(), root, attached: Vec::new(), expires: Some(0) };
        let (tell, mut told) = tokio::sync::oneshot::channel();
        let removal = Removal {
            replay_key: Digest::of(&receipt.task),
            space: space.clone(),
            target,
            publisher: Arc::clone(&self.publisher),
            receipt: Box::new(|removed| {
                _ = tell.send(removed.indexes.clone());
                Ok(receipt)
            }),
            now: self.now,
        };
        self.catalog.remove(removal).await?;
        for index in told.try_recv().unwrap_or_default() {
            if let Some(record) = self.catalog.indexes_of(&index, 0).await?.pop() {
                self.findings
                    .lost
                    .push(format!("index {index} of {}, of space {space}", record.content));
            }
        }
        Ok(())
    }
}
