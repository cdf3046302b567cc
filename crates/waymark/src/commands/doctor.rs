//! `waymark doctor`, and `waymark advertise`, which is the cure for most of what it finds.

use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use serde_json::json;
use waymark_block::Link;
use waymark_client::{Finding, Selection, Verdict};

use super::{Connection, Operator};
use crate::{
    output::{Output, printable, spinner},
    values,
};

#[derive(Args)]
pub(crate) struct Advertise {
    /// The CID of a root, an index or any block [default: whatever an indexer has not confirmed]
    #[arg(value_parser = values::link)]
    cid: Option<Link>,

    /// Everything that is published
    #[arg(long, conflicts_with = "cid")]
    all: bool,

    #[command(flatten)]
    operator: Operator,
}

pub(crate) async fn run(connection: Connection, output: Output) -> Result<ExitCode> {
    let progress = spinner("reading the chain");
    let findings = connection.open().await?.diagnose().await?;
    drop(progress);
    let is_healthy = findings.iter().all(|finding| finding.verdict != Verdict::Problem);
    let line = |finding: &Finding| {
        let verdict = match finding.verdict {
            Verdict::Ok => "ok",
            Verdict::Warning => "warning",
            Verdict::Problem => "PROBLEM",
        };
        format!("{verdict:<8} {:<10} {}", finding.check, printable(&finding.message))
    };
    output.print(
        &json!({"healthy": is_healthy, "findings": findings}),
        &findings.iter().map(line).collect::<Vec<_>>().join("\n"),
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
    output.print(&json!({"advertised": count}), &format!("advertised {count} indexes again"))?;
    Ok(ExitCode::SUCCESS)
}
