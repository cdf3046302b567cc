//! One module for each command.

pub(crate) mod account;
pub(crate) mod admin;
pub(crate) mod backup;
pub(crate) mod check;
pub(crate) mod doctor;
mod encoding;
pub(crate) mod entity;
pub(crate) mod find;
pub(crate) mod get;
mod grants;
pub(crate) mod import;
pub(crate) mod index;
mod links;
pub(crate) mod manifest;
mod partial_dags;
pub(crate) mod publish;
mod publish_car;
pub(crate) mod repack;
pub(crate) mod repair;
pub(crate) mod serve;
pub(crate) mod space;
pub(crate) mod status;
mod takedown;
mod tokens;
pub(crate) mod uploads;
mod usage;

use std::{fmt::Display, net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::{Args, builder::TypedValueParser};
use url::Url;
use waymark_client::{Agent, Client, ConnectOptions, Profile, Space};
use waymark_ucan::{Dialect, Signer};

use crate::{
    admin_address, https::HttpsListener, output::note, stores::DataDir, values::DEFAULT_LISTEN,
    values::http_url,
};

#[derive(Args)]
pub(crate) struct Connection {
    /// The service
    #[arg(long, global = true, env = "WAYMARK_URL", value_name = "URL", value_parser = http_url, default_value = default_url())]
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

/// A running service, and the key or the token that lets its operator command it.
#[derive(Args)]
pub(crate) struct Operator {
    #[command(flatten)]
    connection: Connection,

    #[command(flatten)]
    data_dir: DataDir,

    #[command(flatten)]
    token: tokens::Token,
}

impl Operator {
    pub(crate) async fn open(&self) -> Result<(Client, Agent)> {
        if let Some(delegated) = self.token.open(&self.connection).await? {
            return Ok(delegated);
        }
        let key = self.data_dir.key().context("there is no --token")?;
        Ok((self.connection.open_as_operator(&key, &self.data_dir).await?, Agent::owner(key)))
    }
}

#[derive(Args)]
pub(crate) struct ProfileFolder {
    /// The folder of your keys, made on first use [default: waymark in the user's configuration folder]
    #[arg(long, env = "WAYMARK_PROFILE", value_name = "DIR")]
    profile: Option<PathBuf>,
}

impl ProfileFolder {
    fn path(&self) -> Option<PathBuf> {
        self.profile.clone().or_else(|| Some(dirs::config_dir()?.join("waymark")))
    }

    pub(crate) fn open(&self) -> Result<Profile> {
        let profile =
            Profile::open(&self.path().context("there is no home folder; give --profile")?)?;
        for exposure in profile.exposures() {
            note(format_args!("warning: {exposure}"));
        }
        Ok(profile)
    }
}

/// Who acts, on which space, in which dialect.
#[derive(Args)]
pub(crate) struct Actor {
    /// The space's name or DID [default: the one in use]
    #[arg(long, env = "WAYMARK_SPACE")]
    space: Option<String>,

    /// The UCAN version to speak [default: 0.9.1, unless you hold only 1.0 delegations for the space]
    #[arg(long, env = "WAYMARK_UCAN", value_name = "VERSION", value_parser = dialect())]
    ucan: Option<Dialect>,

    #[command(flatten)]
    profile: ProfileFolder,
}

impl Actor {
    pub(crate) fn open(&self) -> Result<(Profile, Space)> {
        let profile = self.profile.open()?;
        let mut space = profile.space(self.space.as_deref())?;
        if let Some(dialect) = self.ucan {
            space.agent = space.agent.speaking(dialect);
        }
        Ok((profile, space))
    }

    /// For a command that needs no keys, and so should make none.
    fn has_profile(&self) -> bool {
        self.profile.path().is_some_and(|folder| Profile::exists(&folder))
    }
}

fn dialect() -> impl TypedValueParser<Value = Dialect> {
    let versions = [
        clap::builder::PossibleValue::new("0.9.1").alias("0.9"),
        clap::builder::PossibleValue::new("1.0").aliases(["1", "1.0.0"]),
    ];
    clap::builder::PossibleValuesParser::new(versions)
        .map(|version| if version.starts_with('1') { Dialect::V1 } else { Dialect::V09 })
}
