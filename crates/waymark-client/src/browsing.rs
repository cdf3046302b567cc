//! Where people can open what is published.

use serde::Deserialize;
use url::Url;
use waymark_block::{Link, codec};
use waymark_dag::read::{self, ReadError, dns_label};

use crate::{Client, Error, Result};

/// What a service shows to browsers.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Browsing {
    /// Whether it refuses every form that a client cannot verify.
    pub trustless_only: bool,
    /// The origin under whose host its sites are, if its users can reach one.
    pub sites: Option<Url>,
}

impl Browsing {
    /// The URL at which `root` has an origin of its own.
    pub fn site_url(&self, root: &Link) -> Option<Url> {
        let mut url = self.sites.clone()?;
        let host = format!("{}.ipfs.{}", dns_label(root)?, url.host_str()?);
        url.set_host(Some(&host)).ok()?;
        Some(url)
    }
}

impl Client {
    /// What the service shows to browsers.
    pub async fn browsing(&self) -> Result<Browsing> {
        Ok(self.read("/").await?.unwrap_or_default())
    }

    /// Whether the published `root` is a folder with an `index.html`.
    pub async fn has_index_page(&self, root: &Link) -> Result<bool> {
        if root.codec != codec::DAG_PB {
            return Ok(false);
        }
        match read::resolve(self, root.clone(), &["index.html".to_owned()]).await {
            Ok(_) => Ok(true),
            Err(ReadError::NoSuchPath { .. }) => Ok(false),
            Err(ReadError::Source(error)) => Err(error),
            Err(error) => Err(Error::protocol(error)),
        }
    }
}
