//! Examines a blob that is held here.

use std::{os::unix::fs::FileExt, time::Duration};

use tokio::time::sleep;
use waymark_block::{Digest, Hasher};
use waymark_store::{Ailment, Symptom};

use super::{Health, Part};
use crate::{Fault, tasks};

const READ_BYTES: u64 = 2 << 20;

/// How much of a blob is examined. Its size always is.
pub(crate) enum Extent {
    Size,
    Block(Part),
    Whole,
    /// The whole, at so many bytes a second.
    Slowly(u64),
}

impl Health {
    /// What is wrong with `blob`. It fails if the fault may be the whole store's.
    pub(super) async fn examine_held(
        &self,
        blob: &Digest,
        extent: &Extent,
    ) -> Result<Option<Ailment>, Fault> {
        let Some(size) = self.catalog.blob_size(blob).await? else { return Ok(None) };
        let whole = (blob.clone(), 0, size);
        let symptom = match (self.blobs.size(blob).await?, extent) {
            (None, _) => Some(Symptom::Lost),
            (Some(stored), _) if stored != size => Some(Symptom::Resized(stored)),
            (_, Extent::Size) => None,
            (_, Extent::Block(part)) => self.hash(blob, part, None).await?,
            (_, Extent::Whole) => self.hash(blob, &whole, None).await?,
            (_, Extent::Slowly(rate)) => self.hash(blob, &whole, Some(*rate)).await?,
        };
        let Some(symptom) = symptom else { return Ok(None) };
        self.require_blob_store().await?;
        let mut ailment = Ailment::new(blob.clone(), symptom, self.clock.now());
        if let Extent::Block(part) = extent {
            ailment.wrong_block = Some(part.clone());
        }
        Ok(Some(ailment))
    }

    /// A disk that is not mounted, or a bucket that is gone, would seem to have lost every blob.
    pub(crate) async fn require_blob_store(&self) -> Result<(), Fault> {
        if self.blobs.catalog_id().await?.as_deref() != Some(self.catalog.id()) {
            return Err(Fault::new("the blob store is gone, or is another catalog's"));
        }
        Ok(())
    }

    async fn hash(
        &self,
        blob: &Digest,
        (block, start, length): &Part,
        rate: Option<u64>,
    ) -> Result<Option<Symptom>, Fault> {
        let reader = self.blobs.open(blob).await?;
        let mut hasher = Hasher::new(block).map_err(Fault::new)?;
        let end = start + length;
        // A low rate is kept with small reads, and not with long pauses.
        let step = rate.unwrap_or(READ_BYTES).clamp(1, READ_BYTES);
        for offset in (*start..end).step_by(step as usize) {
            let length = step.min(end - offset);
            let chunk = match reader.read(offset, length).await {
                Ok(chunk) => chunk,
                Err(error) => {
                    let symptom = self.bad_sector(blob, offset, length).await?;
                    return Ok(Some(symptom.ok_or(error)?));
                }
            };
            let update = move || {
                hasher.update(&chunk);
                hasher
            };
            hasher = tasks::blocking(update).await?;
            if let Some(rate) = rate {
                sleep(Duration::from_secs_f64(length as f64 / rate.max(1) as f64)).await;
            }
        }
        Ok((!hasher.matches()).then_some(Symptom::Changed))
    }

    /// A file that opens and then fails to be read is at fault. A bucket's errors say nothing of a blob.
    async fn bad_sector(
        &self,
        blob: &Digest,
        offset: u64,
        length: u64,
    ) -> Result<Option<Symptom>, Fault> {
        let Some(file) = self.blobs.open_file(blob)? else { return Ok(None) };
        let read = move || file.read_exact_at(&mut vec![0; length as usize], offset);
        Ok(tasks::blocking(read).await?.err().map(|error| Symptom::Unreadable(error.to_string())))
    }
}
