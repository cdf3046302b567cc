//! The settings for HTTPS, and how the operator's commands find a service that has them.

use std::{
    fs, io,
    net::SocketAddr,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueHint, builder::BoolishValueParser};
use url::Url;
use waymark_client::keyfile;
use waymark_server::Tls;
use waymark_service::ContentHost;

use crate::values::http_url;

const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";
const ACME_FOLDER: &str = "acme";
const LISTENER_FILE: &str = "https.address";

#[derive(Args)]
#[command(next_help_heading = "HTTPS")]
pub(crate) struct HttpsSettings {
    /// Serve HTTPS with the certificates in this PEM file, which is read again when it changes
    #[arg(long, env = "WAYMARK_TLS_CERT", value_name = "FILE", value_hint = ValueHint::AnyPath)]
    tls_cert: Option<PathBuf>,

    /// The PEM private key of --tls-cert
    #[arg(long, env = "WAYMARK_TLS_KEY", value_name = "FILE", value_hint = ValueHint::AnyPath)]
    tls_key: Option<PathBuf>,

    /// Serve HTTPS with certificates by ACME for the host of --public-url, and accept the authority's terms
    #[arg(long, env = "WAYMARK_ACME", value_parser = BoolishValueParser::new())]
    acme: bool,

    /// The authority for --acme [default: Let's Encrypt]
    #[arg(long, env = "WAYMARK_ACME_DIRECTORY", value_name = "URL", value_parser = http_url)]
    acme_directory: Option<Url>,
}

impl HttpsSettings {
    /// The scheme of the listener.
    pub(crate) fn scheme(&self) -> &'static str {
        if self.acme || self.tls_cert.is_some() { "https" } else { "http" }
    }

    /// `None` for plain HTTP. The rules are checked here, since clap does not apply its own to a TOML file.
    pub(crate) fn open(&self, public_url: &Url, data_dir: &Path) -> Result<Option<Tls>> {
        ensure!(self.acme || self.acme_directory.is_none(), "--acme-directory needs --acme");
        let tls = match (&self.tls_cert, &self.tls_key, self.acme) {
            (None, None, false) => return Ok(None),
            (None, None, true) => self.open_acme(public_url, data_dir)?,
            (_, _, true) => bail!("give either --acme or --tls-cert and --tls-key, and not both"),
            (Some(chain), Some(key), false) => Tls::from_files(chain, key, public_url)
                .context("cannot serve HTTPS with --tls-cert and --tls-key")?,
            (Some(_), None, false) => bail!("--tls-cert needs --tls-key"),
            (None, Some(_), false) => bail!("--tls-key needs --tls-cert"),
        };
        // A certificate's key is often shared with a group on purpose.
        if let Some(key) = &self.tls_key
            && key.metadata().is_ok_and(|file| file.permissions().mode() & 0o004 != 0)
            && let Some(exposure) = keyfile::exposure(key)
        {
            tracing::warn!("{exposure}");
        }
        if public_url.scheme() != "https" {
            tracing::warn!("the listener speaks HTTPS, but --public-url {public_url} does not");
        }
        Ok(Some(tls))
    }

    fn open_acme(&self, public_url: &Url, data_dir: &Path) -> Result<Tls> {
        let directory = self.acme_directory.clone().unwrap_or(LETS_ENCRYPT.parse()?);
        Tls::from_acme(&directory, &data_dir.join(ACME_FOLDER), public_url)
            .context("--acme needs a --public-url such as https://waymark.example")
    }
}

/// Only a warning, since a proxy with another certificate may stand before the sites.
pub(crate) fn warn_of_unnamed_sites(tls: &Tls, hosts: &[ContentHost]) {
    for name in hosts.iter().map(ContentHost::name) {
        let example = format!("https://bafkqaaa.ipfs.{name}").parse();
        if !example.is_ok_and(|url| tls.names(&url)) {
            tracing::warn!(
                "browsers will refuse the sites under --content-host {name}: give --tls-cert a \
                 certificate that also names *.ipfs.{name}, which --acme cannot order"
            );
        }
    }
}

/// An HTTPS listener, as its own machine reaches it. There the public name may not resolve, or may
/// lead to a router that does not send connections back, yet the certificate has only that name.
pub(crate) struct HttpsListener {
    /// The public host, at the listener's port.
    pub(crate) url: Url,
    pub(crate) address: SocketAddr,
}

impl HttpsListener {
    pub(crate) fn new(public_url: &Url, address: SocketAddr) -> Result<Self> {
        let host = public_url.host_str().context("the public URL has no host")?;
        Ok(Self { url: format!("https://{host}:{}", address.port()).parse()?, address })
    }

    /// The one that the service last left word of in its data folder.
    pub(crate) fn read(data_dir: &Path) -> Option<Self> {
        let text = fs::read_to_string(data_dir.join(LISTENER_FILE)).ok()?;
        let (url, address) = text.trim().split_once(' ')?;
        Some(Self { url: url.parse().ok()?, address: address.parse().ok()? })
    }

    /// Leaves word of `listener`, or that there is none. The service can run without it.
    pub(crate) fn record(listener: Option<Self>, data_dir: &Path) {
        let path = data_dir.join(LISTENER_FILE);
        let recorded: io::Result<()> = match listener {
            Some(Self { url, address }) => fs::write(&path, format!("{url} {address}\n")),
            None if path.exists() => fs::remove_file(&path),
            None => Ok(()),
        };
        if let Err(error) = recorded {
            let file = path.display();
            tracing::warn!(%file, %error, "the operator's commands will need --url");
        }
    }
}
