//! `waymark repack`.

use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Args;
use serde_json::json;
use waymark_client::Repacked;

use super::{Actor, Connection};
use crate::output::{Output, spinner};

#[derive(Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    connection: Connection,

    #[command(flatten)]
    actor: Actor,
}

pub(crate) async fn run(arguments: Arguments, output: Output) -> Result<ExitCode> {
    let agent = arguments.actor.open()?.1.agent;
    let client = arguments.connection.open().await?;
    let progress = spinner("repacking");
    let Repacked { shards, roots, written, freed, .. } = client
        .repack(&agent)
        .await
        .context("the repack did not finish; no content is lost, and running it again is safe")?;
    drop(progress);
    let roots = Vec::from_iter(roots.iter().map(ToString::to_string));
    let line = if shards == 0 {
        "no shard is worth repacking".to_owned()
    } else {
        format!("repacked {shards} shards: wrote {written} bytes, and freed {freed}")
    };
    let result = json!({"shards": shards, "roots": roots, "written": written, "freed": freed});
    output.print(&result, &[line])?;
    Ok(ExitCode::SUCCESS)
}
