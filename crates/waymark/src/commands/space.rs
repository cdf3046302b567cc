//! `waymark space`.

use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use serde_json::json;
use waymark_client::{Agent, keyfile};
use waymark_ucan::Did;

use super::Connection;
use crate::{output::Output, settings::DataDir};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// As the operator, let a space write to the running service
    Allow(Admission),
    /// As the operator, undo `allow`. What the space published stays published
    Disallow(Admission),
}

#[derive(Args)]
pub(crate) struct Admission {
    /// The space's did:key
    space: Did,

    #[command(flatten)]
    connection: Connection,

    #[command(flatten)]
    data_dir: DataDir,
}

pub(crate) async fn run(command: Command, output: Output) -> Result<ExitCode> {
    let (admission, allowed) = match command {
        Command::Allow(admission) => (admission, true),
        Command::Disallow(admission) => (admission, false),
    };
    let key_path = admission.data_dir.path()?.join(keyfile::SERVICE_KEY);
    let advice = "this needs the service's key; give the service's --data-dir";
    let operator = Agent::owner(keyfile::load(&key_path).context(advice)?);
    let client = admission.connection.open().await?;
    ensure!(
        client.service() == operator.space(),
        "{advice}: {} is another service's",
        key_path.display()
    );
    client.set_allowed(&operator, &admission.space, allowed).await?;
    output.print_fields(
        &json!({"space": admission.space, "allowed": allowed}),
        &["space", "allowed"],
    )?;
    Ok(ExitCode::SUCCESS)
}
