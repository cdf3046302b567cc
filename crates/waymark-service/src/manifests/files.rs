//! What a published web-archive index can reach: its own folder, and URLs through the guarded fetcher.

use std::cell::Cell;

use tokio::runtime::Handle;
use url::Url;
use waymark_block::Link;
use waymark_dag::read;
use waymark_manifest::archives::Files;

use crate::Service;

const MAX_LISTED: usize = 10_000;

/// For use on a blocking thread.
pub(super) struct PublishedFiles {
    service: Service,
    folder: Option<Link>,
    runtime: Handle,
    bytes_read: Cell<u64>,
    may_change: Cell<bool>,
}

impl PublishedFiles {
    pub(super) fn new(service: &Service, folder: Option<Link>) -> Self {
        Self {
            service: service.clone(),
            folder,
            runtime: Handle::current(),
            bytes_read: Cell::new(0),
            may_change: Cell::new(false),
        }
    }

    pub(super) fn bytes_read(&self) -> u64 {
        self.bytes_read.get()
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

    fn count(&self, bytes: Vec<u8>) -> Vec<u8> {
        self.bytes_read.update(|read| read + bytes.len() as u64);
        bytes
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
            Ok(self.count(start.ok_or("it is not a file")?.0))
        })
    }

    fn fetch(&self, url: &Url, max_bytes: u64) -> Option<Result<Vec<u8>, String>> {
        self.may_change.set(true);
        let fetched = self.runtime.block_on(async {
            self.service.0.fetcher.open(url.clone().into(), 0, None).await?.collect(max_bytes).await
        });
        Some(fetched.map(|bytes| self.count(bytes.into())).map_err(|error| error.to_string()))
    }
}
