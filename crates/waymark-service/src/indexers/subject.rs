//! The advertisements that are followed at indexers, and the digests by which they are looked up.

use waymark_block::{Cid, Digest};
use waymark_ipni::EntryChunk;
use waymark_store::{IndexRecord, Page, StoreError, Withdrawal};

use super::Indexers;

/// Bounds the reads that go into choosing a digest.
const MAX_ENTRIES_TRIED: usize = 8;

/// One advertisement whose effect can be looked up.
#[derive(Debug, Clone)]
pub(super) enum Subject {
    /// One that is in force. Any live index of a pack stands for the pack.
    Index(Box<IndexRecord>),
    Removal(Withdrawal),
}

impl Subject {
    pub(super) fn place(&self) -> u64 {
        match self {
            Self::Index(index) => index.sequence,
            Self::Removal(removal) => removal.sequence,
        }
    }

    pub(super) fn time(&self) -> i64 {
        match self {
            Self::Index(index) => index.advertised,
            Self::Removal(removal) => removal.time,
        }
    }

    pub(super) fn context(&self) -> Vec<u8> {
        match self {
            Self::Index(index) => index.context(),
            Self::Removal(removal) => removal.context.clone(),
        }
    }

    /// The last block that an indexer fetches for it.
    pub(super) fn final_block(&self) -> Cid {
        match self {
            Self::Index(index) => index.final_chunk(),
            Self::Removal(removal) => removal.advertisement,
        }
    }

    /// Whether a claim's advertisement links the same chunks.
    pub(super) fn has_twin(&self) -> bool {
        matches!(self, Self::Index(index) if index.claim.is_some() && !index.is_packed())
    }
}

impl Indexers {
    /// The first `limit` subjects after `place`, in the chain's order.
    pub(super) async fn subjects_after(
        &self,
        place: u64,
        limit: usize,
    ) -> Result<Vec<Subject>, StoreError> {
        // The two lists are read at different times, and agree only up to the head before both.
        let Some(head) = self.catalog.head().await? else { return Ok(Vec::new()) };
        // An indexer may never read the rest of an old chain. The new one repeats all that matters.
        let page = Page { cursor: Some(place.max(head.start)), ..Page::first(limit) };
        let indexes = self.catalog.advertised(page.clone()).await?;
        let removals = self.catalog.withdrawals(page).await?;
        let mut subjects = Vec::from_iter(indexes.into_iter().map(Box::new).map(Subject::Index));
        subjects.extend(removals.into_iter().map(Subject::Removal));
        subjects.retain(|subject| subject.place() <= head.length);
        subjects.sort_by_key(Subject::place);
        subjects.truncate(limit);
        Ok(subjects)
    }

    pub(super) async fn subject_after(&self, place: u64) -> Result<Option<Subject>, StoreError> {
        Ok(self.subjects_after(place, 1).await?.pop())
    }

    /// `None` if a later advertisement has taken its place.
    pub(super) async fn subject_at(&self, place: u64) -> Result<Option<Subject>, StoreError> {
        match self.subject_after(place.saturating_sub(1)).await? {
            Some(subject) if subject.place() == place && !self.is_overtaken(&subject).await? => {
                Ok(Some(subject))
            }
            _ => Ok(None),
        }
    }

    /// Whether it is the removal of an index that has since been added, or removed, again.
    pub(super) async fn is_overtaken(&self, subject: &Subject) -> Result<bool, StoreError> {
        let Subject::Removal(removal) = subject else { return Ok(false) };
        let Some(index) = self.index_withdrawn_by(removal).await? else { return Ok(false) };
        if !index.is_withdrawn() {
            return Ok(true);
        }
        Ok(self.catalog.withdrawal_of(&index).await? != Some(removal.advertisement))
    }

    /// The index whose own context `removal` names. That of a pack or a claim names none.
    pub(super) async fn index_withdrawn_by(
        &self,
        removal: &Withdrawal,
    ) -> Result<Option<IndexRecord>, StoreError> {
        match Digest::new(removal.context.clone()) {
            Ok(digest) => self.index(&digest).await,
            Err(_) => Ok(None),
        }
    }

    pub(super) async fn index(&self, digest: &Digest) -> Result<Option<IndexRecord>, StoreError> {
        Ok(self.catalog.indexes_of(digest, 0).await?.pop())
    }

    /// Up to `limit` digests to look `subject` up by, the best first.
    ///
    /// A root comes last, or not at all. A cache keeps our miss, and roots are what clients ask for.
    pub(super) async fn probes(
        &self,
        subject: &Subject,
        limit: usize,
    ) -> Result<Vec<Digest>, StoreError> {
        let mut probes = match subject {
            Subject::Index(index) => self.probes_of_index(index, limit).await?,
            Subject::Removal(removal) => {
                let mut samples = removal.samples.clone();
                if let Some(index) = self.index_withdrawn_by(removal).await? {
                    let root = Digest::of(&index.content);
                    samples.sort_by_key(|sample| *sample == root);
                }
                samples
            }
        };
        probes.truncate(limit);
        Ok(probes)
    }

    /// Those that no earlier index had come first, since a cache has no old answer for them. So do
    /// those of the final chunk, since an indexer that has it has had all the others.
    async fn probes_of_index(
        &self,
        index: &IndexRecord,
        wanted: usize,
    ) -> Result<Vec<Digest>, StoreError> {
        let mut candidates = Vec::new();
        if let Some(block) = self.catalog.chain_block(index.final_chunk()).await?
            && let Ok(chunk) = EntryChunk::decode(&block)
        {
            candidates.extend(chunk.entries.into_iter().rev().take(MAX_ENTRIES_TRIED));
        }
        for sample in &index.samples {
            if !candidates.contains(sample) {
                candidates.push(sample.clone());
            }
        }
        let root = Digest::of(&index.content);
        let is_root_listed = candidates.contains(&root);
        candidates.retain(|candidate| *candidate != root);
        candidates.push(root.clone());

        let mut new = Vec::new();
        let mut old = Vec::new();
        for candidate in candidates {
            if new.len() == wanted {
                break;
            }
            let oldest = self.catalog.locate(&candidate, None, 1).await?.pop();
            if oldest.is_some_and(|place| place.index.sequence == index.sequence) {
                new.push(candidate);
            } else if candidate != root || is_root_listed {
                old.push(candidate);
            }
        }
        new.extend(old);
        Ok(new)
    }
}
