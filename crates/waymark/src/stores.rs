//! Where the key, the catalog and the blobs are, and opening them.

use std::{
    ffi::OsStr,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueHint, builder::TypedValueParser, error::ErrorKind};
use url::Url;
use waymark_client::keyfile;
use waymark_store::{BlobStore, BucketBlobs, Catalog, DiskBlobs, EmbeddedCatalog, PostgresCatalog};
use waymark_ucan::Signer;

use crate::output::note;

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
    #[arg(
        long,
        env = "WAYMARK_STORE",
        hide_env_values = true,
        hide_default_value = true,
        value_name = "URL",
        value_hint = ValueHint::Url,
        value_parser = UnechoedPlace
    )]
    store: Option<CatalogPlace>,

    /// The blob store, as file:PATH or s3://BUCKET[/PREFIX] [default: blobs in the data folder]
    #[arg(long, env = "WAYMARK_BLOBS", value_name = "URL", value_hint = ValueHint::Url, value_parser = blob_place)]
    blobs: Option<BlobPlace>,
}

#[derive(Clone)]
enum CatalogPlace {
    Embedded(PathBuf, fn(&Path) -> waymark_store::Result<EmbeddedCatalog>),
    Postgres(String),
}

#[derive(Clone)]
pub(crate) enum BlobPlace {
    Disk(PathBuf),
    Bucket(Url),
}

impl DataDir {
    pub(crate) fn path(&self) -> Result<PathBuf> {
        let default = || Some(dirs::data_local_dir()?.join("waymark"));
        self.data_dir.clone().or_else(default).context("there is no home folder; give --data-dir")
    }

    pub(crate) fn key(&self) -> Result<Signer> {
        let path = self.path()?.join(keyfile::SERVICE_KEY);
        if let Some(exposure) = keyfile::exposure(&path) {
            note(format_args!("warning: {exposure}"));
        }
        keyfile::load(&path).context("this needs the service's key; give the service's --data-dir")
    }
}

impl BlobPlace {
    /// Creates it if it is not there.
    pub(crate) async fn open(&self) -> Result<Arc<dyn BlobStore>> {
        Ok(match self {
            Self::Disk(folder) => Arc::new(DiskBlobs::open(folder)?),
            Self::Bucket(url) => Arc::new(
                BucketBlobs::open(url)
                    .await
                    .with_context(|| format!("cannot open {url}; check the AWS_* variables"))?,
            ),
        })
    }

    /// Makes no store of a folder that is not one.
    pub(crate) async fn open_existing(&self) -> Result<Arc<dyn BlobStore>> {
        if let Self::Disk(folder) = self {
            require_store(folder)?;
        }
        self.open().await
    }
}

impl Stores {
    /// Opens both, and creates any that is not there.
    pub(crate) async fn open(&self) -> Result<(Arc<dyn Catalog>, Arc<dyn BlobStore>)> {
        Ok((self.open_catalog().await?, self.blobs()?.open().await?))
    }

    /// The folder of an embedded catalog, which must be there.
    pub(crate) fn catalog_folder(&self) -> Result<Option<PathBuf>> {
        let CatalogPlace::Embedded(folder, _) = self.catalog()? else { return Ok(None) };
        require_store(&folder)?;
        Ok(Some(folder))
    }

    pub(crate) async fn open_catalog(&self) -> Result<Arc<dyn Catalog>> {
        Ok(match self.catalog()? {
            CatalogPlace::Embedded(folder, open) => Arc::new(open(&folder)?),
            CatalogPlace::Postgres(url) => Arc::new(
                PostgresCatalog::open(&url).await.context("cannot open the database of --store")?,
            ),
        })
    }

    /// As [`Stores::open`], but it makes no store of a folder that is not one.
    pub(crate) async fn open_existing(&self) -> Result<(Arc<dyn Catalog>, Arc<dyn BlobStore>)> {
        self.catalog_folder()?;
        if let BlobPlace::Disk(folder) = self.blobs()? {
            require_store(&folder)?;
        }
        self.open().await
    }

    fn catalog(&self) -> Result<CatalogPlace> {
        let default = || {
            Ok(CatalogPlace::Embedded(
                self.data_dir.path()?.join("catalog"),
                EmbeddedCatalog::open_fjall,
            ))
        };
        self.store.clone().map_or_else(default, Ok)
    }

    pub(crate) fn blobs(&self) -> Result<BlobPlace> {
        self.blobs
            .clone()
            .map_or_else(|| Ok(BlobPlace::Disk(self.data_dir.path()?.join("blobs"))), Ok)
    }
}

fn require_store(folder: &Path) -> Result<()> {
    ensure!(
        folder.read_dir().is_ok_and(|mut entries| entries.next().is_some()),
        "there is no store at {}; give the service's --data-dir, --store and --blobs",
        folder.display()
    );
    Ok(())
}

/// clap repeats a value that it refuses, and this one may hold a password.
#[derive(Clone)]
struct UnechoedPlace;

impl TypedValueParser for UnechoedPlace {
    type Value = CatalogPlace;

    fn parse_ref(
        &self,
        _: &clap::Command,
        _: Option<&clap::Arg>,
        value: &OsStr,
    ) -> Result<CatalogPlace, clap::Error> {
        catalog_place(value.to_str().unwrap_or_default()).map_err(|expected| {
            let message = format!("invalid value for '--store <URL>': {expected}\n");
            clap::Error::raw(ErrorKind::ValueValidation, message)
        })
    }
}

fn catalog_place(text: &str) -> Result<CatalogPlace, &'static str> {
    match scheme_and_path(text) {
        Some(("fjall", folder)) => Ok(CatalogPlace::Embedded(folder, EmbeddedCatalog::open_fjall)),
        #[cfg(feature = "sled")]
        Some(("sled", folder)) => Ok(CatalogPlace::Embedded(folder, EmbeddedCatalog::open_sled)),
        #[cfg(not(feature = "sled"))]
        Some(("sled", _)) => Err("this build has no sled; build it with --features sled"),
        Some(("postgres" | "postgresql", _)) => Ok(CatalogPlace::Postgres(text.trim().to_owned())),
        _ => Err("expected fjall:PATH or postgres://USER@HOST/DATABASE"),
    }
}

pub(crate) fn blob_place(text: &str) -> Result<BlobPlace, &'static str> {
    match (scheme_and_path(text), Url::parse(text)) {
        (Some(("file", folder)), _) => Ok(BlobPlace::Disk(folder)),
        (Some(("s3", _)), Ok(url)) if url.has_host() && url.username().is_empty() => {
            Ok(BlobPlace::Bucket(url))
        }
        _ => Err("expected file:PATH or s3://BUCKET[/PREFIX]"),
    }
}

fn scheme_and_path(text: &str) -> Option<(&str, PathBuf)> {
    let (scheme, rest) = text.trim_start().split_once(':')?;
    Some(rest.strip_prefix("//").unwrap_or(rest))
        .filter(|path| !path.is_empty())
        .map(|path| (scheme, path.into()))
}
