//! What a published web-archive index can reach: its own folder, and URLs through the guarded fetcher.

use std::{cell::Cell, time::Duration};

use tokio::{
    runtime::Handle,
    time::{Instant, timeout_at},
};
use url::Url;
use waymark_block::Link;
use waymark_dag::read;
use waymark_fetch::FetchError;
use waymark_manifest::archives::Files;

use crate::Service;

const MAX_LISTED: usize = 10_000;
/// For all of an index's URLs, since others wait for its slot.
const FETCH_TIME: Duration = Duration::from_secs(30);

/// For use on a blocking thread.
pub(super) struct PublishedFiles {
    service: Service,
    folder: Option<Link>,
    runtime: Handle,
    deadline: Instant,
    may_change: Cell<bool>,
}

impl PublishedFiles {
    pub(super) fn new(service: &Service, folder: Option<Link>) -> Self {
        Self {
            service: service.clone(),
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

    async fn resolve(&self, path: &str) -> Result<Link, String> {
        let folder = self
            .folder
            .clone()
            .filter(|_| !path.starts_with('/') && path.split('/').next() != Some(".."));
        let segments: Vec<String> =
            path.split('/').filter(|part| !part.is_empty()).map(str::to_owned).collect();
        let resolved = read::resolve(
            &self.service,
            folder.ok_or("a published index reads only the folder that it was published in")?,
            &segments,
        )
        .await;
        Ok(resolved.map_err(|error| self.describe(error))?.target)
    }

    fn describe(&self, error: read::ReadError<crate::Fault>) -> String {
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
            let folder = self
                .service
                .as_folder(&self.resolve(path).await.ok()?)
                .await
                .map_err(|error| self.describe(error))
                .ok()??;
            let (entries, _) = read::list(&self.service, &folder, MAX_LISTED)
                .await
                .map_err(|error| self.describe(error))
                .ok()?;
            Some(entries.into_iter().map(|entry| entry.name).collect())
        })
    }

    fn read(&self, path: &str, max_bytes: u64) -> Result<Vec<u8>, String> {
        self.runtime.block_on(async {
            let start = self
                .service
                .read_start(&self.resolve(path).await?, max_bytes.saturating_add(1))
                .await
                .map_err(|error| self.describe(error))?;
            Ok(start.ok_or("it is not a file")?.0)
        })
    }

    fn fetch(&self, url: &Url, max_bytes: u64) -> Option<Result<Vec<u8>, String>> {
        self.may_change.set(true);
        let fetch = async {
            self.service
                .0
                .remote
                .fetcher()
                .open(url.clone().into(), 0, None)
                .await?
                .collect(max_bytes)
                .await
        };
        let fetched = self.runtime.block_on(async {
            timeout_at(self.deadline, fetch).await.unwrap_or(Err(FetchError::Timeout))
        });
        Some(fetched.map(Vec::from).map_err(|error| error.to_string()))
    }
}
