//! `waymark find`.

use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::json;
use waymark_block::Link;

use super::{Connection, address};
use crate::output::{Output, table};

#[derive(Args)]
pub(crate) struct Arguments {
    /// The block's CID
    #[arg(value_parser = address::link)]
    cid: Link,

    #[command(flatten)]
    connection: Connection,
}

pub(crate) async fn run(arguments: Arguments, output: Output) -> Result<ExitCode> {
    let locations = arguments.connection.open().await?.locate(&arguments.cid).await?;
    if locations.is_empty() {
        bail!("{} is not published on this service", arguments.cid);
    }
    let fields = ["blob", "offset", "length", "url", "content", "index", "advertisement"];
    let tables: Vec<String> =
        locations.iter().map(|location| table(&json!(location), &fields)).collect();
    output.print(
        &json!({"cid": arguments.cid.to_string(), "locations": locations}),
        &tables.join("\n\n"),
    )?;
    Ok(ExitCode::SUCCESS)
}
