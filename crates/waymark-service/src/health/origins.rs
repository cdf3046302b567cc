//! Examines a shard that lives elsewhere.

use waymark_block::{Digest, Hasher};
use waymark_fetch::FetchError;
use waymark_store::{Ailment, Source, Symptom};

use super::{Health, Part, network::is_silence};
use crate::{
    Fault,
    remote::{Locator, MAX_REMOTE_COPIES, SourceError, logged},
};

const TOO_MANY_REQUESTS: u16 = 429;

/// What the sources of a shard did.
pub(super) enum Finding {
    /// One of them gives it.
    Gives,
    Fails(Ailment),
    /// The trouble may be ours, or may be that we ask too much.
    Unknown,
    /// No space has it at an origin.
    NoOrigin,
}

impl Health {
    /// Asks the sources that a reader would ask. With a `block`, that must also hash as it should.
    pub(super) async fn examine_origins(
        &self,
        blob: &Digest,
        block: Option<Part>,
    ) -> Result<Finding, Fault> {
        let mut failures: Vec<(Source, SourceError)> = Vec::new();
        for shard in self.catalog.remote_blobs(blob, MAX_REMOTE_COPIES).await? {
            let (sources, _) = Locator::new(&self.remote, &shard.space).sources(blob).await?;
            for source in sources {
                if failures.iter().any(|(failed, _)| *failed == source) {
                    continue;
                }
                match self.probe(&source, shard.size, block.as_ref()).await {
                    Ok(()) => {
                        self.network.note_answer(source);
                        return Ok(Finding::Gives);
                    }
                    Err(error) => failures.push((source, error)),
                }
            }
        }
        let Some((source, error)) = failures.first() else { return Ok(Finding::NoOrigin) };
        for (source, error) in &failures {
            let is_unclear = match error {
                SourceError::Fetch(FetchError::Status(TOO_MANY_REQUESTS, _)) => true,
                SourceError::Fetch(error) if is_silence(error) => {
                    self.network.may_hide(source).await
                }
                _ => error.is_ours(),
            };
            if is_unclear {
                return Ok(Finding::Unknown);
            }
        }
        let symptom = Symptom::OriginDead(format!("{}: {error}", logged(source)));
        let mut ailment = Ailment::new(blob.clone(), symptom, self.clock.now());
        // It is kept whatever the failure, or an origin would be let off for having been down.
        ailment.wrong_block = block;
        Ok(Finding::Fails(ailment))
    }

    /// A byte shows that the origin answers, and its answer's headers that the shard is not cut short.
    async fn probe(
        &self,
        source: &Source,
        size: u64,
        block: Option<&Part>,
    ) -> Result<(), SourceError> {
        let (offset, length) = match block {
            Some((_, offset, length)) => (*offset, *length),
            None => (0, size.min(1)),
        };
        let mut download = self.remote.download(source, offset, length).await?;
        if download.total_size().is_some_and(|total| total < source.offset.saturating_add(size)) {
            return Err(FetchError::Truncated.into());
        }
        let Some((block, ..)) = block else { return Ok(()) };
        let mut hasher = Hasher::new(block).map_err(|_| SourceError::Mismatch)?;
        while let Some(chunk) = download.next().await? {
            hasher.update(&chunk);
        }
        if hasher.matches() { Ok(()) } else { Err(SourceError::Mismatch) }
    }
}
