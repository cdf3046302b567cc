//! Checks a manifest from a file, a stream or a URL.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
};

use tokio::runtime::Handle;
use url::Url;
use waymark_fetch::{FetchError, Fetcher};
use waymark_manifest::{Options, Report, archives::Files};

use crate::{
    Error, Result,
    files::{blocking, folder_of},
};

struct LocalFiles {
    folder: PathBuf,
    fetcher: Option<(Fetcher, Handle)>,
}

/// Checks the manifest at `path`. URLs in an index are followed only with a `fetcher`.
pub async fn check_manifest(
    path: &Path,
    options: Options,
    fetcher: Option<Fetcher>,
) -> Result<Report> {
    let path = path.to_owned();
    let files = LocalFiles::new(folder_of(&path), fetcher);
    blocking(move || {
        let file = File::open(&path).map_err(|error| Error::file(&path, error))?;
        files.check(&path.to_string_lossy(), file, options)
    })
    .await
}

/// As [`check_manifest`], for what `source` yields. Findings call it `name`, and the paths in an
/// index start at the current folder.
pub async fn check_manifest_from(
    source: impl Read + Send + 'static,
    name: &'static str,
    options: Options,
    fetcher: Option<Fetcher>,
) -> Result<Report> {
    let files = LocalFiles::new(Path::new("."), fetcher);
    blocking(move || files.check(name, source, options)).await
}

/// Checks the manifest at `url`. The entries of an index are relative to it, and name no local file.
pub async fn check_manifest_at(url: &Url, options: Options, fetcher: Fetcher) -> Result<Report> {
    let bytes = download(&fetcher, url, options.max_bytes)
        .await
        .map_err(|cause| Error::Content(format!("{url} cannot be fetched: {cause}")))?;
    let files = LocalFiles::new(Path::new("."), Some(fetcher));
    let url = url.clone();
    blocking(move || files.check(url.as_str(), &bytes[..], options)).await
}

impl LocalFiles {
    fn new(folder: &Path, fetcher: Option<Fetcher>) -> Self {
        let fetcher = fetcher.map(|fetcher| (fetcher, Handle::current()));
        Self { folder: folder.to_owned(), fetcher }
    }

    fn check(&self, name: &str, source: impl Read, options: Options) -> Result<Report> {
        let bytes =
            read_start(source, options.max_bytes).map_err(|error| Error::file(name, error))?;
        Ok(waymark_manifest::check(name, &bytes, self, options))
    }
}

impl Files for LocalFiles {
    fn list(&self, path: &str) -> Option<Vec<String>> {
        let entries = self.folder.join(path).read_dir().ok()?;
        Some(entries.filter_map(|entry| entry.ok()?.file_name().into_string().ok()).collect())
    }

    fn read(&self, path: &str, max_bytes: u64) -> Result<Vec<u8>, String> {
        let path = self.folder.join(path);
        if !fs::metadata(&path).map_err(|error| error.to_string())?.is_file() {
            return Err("it is not a regular file".to_owned());
        }
        let bytes = File::open(path).and_then(|file| read_start(file, max_bytes));
        bytes.map_err(|error| error.to_string())
    }

    fn fetch(&self, url: &Url, max_bytes: u64) -> Option<Result<Vec<u8>, String>> {
        let (fetcher, runtime) = self.fetcher.as_ref()?;
        Some(runtime.block_on(download(fetcher, url, max_bytes)))
    }
}

async fn download(fetcher: &Fetcher, url: &Url, max_bytes: u64) -> Result<Vec<u8>, String> {
    let fetch = async { fetcher.open(url.clone().into(), 0, None).await?.collect(max_bytes).await };
    match fetch.await {
        Ok(bytes) => Ok(bytes.into()),
        Err(error @ FetchError::TooLarge(_)) => {
            Err(format!("{error}, which exceeds the limit max-manifest-size"))
        }
        Err(error) => Err(error.to_string()),
    }
}

/// One byte more than `max_bytes` is enough to refuse it.
fn read_start(source: impl Read, max_bytes: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(max_bytes.saturating_add(1)).read_to_end(&mut bytes)?;
    Ok(bytes)
}
