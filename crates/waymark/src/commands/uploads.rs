//! `waymark ls` and `waymark rm`.

use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use serde_json::json;
use waymark_block::Cid;

use super::{Actor, Connection};
use crate::{output::Output, values};

#[derive(Args)]
pub(crate) struct List {
    #[command(flatten)]
    connection: Connection,

    #[command(flatten)]
    actor: Actor,
}

#[derive(Args)]
pub(crate) struct Remove {
    /// The root that `publish` printed
    #[arg(value_parser = values::cid)]
    root: Cid,

    #[command(flatten)]
    connection: Connection,

    #[command(flatten)]
    actor: Actor,
}

pub(crate) async fn list(arguments: List, output: Output) -> Result<ExitCode> {
    let agent = arguments.actor.open()?.1.agent;
    let uploads = arguments.connection.open().await?.uploads(&agent).await?;
    let rows: Vec<_> = uploads
        .iter()
        .map(|upload| json!({"root": upload.root.to_string(), "added": upload.inserted_at}))
        .collect();
    let lines: Vec<String> = uploads
        .iter()
        .map(|upload| {
            format!("{} {:.24}", upload.root, upload.inserted_at.escape_debug().to_string())
        })
        .collect();
    let for_people = if lines.is_empty() {
        "nothing is published in this space".to_owned()
    } else {
        lines.join("\n")
    };
    output.print(&json!({"space": agent.space(), "uploads": rows}), &for_people)?;
    Ok(ExitCode::SUCCESS)
}

pub(crate) async fn remove(arguments: Remove, output: Output) -> Result<ExitCode> {
    let (agent, root) = (arguments.actor.open()?.1.agent, arguments.root);
    let removed = arguments.connection.open().await?.remove(&agent, root).await?;
    let result = json!({"root": root.to_string(), "indexes": removed.indexes.iter().map(Cid::to_string).collect::<Vec<_>>(), "bytes": removed.size});
    output.print(
        &result,
        &format!("removed {root}: {} indexes and {} bytes", removed.indexes.len(), removed.size),
    )?;
    Ok(ExitCode::SUCCESS)
}
