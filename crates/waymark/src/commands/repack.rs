//! `waymark repack`.

use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Args;
use serde_json::json;
use waymark_client::Repacked;

use super::{Actor, Connection};
use crate::output::{Output, counted, note, spinner};

#[derive(Args)]
pub(crate) struct Arguments {
    /// Repack every shard that contains a deleted file, however much of it is still used
    #[arg(long)]
    all: bool,

    #[command(flatten)]
    connection: Connection,

    #[command(flatten)]
    actor: Actor,
}

pub(crate) async fn run(arguments: Arguments, output: Output) -> Result<ExitCode> {
    let agent = arguments.actor.open()?.1.agent;
    let client = arguments.connection.open().await?;
    let progress = spinner("repacking");
    let repacked =
        if arguments.all { client.repack_all(&agent).await } else { client.repack(&agent).await };
    let Repacked { shards, roots, written, freed, left, .. } = repacked.context(
        "the repack did not finish, and is safe to run again; `waymark status` names any damaged shard",
    )?;
    drop(progress);
    let roots = Vec::from_iter(roots.iter().map(ToString::to_string));
    let line = if shards == 0 {
        "no shard is worth repacking".to_owned()
    } else {
        format!("repacked {}: wrote {written} bytes, and freed {freed}", counted(shards, "shard"))
    };
    if left > 0 {
        note(format_args!(
            "left {} alone, for content that is damaged, taken down, incomplete or no upload",
            counted(left, "shard")
        ));
    }
    let result =
        json!({"shards": shards, "roots": roots, "written": written, "freed": freed, "left": left});
    output.print(&result, &[line])?;
    Ok(ExitCode::SUCCESS)
}
