//! `waymark doctor`, and `waymark advertise`, which is the cure for most of what it finds.

use std::{num::NonZeroUsize, process::ExitCode};

use anyhow::Result;
use clap::Args;
use serde_json::json;
use waymark_block::Link;
use waymark_client::{Finding, Selection, Verdict};

use super::{Connection, Operator};
use crate::{
    output::{Output, spinner},
    values,
};

#[derive(Args)]
pub(crate) struct Arguments {
    /// How many of the newest advertisements to read
    #[arg(long, value_name = "COUNT", default_value = "100")]
    depth: NonZeroUsize,

    /// Read the whole chain, and all the entries in force
    #[arg(long, conflicts_with = "depth")]
    all: bool,

    #[command(flatten)]
    connection: Connection,
}

#[derive(Args)]
pub(crate) struct Advertise {
    /// The CID of a root, an index or any block [default: whatever an indexer has read and lacks]
    #[arg(value_parser = values::link)]
    cid: Option<Link>,

    /// Everything that is published
    #[arg(long, conflicts_with = "cid")]
    all: bool,

    #[command(flatten)]
    operator: Operator,
}

pub(crate) async fn run(arguments: Arguments, output: Output) -> Result<ExitCode> {
    let progress = spinner("reading the chain");
    let client = arguments.connection.open().await?;
    let findings = if arguments.all {
        client.diagnose().await?
    } else {
        client.diagnose_newest(arguments.depth.get()).await?
    };
    drop(progress);
    let is_healthy = findings.iter().all(|finding| finding.verdict != Verdict::Problem);
    let line = |finding: &Finding| {
        let verdict = match finding.verdict {
            Verdict::Ok => "ok",
            Verdict::Warning => "warning",
            Verdict::Problem => "PROBLEM",
        };
        let message = match &finding.name {
            Some(name) => format!("{name}: {}", finding.message),
            None => finding.message.clone(),
        };
        format!("{verdict:<8} {:<10} {message}", finding.check)
    };
    output.print(
        &json!({"healthy": is_healthy, "findings": findings}),
        &findings.iter().map(line).collect::<Vec<_>>(),
    )?;
    Ok(if is_healthy { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

pub(crate) async fn advertise(arguments: Advertise, output: Output) -> Result<ExitCode> {
    let selection = match arguments.cid {
        Some(link) => Selection::Content(link.digest.to_cid(link.codec)?),
        None if arguments.all => Selection::All,
        None => Selection::Unconfirmed,
    };
    let (client, operator) = arguments.operator.open().await?;
    let count = client.advertise_again(&operator, selection).await?;
    output.print(&json!({"advertised": count}), &[format!("advertised {count} indexes again")])?;
    Ok(ExitCode::SUCCESS)
}
