//! What a published web-archive index can reach: its own folder, and URLs through the guarded fetcher.

use std::{cell::Cell, sync::Arc, time::Duration};

use tokio::{
    runtime::Handle,
    time::{Instant, timeout_at},
};
use url::Url;
use waymark_block::Link;
use waymark_dag::read;
use waymark_fetch::{FetchError, Fetcher};
use waymark_manifest::archives::Files;

use super::{
    allowance::{Allowance, Charged},
    find::{as_folder, read_start},
};
use crate::{Fault, reading::Reading};

const MAX_LISTED: usize = 10_000;
/// For all of an index's URLs, since others wait for its slot.
const FETCH_TIME: Duration = Duration::from_secs(30);

/// For use on a blocking thread.
pub(super) struct PublishedFiles {
    reading: Arc<Reading>,
    allowance: Allowance,
    fetcher: Fetcher,
    folder: Option<Link>,
    runtime: Handle,
    deadline: Instant,
    may_change: Cell<bool>,
}

impl PublishedFiles {
    pub(super) fn new(
        reading: &Arc<Reading>,
        allowance: Allowance,
        fetcher: &Fetcher,
        folder: Option<Link>,
    ) -> Self {
        Self {
            reading: Arc::clone(reading),
            allowance,
            fetcher: fetcher.clone(),
            folder,
            runtime: Handle::current(),
            deadline: Instant::now() + FETCH_TIME,
            may_change: Cell::new(false),
        }
    }

    /// Whether reading again could give something else.
    pub(super) fn may_change(&self) -> bool {
        self.may_change.get()
    }

    fn source(&self) -> Charged<'_, Reading> {
        self.allowance.on(&*self.reading)
    }

    async fn resolve(&self, path: &str) -> Result<Link, String> {
        let leads_out = path.starts_with('/') || path.split('/').next() == Some("..");
        let folder = match &self.folder {
            Some(folder) if !leads_out => folder.clone(),
            _ => {
                return Err(
                    "a published index reads only the folder that it was published in".into()
                );
            }
        };
        let segments: Vec<String> =
            path.split('/').filter(|part| !part.is_empty()).map(str::to_owned).collect();
        let resolved = read::resolve(&self.source(), folder, &segments).await;
        Ok(resolved.map_err(|error| self.describe(error))?.target)
    }

    fn describe(&self, error: read::ReadError<Fault>) -> String {
        if self.allowance.is_spent() {
            return error.to_string();
        }
        self.may_change.set(true);
        if let read::ReadError::Source(_) = error {
            "the service cannot read it now".to_owned()
        } else {
            error.to_string()
        }
    }
}

impl Files for PublishedFiles {
    fn list(&self, path: &str) -> Option<Vec<String>> {
        self.runtime.block_on(async {
            let folder = as_folder(&self.source(), &self.resolve(path).await.ok()?)
                .await
                .map_err(|error| self.describe(error))
                .ok()??;
            let (entries, _) = read::list(&self.source(), &folder, MAX_LISTED)
                .await
                .map_err(|error| self.describe(error))
                .ok()?;
            Some(entries.into_iter().map(|entry| entry.name).collect())
        })
    }

    fn read(&self, path: &str, max_bytes: u64) -> Result<Vec<u8>, String> {
        self.runtime.block_on(async {
            let start =
                read_start(&self.source(), &self.resolve(path).await?, max_bytes.saturating_add(1))
                    .await
                    .map_err(|error| self.describe(error))?;
            Ok(start.ok_or("it is not a file")?.0)
        })
    }

    fn fetch(&self, url: &Url, max_bytes: u64) -> Option<Result<Vec<u8>, String>> {
        self.may_change.set(true);
        let fetch = async {
            self.fetcher.open(url.clone().into(), 0, None).await?.collect(max_bytes).await
        };
        let fetched = self.runtime.block_on(async {
            timeout_at(self.deadline, fetch).await.unwrap_or(Err(FetchError::Timeout))
        });
        Some(fetched.map(Vec::from).map_err(|error| error.to_string()))
    }
}
