//! Pages of versions that are bounded by their bytes, since each may have a note and a label of 64 KiB.

use waymark_service::Fault;
use waymark_store::VersionRecord;

/// A page ends with the version that takes its notes and labels past this.
const MAX_NOTE_BYTES: usize = 2 << 20;
/// Versions read at a time, before their sizes are known.
const BATCH: usize = 64;

pub(super) struct Page {
    pub(super) versions: Vec<VersionRecord>,
    /// The first that is left for the next page.
    pub(super) next: Option<VersionRecord>,
}

impl Page {
    /// Up to `limit` versions. `read` gives up to so many, from after the last that it gave.
    pub(super) async fn gather<F: Future<Output = Result<Vec<VersionRecord>, Fault>>>(
        limit: usize,
        with_notes: bool,
        read: impl Fn(Option<&VersionRecord>, usize) -> F,
    ) -> Result<Self, Fault> {
        let mut versions = Vec::new();
        let mut note_bytes = 0;
        loop {
            let wanted = BATCH.min(limit + 1 - versions.len());
            let batch = read(versions.last(), wanted).await?;
            let is_last = batch.len() < wanted;
            for mut version in batch {
                if versions.len() == limit || note_bytes > MAX_NOTE_BYTES {
                    return Ok(Self { versions, next: Some(version) });
                }
                if !with_notes {
                    version.note = None;
                    version.label = None;
                }
                note_bytes +=
                    version.note.iter().chain(&version.label).map(String::len).sum::<usize>();
                versions.push(version);
            }
            if is_last {
                return Ok(Self { versions, next: None });
            }
        }
    }
}
