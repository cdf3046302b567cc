//! Tokens with which the operator's commands run where the service's key is not.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::json;
use waymark_block::Cid;
use waymark_client::{Agent, Client, Profile, Terms};

use super::{Connection, grants};
use crate::{
    output::{Output, note},
    stores::DataDir,
    values::{self, expiry},
};

/// In the data folder. It has each token's delegation, by which it is revoked, and not its secret.
const FOLDER: &str = "tokens";

#[derive(Args)]
pub(crate) struct Token {
    /// What `waymark admin token` printed, in place of the service's data folder
    #[arg(long, env = "WAYMARK_TOKEN", hide_env_values = true)]
    token: Option<String>,
}

#[derive(Args)]
pub(crate) struct Issue {
    /// An ability to grant, such as waymark/content/remove or waymark/space/*. May be repeated
    #[arg(long, value_name = "ABILITY", default_value = "waymark/*", value_parser = ability)]
    can: Vec<String>,

    /// When it ends: a span such as 12h or 30d, or an RFC 3339 time
    #[arg(long, value_name = "WHEN", default_value = "30d", value_parser = expiry)]
    expires: i64,

    #[command(flatten)]
    data_dir: DataDir,
}

#[derive(Args)]
pub(crate) struct Revoke {
    /// The CID that `admin token` printed
    #[arg(value_parser = values::cid)]
    cid: Cid,

    #[command(flatten)]
    connection: Connection,

    #[command(flatten)]
    data_dir: DataDir,
}

impl Token {
    /// The service and its operator, if a token is given.
    pub(super) async fn open(&self, connection: &Connection) -> Result<Option<(Client, Agent)>> {
        let Some(token) = &self.token else { return Ok(None) };
        let operator = Agent::of_token(token).context("cannot use --token")?;
        let client = connection.open().await?;
        ensure!(
            operator.space() == client.service_key(),
            "the token is for {}, and this service's key is {}; `waymark admin token` makes one",
            operator.space(),
            client.service_key()
        );
        Ok(Some((client, operator)))
    }
}

pub(super) fn issue(Issue { can, expires, data_dir }: Issue, output: Output) -> Result<()> {
    grants::warn_of_unknown(&can);
    let terms = Terms { abilities: can, expires: Some(expires), space_name: None };
    let token = Agent::owner(data_dir.key()?).bridge_token(&terms)?;
    let (cid, _) = *token.proof.delegations().first().context("the token has no delegation")?;
    let path = record_of(&cid, &data_dir)?;
    let delegation = token.proof.to_bytes()?;
    fs::create_dir_all(data_dir.path()?.join(FOLDER))
        .and_then(|()| fs::write(&path, delegation))
        .with_context(|| format!("cannot write {}, by which it would be revoked", path.display()))?;
    note(format_args!("to revoke it: waymark admin revoke {cid}"));
    let expires = jiff::Timestamp::from_second(expires)?.to_string();
    let result = json!({"cid": cid.to_string(), "expires": expires, "token": token.bearer()});
    Ok(output.print(&result, &[token.bearer()])?)
}

pub(super) async fn revoke(arguments: Revoke, output: Output) -> Result<()> {
    let Revoke { cid, connection, data_dir } = arguments;
    let key = data_dir.key()?;
    let proof = Profile::read_proof(&record_of(&cid, &data_dir)?)
        .with_context(|| format!("{cid} was not issued from this data folder"))?;
    let client = connection.open_as_operator(&key, &data_dir).await?;
    client.revoke(&Agent::owner(key), &proof).await?;
    Ok(output.print_fields(&json!({"revoked": [cid.to_string()]}), &["revoked"])?)
}

fn record_of(cid: &Cid, data_dir: &DataDir) -> Result<PathBuf> {
    Ok(data_dir.path()?.join(FOLDER).join(format!("{cid}.ucan")))
}

/// Any other ability would be over the service's own space, which no operator's command uses.
fn ability(text: &str) -> Result<String, &'static str> {
    match text.trim() {
        ability if ability.starts_with("waymark/") => Ok(ability.to_owned()),
        _ => Err("expected an ability that starts with waymark/, such as waymark/content/remove"),
    }
}
