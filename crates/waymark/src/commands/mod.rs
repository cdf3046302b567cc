//! One module for each command.

pub(crate) mod find;
pub(crate) mod publish;
pub(crate) mod serve;
pub(crate) mod space;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use url::Url;
use waymark_client::{Agent, Client};

use crate::settings::{DEFAULT_LISTEN, http_url};

#[derive(Args)]
pub(crate) struct Connection {
    /// The service
    #[arg(long, env = "WAYMARK_URL", value_name = "URL", value_parser = http_url, default_value = format!("http://{DEFAULT_LISTEN}"))]
    url: Url,
}

impl Connection {
    pub(crate) async fn open(&self) -> Result<Client> {
        let advice = || {
            format!(
                "no Waymark service answers at {}; start one with `waymark serve`, or give --url",
                self.url
            )
        };
        Client::connect(&self.url).await.with_context(advice)
    }
}

#[derive(Args)]
pub(crate) struct Profile {
    /// The folder of your keys, made on first use [default: waymark in the user's configuration folder]
    #[arg(long, env = "WAYMARK_PROFILE", value_name = "DIR")]
    profile: Option<PathBuf>,
}

impl Profile {
    pub(crate) fn agent(&self) -> Result<Agent> {
        let default = || Some(dirs::config_dir()?.join("waymark"));
        let folder = self
            .profile
            .clone()
            .or_else(default)
            .context("there is no home folder; give --profile")?;
        Ok(Agent::from_profile(&folder)?)
    }
}
