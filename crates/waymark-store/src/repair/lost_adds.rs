//! Names the adds that lost commits had, by what they left behind: an index's blob, or an upload.

use std::{collections::HashSet, sync::Arc};

use waymark_block::Digest;
use waymark_ucan::Did;

use super::{BATCH, Repairer, read_index};
use crate::{Change, Page, Result, error::blocking};

impl Repairer<'_> {
    /// An add can be lost alone, while its space still holds its blobs. One that was never made
    /// looks the same, so this looks only if something is known to be lost.
    pub(super) async fn name_lost_adds(&mut self) -> Result<()> {
        if self.findings.lost.is_empty() {
            return Ok(());
        }
        let mut after = None;
        while let Some((blob, _)) = self.catalog.next_blob(after).await? {
            if let Some(space) = self.catalog.holders(&blob, 1).await?.pop()
                && self.catalog.dependents(&space, &blob).await?.is_empty()
            {
                self.name_if_lost_index(&blob).await?;
            }
            after = Some(blob);
        }
        self.name_unpublished_uploads().await
    }

    /// If `blob` is an index of which the catalog has no record, indexers are told to forget it.
    pub(super) async fn name_if_lost_index(&mut self, blob: &Digest) -> Result<()> {
        if self.catalog.indexes_of(blob, 0).await?.iter().any(|index| index.digest == *blob) {
            return Ok(());
        }
        let blobs = Arc::clone(&self.blobs);
        let index = blob.clone();
        let Some(layout) = blocking(move || read_index(&*blobs, &index)).await? else {
            return Ok(());
        };
        self.findings.lost.push(format!("index {blob} of {}", layout.content));
        let context = blob.as_bytes().to_vec();
        let publisher = Arc::clone(&self.publisher);
        self.catalog.note(vec![Change::Withdraw { context, publisher, now: self.now }]).await
    }

    async fn name_unpublished_uploads(&mut self) -> Result<()> {
        let words = self.findings.lost.iter().flat_map(|loss| loss.split([' ', ',']));
        let named: HashSet<String> = words.map(str::to_owned).collect();
        let mut after = None;
        while let spaces @ [.., last] = &self.catalog.spaces(after, BATCH).await?[..] {
            for record in spaces {
                self.name_unpublished_in(&record.space, &named).await?;
            }
            after = Some(last.space.clone());
        }
        Ok(())
    }

    async fn name_unpublished_in(&mut self, space: &Did, named: &HashSet<String>) -> Result<()> {
        let mut page = Page::first(BATCH);
        while let uploads @ [.., last] = &self.catalog.uploads(space, page.clone()).await?[..] {
            for root in uploads.iter().map(|upload| upload.root) {
                if !named.contains(&root.to_string())
                    && self.catalog.locate(&Digest::of(&root), Some(space), 1).await?.is_empty()
                {
                    let loss =
                        format!("{root}, which space {space} lists, and which is not published");
                    self.findings.lost.push(loss);
                }
            }
            page.cursor = Some(last.root);
        }
        Ok(())
    }
}
