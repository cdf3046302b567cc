//! `waymark import`.

use std::{path::PathBuf, process::ExitCode, sync::Arc};

use anyhow::{Result, anyhow, ensure};
use clap::{Args, error::ErrorKind};
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use serde_json::{Value, json};
use url::Url;
use waymark_block::Cid;
use waymark_client::{Client, ImportEvent, ImportOptions, ImportOutcome, ImportReport, Imported};

use super::{Actor, Connection};
use crate::{
    output::{Output, counted, warn_of},
    values,
};

/// How many of an upload's missing blocks are named to a person, and in JSON.
const MISSING_SHOWN: usize = 3;
const MISSING_LISTED: usize = 1000;

#[derive(Args)]
pub(crate) struct Arguments {
    /// Shards, and folders that have shards at any depth. With --from, the CIDs of roots
    #[arg(required = true, value_name = "PATH|CID")]
    sources: Vec<PathBuf>,

    /// Fetch each CID's DAG from this trustless gateway, checking every block
    #[arg(long, value_name = "GATEWAY_URL", value_parser = values::http_url)]
    from: Option<Url>,

    /// Import only this root from the shards, which need not name it; may be repeated
    #[arg(long = "root", value_name = "CID", value_parser = values::cid, conflicts_with = "from")]
    roots: Vec<Cid>,

    /// With --from, start a new shard at this size [default: as for publish]
    #[arg(long, value_name = "SIZE", value_parser = values::size, requires = "from")]
    shard_size: Option<u64>,

    #[command(flatten)]
    connection: Connection,

    #[command(flatten)]
    actor: Actor,
}

pub(crate) async fn run(arguments: Arguments, output: Output) -> Result<ExitCode> {
    let Arguments { sources, from, roots, shard_size, connection, actor } = arguments;
    let from = from.map(|gateway| (gateway, cids(&sources)));
    let client = connection.open().await?;
    let agent = actor.open()?.1.agent;

    let bar = ProgressBar::no_length();
    let mut options = ImportOptions::default();
    options.roots = roots;
    options.shard_size = shard_size.unwrap_or(options.shard_size);
    options.observer = show_progress(&bar)?;
    let report = match from {
        Some((gateway, roots)) => client.import_from(&agent, &gateway, &roots, options).await,
        None => client.import(&agent, &sources, options).await,
    };
    bar.finish_and_clear();
    let report = report?;

    for upload in &report.uploads {
        if let ImportOutcome::Published(published) = &upload.outcome {
            warn_of(published.oversized.as_ref());
        }
    }
    let mut result = describe(&client, &report);
    result["space"] = json!(agent.space());
    output.print(&result, &lines(&report))?;
    judge(report)
}

/// A word that is no CID is a fault of the command line, as it is for any other command.
fn cids(words: &[PathBuf]) -> Vec<Cid> {
    let parse = |word: &PathBuf| {
        values::cid(&word.to_string_lossy()).unwrap_or_else(|expected| {
            let message = format!("invalid value {word:?} for a CID to fetch: {expected}\n");
            clap::Error::raw(ErrorKind::InvalidValue, message).exit()
        })
    };
    words.iter().map(parse).collect()
}

/// It draws nothing unless standard error is a terminal.
fn show_progress(bar: &ProgressBar) -> Result<Arc<dyn Fn(ImportEvent) + Send + Sync>> {
    let measured =
        ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec}")?;
    let unmeasured = ProgressStyle::with_template("{msg} {bytes} {bytes_per_sec}")?;
    let bar = bar.clone();
    Ok(Arc::new(move |event| {
        let (doing, bytes) = match event {
            ImportEvent::Advanced(bytes) => return bar.inc(bytes),
            ImportEvent::Reading(bytes) => ("checking".to_owned(), Some(bytes)),
            ImportEvent::Starting { number, of, bytes } => {
                (format!("upload {number} of {of}"), bytes)
            }
            _ => return,
        };
        bar.set_style(if bytes.is_some() { measured.clone() } else { unmeasured.clone() });
        bar.reset();
        bar.set_length(bytes.unwrap_or(0));
        bar.set_message(doing);
    }))
}

fn state(upload: &Imported) -> &'static str {
    match upload.outcome {
        ImportOutcome::Published(_) if upload.missing.is_empty() => "imported",
        ImportOutcome::Published(_) => "partial",
        ImportOutcome::Present => "present",
        ImportOutcome::Incomplete => "incomplete",
        ImportOutcome::Failed(_) => "failed",
        _ => "skipped",
    }
}

fn describe(client: &Client, report: &ImportReport) -> Value {
    let upload = |upload: &Imported| {
        let mut fields = match &upload.outcome {
            ImportOutcome::Published(published) => {
                let url = client.public_url(&format!("/ipfs/{}", upload.root));
                super::publishing::describe(published, &url)
            }
            ImportOutcome::Failed(error) => json!({"error": error.to_string()}),
            _ => json!({}),
        };
        fields["root"] = json!(upload.root.to_string());
        fields["state"] = json!(state(upload));
        fields["inferred"] = json!(upload.is_inferred);
        fields["files"] = upload.files.iter().map(|path| path.to_string_lossy()).collect();
        fields["sent"] = json!(upload.sent);
        fields["missing"] =
            upload.missing.iter().take(MISSING_LISTED).map(ToString::to_string).collect();
        fields["missingCount"] = json!(upload.missing.len());
        fields["missingShards"] = upload.missing_shards.iter().map(ToString::to_string).collect();
        fields
    };
    let files = report.files.iter().map(|file| {
        json!({"path": file.path.to_string_lossy(), "state": file.fault.name(), "reason": file.reason})
    });
    json!({
        "complete": report.is_whole() && !report.uploads.is_empty(),
        "uploads": Vec::from_iter(report.uploads.iter().map(upload)),
        "files": Vec::from_iter(files),
    })
}

fn lines(report: &ImportReport) -> Vec<String> {
    let mut lines = Vec::new();
    for upload in &report.uploads {
        let details = details(upload).join("; ");
        lines.push(format!("{:<10} {}: {details}", state(upload), upload.root));
    }
    for file in &report.files {
        lines.push(format!("{:<10} {}: {}", file.fault.name(), file.path.display(), file.reason));
    }
    let whole = report.uploads.iter().filter(|upload| upload.is_whole()).count();
    let sent = HumanBytes(report.uploads.iter().map(|upload| upload.sent).sum());
    lines.push(format!("{whole} of {} uploads are whole; sent {sent}", report.uploads.len()));
    lines
}

fn details(upload: &Imported) -> Vec<String> {
    let mut details = Vec::new();
    match &upload.outcome {
        ImportOutcome::Published(published) => {
            let sent = HumanBytes(upload.sent);
            details.push(format!("{}, sent {sent}", counted(published.shards.len(), "shard")));
        }
        ImportOutcome::Present => details.push("the space has all of it".to_owned()),
        ImportOutcome::Failed(error) => details.push(error.to_string()),
        ImportOutcome::Incomplete => {}
        _ => details.push("the service went away before its turn".to_owned()),
    }
    if upload.is_inferred {
        details.push("no shard names this root, so it was found through the links".to_owned());
    }
    let shown = Vec::from_iter(upload.missing.iter().take(MISSING_SHOWN).map(ToString::to_string));
    match upload.missing.len() {
        0 => {}
        1 if upload.missing[0] == (&upload.root).into() => {
            details.push("it lacks its root block".to_owned());
        }
        1..=MISSING_SHOWN => details.push(format!("it lacks {}", shown.join(", "))),
        count => details.push(format!("it lacks {count} blocks, such as {}", shown.join(", "))),
    }
    for shard in &upload.missing_shards {
        details.push(format!("its index lists the shard {shard}, which was not found"));
    }
    details
}

/// A refusal or an outage gives the exit code that it would for `publish`.
fn judge(report: ImportReport) -> Result<ExitCode> {
    ensure!(!report.uploads.is_empty(), "nothing was imported, since no upload was found");
    if report.is_whole() {
        return Ok(ExitCode::SUCCESS);
    }
    let uploads = report.uploads.iter().filter(|upload| !upload.is_whole()).count();
    let files = report.files.iter().filter(|file| file.fault.is_loss()).count();
    let summary = format!(
        "not whole: {}; damaged or unclaimed: {}. Mend or remove what the report names, and import \
         again, which sends only what the space lacks",
        counted(uploads, "upload"),
        counted(files, "file"),
    );
    // An outage ends the import, so the last failure is the one that tells most.
    let failure = report.uploads.into_iter().rev().find_map(|upload| match upload.outcome {
        ImportOutcome::Failed(error) => Some(error),
        _ => None,
    });
    Err(match failure {
        Some(error) => anyhow::Error::new(error).context(summary),
        None => anyhow!(summary),
    })
}
