//! `waymark admin`: what only the operator of a running service may do.

use std::{collections::BTreeSet, process::ExitCode};

use anyhow::{Context, Result, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use clap::{Args, Subcommand};
use serde_json::json;
use url::Url;
use waymark_block::Link;
use waymark_client::Compacted;

use super::{Operator, partial_dags, takedown, tokens, usage};
use crate::{
    output::{Output, spinner},
    values,
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Take content down: remove it from every space, answer 410 for it, and refuse it from now on
    Remove(takedown::Content),
    /// Undo `remove`, so that the content may be published again
    Permit(takedown::Content),
    /// Ban a space, and remove all that it has
    Purge(takedown::Purge),
    /// List the spaces, largest first, with their usage and last write
    Spaces(Operator),
    /// Show or set one space's quota
    Quota(usage::Quota),
    /// Let one space publish DAGs that link to blocks which it has not published
    PartialDags(partial_dags::Arguments),
    /// Print a token that lets the operator's commands run without the service's key
    Token(tokens::Issue),
    /// Revoke such a token
    Revoke(tokens::Revoke),
    /// Start a new, shorter chain with what is live, packed, and the last 30 days' removals
    Compact(Operator),
    /// Take back what indexers show for a CID and this service no longer has, as after a restore
    Withdraw(Withdraw),
}

#[derive(Args)]
pub(crate) struct Withdraw {
    /// The CID of a root or any block
    #[arg(value_parser = values::link)]
    cid: Link,

    /// The find API of an indexer to ask; may be repeated [default: those that the service watches]
    #[arg(long = "indexer", value_name = "URL", value_parser = values::http_url)]
    indexers: Vec<Url>,

    #[command(flatten)]
    operator: Operator,
}

pub(crate) async fn run(command: Command, output: Output) -> Result<ExitCode> {
    match command {
        Command::Remove(arguments) => takedown::remove(arguments, output).await?,
        Command::Permit(arguments) => takedown::permit(arguments, output).await?,
        Command::Purge(arguments) => takedown::purge(arguments, output).await?,
        Command::Spaces(operator) => usage::list(operator, output).await?,
        Command::Quota(arguments) => usage::quota(arguments, output).await?,
        Command::PartialDags(arguments) => partial_dags::run(arguments, output).await?,
        Command::Token(arguments) => tokens::issue(arguments, output)?,
        Command::Revoke(arguments) => tokens::revoke(arguments, output).await?,
        Command::Compact(operator) => compact(operator, output).await?,
        Command::Withdraw(arguments) => withdraw(arguments, output).await?,
    }
    Ok(ExitCode::SUCCESS)
}

async fn compact(operator: Operator, output: Output) -> Result<()> {
    let (client, operator) = operator.open().await?;
    let progress = spinner("compacting");
    let Compacted { before, after, .. } = client.compact(&operator).await.context(
        "cannot see the compaction through; one that has begun goes on whenever the service runs",
    )?;
    drop(progress);
    let result = json!({"before": before, "advertisements": after});
    let line = format!("the chain had {before} advertisements, and now has {after}");
    Ok(output.print(&result, &[line])?)
}

async fn withdraw(arguments: Withdraw, output: Output) -> Result<()> {
    let Withdraw { cid, mut indexers, operator } = arguments;
    let (client, operator) = operator.open().await?;
    if indexers.is_empty() {
        indexers = client.indexers().await?;
    }
    ensure!(!indexers.is_empty(), "the service watches no indexer; give one with --indexer URL");

    // Every indexer is asked first, so that one that fails leaves the chain as it was.
    let mut contexts = BTreeSet::new();
    for indexer in &indexers {
        contexts.extend(client.contexts_at(indexer, &cid).await?);
    }
    let mut withdrawn = Vec::new();
    let mut kept = Vec::new();
    for context in contexts {
        // In base64, as indexers show it.
        let shown = STANDARD.encode(&context);
        if client.withdraw(&operator, &context).await? {
            withdrawn.push(shown);
        } else {
            kept.push(shown);
        }
    }

    let mut lines = Vec::new();
    lines.extend(withdrawn.iter().map(|context| format!("withdrew context {context}")));
    lines.extend(kept.iter().map(|context| format!("kept context {context}, which is in force")));
    if lines.is_empty() {
        lines.push(format!("no indexer names this service for {cid}"));
    }
    output.print(&json!({"withdrawn": withdrawn, "kept": kept}), &lines)?;
    Ok(())
}
