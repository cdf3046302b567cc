//! `waymark find`.

use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::json;
use waymark_dag::read::{self, Address};

use super::Connection;
use crate::{
    exit::NotFound,
    output::{NO_ROOT, Output, spaced, table},
};

#[derive(Args)]
pub(crate) struct Arguments {
    /// The block's CID, or a CID and a path that leads to it
    #[arg(value_name = "CID[/PATH]")]
    block: Address,

    #[command(flatten)]
    connection: Connection,
}

pub(crate) async fn run(arguments: Arguments, output: Output) -> Result<ExitCode> {
    let client = arguments.connection.open().await?;
    let Address { root, segments } = arguments.block;
    let cid =
        read::resolve(&client, root, &segments).await.map_err(waymark_client::Error::from)?.target;
    let locations = client.locate(&cid).await?;
    if locations.is_empty() {
        bail!(NotFound::unpublished(cid));
    }
    let fields = ["blob", "offset", "length", "url", "content", "index", "advertisement"];
    let mut tables = Vec::new();
    for location in &locations {
        let mut shown = json!(location);
        if location.advertisement.is_empty() {
            shown["advertisement"] = "none now; `waymark status` says why".into();
        }
        if location.content == location.index {
            shown["content"] = NO_ROOT.into();
        }
        tables.push(table(&shown, &fields));
    }
    output.print(&json!({"cid": cid.to_string(), "locations": locations}), &spaced(&tables))?;
    Ok(ExitCode::SUCCESS)
}
