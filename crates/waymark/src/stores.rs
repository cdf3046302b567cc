//! Where the key, the catalog and the blobs are, and opening them.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Context, Result};
use clap::{Args, ValueHint};
use url::Url;
use waymark_store::{BlobStore, BucketBlobs, Catalog, DiskBlobs, EmbeddedCatalog, PostgresCatalog};

#[derive(Args)]
pub(crate) struct DataDir {
    /// The folder of the service's key, catalog and blobs [default: waymark in the user's data folder]
    #[arg(long, env = "WAYMARK_DATA_DIR", value_name = "DIR", value_hint = ValueHint::DirPath)]
    data_dir: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Stores {
    #[command(flatten)]
    pub(crate) data_dir: DataDir,

    /// The catalog, as fjall:PATH or postgres://… [default: catalog in the data folder]
    #[arg(long, env = "WAYMARK_STORE", hide_env_values = true, hide_default_value = true, value_name = "URL", value_hint = ValueHint::Url, value_parser = catalog_place)]
    store: Option<Place<String>>,

    /// The blob store, as file:PATH or s3://BUCKET[/PREFIX] [default: blobs in the data folder]
    #[arg(long, env = "WAYMARK_BLOBS", value_name = "URL", value_hint = ValueHint::Url, value_parser = blob_place)]
    blobs: Option<Place<Url>>,
}

#[derive(Clone)]
enum Place<T> {
    Folder(PathBuf),
    Server(T),
}

impl DataDir {
    pub(crate) fn path(&self) -> Result<PathBuf> {
        let default = || Some(dirs::data_local_dir()?.join("waymark"));
        self.data_dir.clone().or_else(default).context("there is no home folder; give --data-dir")
    }
}

impl Stores {
    /// Opens both, and creates any that is not there.
    pub(crate) async fn open(&self) -> Result<(Arc<dyn Catalog>, Arc<dyn BlobStore>)> {
        let catalog: Arc<dyn Catalog> = match self.or_in_data_dir(&self.store, "catalog")? {
            Place::Folder(folder) => Arc::new(EmbeddedCatalog::open_fjall(&folder)?),
            Place::Server(url) => Arc::new(
                PostgresCatalog::open(&url).await.context("cannot open the database of --store")?,
            ),
        };
        let blobs: Arc<dyn BlobStore> = match self.or_in_data_dir(&self.blobs, "blobs")? {
            Place::Folder(folder) => Arc::new(DiskBlobs::open(&folder)?),
            Place::Server(url) => Arc::new(
                BucketBlobs::open(&url)
                    .await
                    .with_context(|| format!("cannot open {url}; check the AWS_* variables"))?,
            ),
        };
        Ok((catalog, blobs))
    }

    /// Those of the two that are folders.
    pub(crate) fn folders(&self) -> Result<Vec<PathBuf>> {
        Ok(self
            .or_in_data_dir(&self.store, "catalog")?
            .folder()
            .into_iter()
            .chain(self.or_in_data_dir(&self.blobs, "blobs")?.folder())
            .collect())
    }

    fn or_in_data_dir<T: Clone>(&self, given: &Option<Place<T>>, name: &str) -> Result<Place<T>> {
        given.clone().map_or_else(|| Ok(Place::Folder(self.data_dir.path()?.join(name))), Ok)
    }
}

impl<T> Place<T> {
    fn folder(self) -> Option<PathBuf> {
        if let Self::Folder(folder) = self { Some(folder) } else { None }
    }

    fn of_folder(text: &str, scheme: &str) -> Option<Self> {
        let path = text
            .strip_prefix(scheme)
            .and_then(|rest| rest.strip_prefix("://").or(rest.strip_prefix(':')));
        path.filter(|path| !path.is_empty()).map(|path| Self::Folder(path.into()))
    }
}

fn catalog_place(text: &str) -> Result<Place<String>, &'static str> {
    let database = ["postgres://", "postgresql://"]
        .iter()
        .any(|scheme| text.trim().starts_with(scheme))
        .then(|| Place::Server(text.trim().to_owned()));
    database
        .or(Place::of_folder(text, "fjall"))
        .ok_or("expected fjall:PATH or postgres://USER@HOST/DATABASE")
}

fn blob_place(text: &str) -> Result<Place<Url>, &'static str> {
    let bucket = Url::parse(text)
        .ok()
        .filter(|url| url.scheme() == "s3" && url.has_host() && url.username().is_empty());
    bucket
        .map(Place::Server)
        .or(Place::of_folder(text, "file"))
        .ok_or("expected file:PATH or s3://BUCKET[/PREFIX]")
}
