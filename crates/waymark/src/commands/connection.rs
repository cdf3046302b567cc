//! The flags that say which service a command talks to.

use std::{fmt::Display, net::SocketAddr, time::Duration};

use anyhow::{Result, ensure};
use clap::Args;
use url::Url;
use waymark_client::{Client, ConnectOptions};
use waymark_ucan::Signer;

use crate::{
    admin_address,
    https::HttpsListener,
    stores::DataDir,
    values::{DEFAULT_LISTEN, http_url},
};

#[derive(Args)]
pub(crate) struct Connection {
    /// The service
    #[arg(long, global = true, env = "WAYMARK_URL", value_name = "URL")]
    #[arg(value_parser = http_url, default_value = default_url())]
    url: Url,

    /// How long the service may say nothing before a request is given up or tried again
    #[arg(long, global = true, env = "WAYMARK_READ_TIMEOUT", value_name = "SECONDS")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=86_400))]
    #[arg(default_value_t = ConnectOptions::default().timeout.as_secs())]
    read_timeout: u64,
}

fn default_url() -> String {
    format!("http://{DEFAULT_LISTEN}")
}

impl Connection {
    pub(crate) async fn open(&self) -> Result<Client> {
        let client = Client::connect_with(&self.url, self.options(None)).await;
        client.map_err(|error| with_advice(error, &self.url))
    }

    fn options(&self, address: Option<SocketAddr>) -> ConnectOptions {
        let mut options = ConnectOptions::default();
        options.timeout = Duration::from_secs(self.read_timeout);
        options.address = address;
        options
    }

    /// With no other `--url`, a service that speaks HTTPS is found through its data folder.
    pub(crate) async fn open_as_operator(
        &self,
        key: &Signer,
        data_dir: &DataDir,
    ) -> Result<Client> {
        let client = match HttpsListener::read(&data_dir.path()?) {
            Some(HttpsListener { url, address }) if self.url == default_url().parse()? => {
                let client = Client::connect_with(&url, self.options(Some(address))).await;
                client.map_err(|error| with_advice(error, format!("{address}, as {url}")))?
            }
            _ => self.open().await?,
        };
        ensure!(
            client.service_key() == key.did(),
            "the key in the data folder is another service's; give the --url and the --data-dir of the same one"
        );
        Ok(client)
    }

    /// The same, for `/backup` and `/check`, which the service may have at `--admin-listen`.
    pub(crate) async fn open_admin(&self, key: &Signer, data_dir: &DataDir) -> Result<Client> {
        let Some(url) = admin_address::read(&data_dir.path()?) else {
            return self.open_as_operator(key, data_dir).await;
        };
        Self { url, ..*self }.open_as_operator(key, data_dir).await
    }
}

fn with_advice(error: waymark_client::Error, place: impl Display) -> anyhow::Error {
    let advice = if let Some(cure) = waymark_fetch::tls_advice(&error) {
        format!("cannot connect to {place}: {cure}")
    } else if error.to_string().contains("HttpsRequired") {
        format!("the service at {place} speaks HTTPS; give a --url with https://")
    } else {
        format!(
            "no Waymark service answers at {place}; start one with `waymark serve`, or give --url"
        )
    };
    anyhow::Error::new(error).context(advice)
}
