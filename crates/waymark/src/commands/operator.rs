//! The flags of the commands that only the operator may run.

use anyhow::{Context, Result};
use clap::Args;
use waymark_client::{Agent, Client};

use super::{Connection, tokens};
use crate::stores::DataDir;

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
