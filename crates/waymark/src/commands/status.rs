//! `waymark status`.

use std::{
    process::ExitCode,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::json;
use waymark_block::Link;
use waymark_client::{IndexerStatus, Status};

use super::Connection;
use crate::{
    exit::NotFound,
    output::{Output, spinner, table},
    values,
};

const POLL: Duration = Duration::from_millis(500);

#[derive(Args)]
pub(crate) struct Arguments {
    /// The CID of a root, an index or any block
    #[arg(value_parser = values::link)]
    cid: Link,

    /// Wait until every indexer has it, and fail if one does not in time
    #[arg(long)]
    wait: bool,

    /// How long to wait
    #[arg(long, value_name = "SECONDS", default_value_t = 600, requires = "wait")]
    timeout: u32,

    #[command(flatten)]
    connection: Connection,
}

pub(crate) async fn run(arguments: Arguments, output: Output) -> Result<ExitCode> {
    let (client, cid, started) =
        (arguments.connection.open().await?, &arguments.cid, Instant::now());
    let progress = arguments.wait.then(|| spinner("waiting for the indexers"));
    let status = loop {
        let status = client.status(cid).await?.ok_or_else(|| NotFound::unpublished(cid))?;
        let may_move = status.state != "confirmed" && !status.indexers.is_empty();
        if !arguments.wait || !may_move || started.elapsed().as_secs() >= arguments.timeout.into() {
            break status;
        }
        tokio::time::sleep(POLL).await;
    };
    drop(progress);
    output.print(&json!(status), &describe(&status))?;
    if arguments.wait {
        ensure!(status.state != "removed", "{cid} has been removed");
        ensure!(
            !status.indexers.is_empty(),
            "the service has no indexer to wait for; serve with --announce URL"
        );
        ensure!(
            status.state == "confirmed",
            "not confirmed after {} s; `waymark doctor` may say why",
            arguments.timeout
        );
    }
    Ok(ExitCode::SUCCESS)
}

fn describe(status: &Status) -> String {
    let at = |indexer: &IndexerStatus| {
        let mut fields = json!(indexer);
        fields["indexer"] = json!(indexer.url);
        fields["error"] =
            json!(indexer.error.as_ref().map(|error| format!("{}: {}", error.name, error.message)));
        let mut shown = vec!["indexer", "state", "announced", "fetched", "confirmed", "error"];
        shown.retain(|field| !fields[*field].is_null());
        format!("\n\n{}", table(&fields, &shown))
    };
    table(&json!(status), &["state", "content", "index", "advertisement", "advertised"])
        + &status.indexers.iter().map(at).collect::<String>()
}
