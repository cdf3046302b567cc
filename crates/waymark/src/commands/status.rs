//! `waymark status`.

use std::{
    process::ExitCode,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::{Value, json};
use waymark_block::Link;
use waymark_client::{Client, IndexerStatus, SourceTrouble, Sources, Status};
use waymark_fetch::Reach;

use super::{Actor, Connection};
use crate::{
    exit::NotFound,
    output::{NO_ROOT, Output, note, spaced, spinner, table, table_of_known, warn_of},
    values,
};

const POLL: Duration = Duration::from_millis(500);

#[derive(Args)]
pub(crate) struct Arguments {
    /// The CID of a root, an index or any block [default: show damaged blobs and dead origins]
    #[arg(value_parser = values::link)]
    cid: Option<Link>,

    /// Wait until every indexer has it, and fail if one does not in time
    #[arg(long, requires = "cid")]
    wait: bool,

    /// How long to wait
    #[arg(long, value_name = "SECONDS", default_value_t = 600, requires = "wait")]
    timeout: u32,

    #[command(flatten)]
    connection: Connection,

    #[command(flatten)]
    actor: Actor,
}

pub(crate) async fn run(arguments: Arguments, output: Output) -> Result<ExitCode> {
    let client = arguments.connection.open().await?;
    let Some(cid) = &arguments.cid else {
        let sources = client.sources().await?;
        let reach = client.reach().await?;
        let mut fields = json!(sources);
        fields["retrieval"] = json!(reach);
        output.print(&fields, &describe_service(&sources, &reach))?;
        if let Some(warning) = client.oversized_blocks().await? {
            note(format_args!("warning: {warning}"));
        }
        return Ok(ExitCode::SUCCESS);
    };
    let started = Instant::now();
    let progress = arguments.wait.then(|| spinner("waiting for the indexers"));
    let status = loop {
        let Some(status) = client.status(cid).await? else {
            return Err(explain_absence(&client, &arguments.actor, cid).await.into());
        };
        let is_followed = !status.indexers.is_empty() || status.suspended.is_some();
        let may_move = status.state != "confirmed" && is_followed;
        if !arguments.wait || !may_move || started.elapsed().as_secs() >= arguments.timeout.into() {
            break status;
        }
        tokio::time::sleep(POLL).await;
    };
    drop(progress);
    output.print(&json!(status), &describe(&status))?;
    warn_of(status.oversized.as_ref());
    if arguments.wait {
        ensure!(status.suspended.is_none(), "{cid} is withdrawn until its sources return");
        ensure!(status.state != "removed", "{cid} has been removed");
        ensure!(
            !status.indexers.is_empty(),
            "the service has no indexer to wait for; serve with --announce URL"
        );
        ensure!(
            status.state == "confirmed",
            "not confirmed after {} s; {}",
            arguments.timeout,
            hindrance(&status)
        );
    }
    Ok(ExitCode::SUCCESS)
}

/// Only its own space can see that an upload is listed.
async fn explain_absence(client: &Client, actor: &Actor, cid: &Link) -> NotFound {
    if actor.has_profile()
        && let Ok((_, space)) = actor.open()
        && let Ok(root) = cid.to_cid()
        && let Ok(true) = client.lists_upload(&space.agent, root).await
    {
        return NotFound(format!(
            "{cid} is listed but unpublished: the space has an upload of it, and its index was \
             refused or never added; publish it again to see why, or remove it with `waymark rm`"
        ));
    }
    NotFound::unpublished(cid)
}

fn describe(status: &Status) -> Vec<String> {
    let mut fields = json!(status);
    fields["waiting"] = match (status.waiting, status.state.as_str()) {
        (false, _) => Value::Null,
        (true, "removed") => json!("for its pack to be replaced, which tells the indexers"),
        (true, _) => json!("for a pack, which it will share with other small indexes"),
    };
    if let Some(since) = &status.suspended {
        fields["state"] = json!(format!("withdrawn since {since}, until its sources return"));
    }
    if status.content == status.index {
        fields["content"] = NO_ROOT.into();
    }
    fields["retrieval"] = json!(status.retrieval.as_ref().map(describe_reach));
    fields["dag"] = match status.complete {
        Some(false) => json!("incomplete: it links to blocks that are not published"),
        _ => Value::Null,
    };
    let names =
        ["state", "waiting", "content", "dag", "index", "advertisement", "advertised", "retrieval"];
    let mut tables = vec![table_of_known(&fields, &names)];
    tables.extend(status.sources.iter().map(describe_source));
    tables.extend(status.indexers.iter().map(|indexer| describe_at(indexer, "state")));
    tables.extend(status.removal.iter().map(|indexer| describe_at(indexer, "removal")));
    spaced(&tables)
}

fn describe_reach(reach: &Reach) -> String {
    match &reach.name {
        Some(name) => format!("{name}: {}", reach.message),
        None => reach.message.clone(),
    }
}

fn describe_service(sources: &Sources, reach: &Reach) -> Vec<String> {
    let mut fields = json!(sources);
    let by_form = "by its form alone, which `waymark doctor` puts to the test";
    fields["retrieval"] = json!(format!("{} ({by_form})", describe_reach(reach)));
    let names = ["retrieval", "damaged", "dead", "suspended", "scrubbed"];
    let mut tables = vec![table_of_known(&fields, &names)];
    tables.extend(sources.troubles.iter().map(describe_source));
    spaced(&tables)
}

fn describe_source(source: &SourceTrouble) -> Vec<String> {
    let mut fields = json!(source);
    fields["error"] = json!(format!("{}: {}", source.name, source.message));
    table(&fields, &["blob", "since", "error"])
}

/// `label` says what the state is the state of.
fn describe_at(indexer: &IndexerStatus, label: &str) -> Vec<String> {
    let mut fields = json!(indexer);
    fields["indexer"] = json!(indexer.url);
    fields[label] = json!(indexer.state);
    fields["queued"] = json!(indexer.queued.as_ref().map(|queued| &queued.message));
    fields["error"] =
        json!(indexer.error.as_ref().map(|error| format!("{}: {}", error.name, error.message)));
    let names = ["indexer", label, "announced", "fetched", "confirmed", "queued", "error"];
    table_of_known(&fields, &names)
}

/// Why an index is not confirmed yet.
fn hindrance(status: &Status) -> String {
    let indexers = || status.indexers.iter();
    if let Some(error) = indexers().find_map(|indexer| indexer.error.as_ref()) {
        format!("the trouble is {}", error.name)
    } else if let Some(queued) = indexers().find_map(|indexer| indexer.queued.as_ref()) {
        format!("nothing is wrong: {}", queued.message)
    } else if status.waiting {
        "it still waits for a pack".to_owned()
    } else {
        "no trouble is known yet".to_owned()
    }
}
