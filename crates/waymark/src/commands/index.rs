//! `waymark index`.

use std::{io::Write, path::PathBuf, process::ExitCode};

use anyhow::{Context, Result};
use clap::Subcommand;
use serde_json::{Value, json};
use waymark_block::{Cid, Digest, Link, codec};
use waymark_client::{
    build_index,
    files::{draft_in, folder_of},
    read_index, verify_index,
};
use waymark_dag::{Policy, Slice};

use crate::{
    output::{Output, spinner, table, warn_of},
    values,
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Write the index of some CARs, as the Storacha clients would
    Build {
        /// The shards
        #[arg(required = true, value_name = "CAR")]
        shards: Vec<PathBuf>,
        /// The index file to make
        #[arg(long, short, value_name = "FILE")]
        output: PathBuf,
        /// The root of the DAG [default: the one that the CARs name]
        #[arg(long, value_name = "CID", value_parser = values::cid)]
        root: Option<Cid>,
    },
    /// Show what an index says, without proving it
    Inspect {
        /// The index file
        index: PathBuf,
        /// List every slice
        #[arg(long)]
        slices: bool,
    },
    /// Prove an index against its shards, as the service would. It exits with 1 if it is false
    Verify {
        /// The index file
        index: PathBuf,
        /// The shards, and any shard lists that are files of their own
        #[arg(required = true, value_name = "SHARD")]
        shards: Vec<PathBuf>,
        /// Accept a DAG with missing blocks. Every slice is still proven
        #[arg(long)]
        allow_partial_dags: bool,
    },
}

pub(crate) fn run(command: Command, output: Output) -> Result<ExitCode> {
    let progress = spinner("reading");
    let (result, for_people) = match command {
        Command::Build { shards, output, root } => {
            let (root, archive) = build_index(&shards, root)?;
            let write = || -> Result<()> {
                let mut draft = draft_in(folder_of(&output))?;
                draft.write_all(&archive)?;
                draft.persist_noclobber(&output).map_err(|failed| failed.error)?;
                Ok(())
            };
            write().with_context(|| {
                format!("cannot make {}, and no file is ever replaced", output.display())
            })?;
            let result = json!({
                "index": name(&Digest::sha256(&archive)),
                "root": root.to_string(),
                "shards": shards.len(),
            });
            (result.clone(), table(&result, &["index", "root", "shards"]))
        }
        Command::Inspect { index, slices } => inspect(&index, slices)?,
        Command::Verify { index, shards, allow_partial_dags } => {
            let mut policy = Policy::default();
            policy.allow_partial_dags = allow_partial_dags;
            let index = verify_index(&index, &shards, &policy)?;
            let oversized = index.oversized();
            progress.suspend(|| warn_of(oversized.as_ref()));
            let result = json!({
                "index": name(index.digest()),
                "root": root_of(index.content(), index.is_rootless()),
                "proven": index.slices().len(),
                "oversized": oversized,
            });
            (result.clone(), describe(&result, &["index", "root", "proven"]))
        }
    };
    drop(progress);
    output.print(&result, &for_people)?;
    Ok(ExitCode::SUCCESS)
}

fn inspect(path: &std::path::Path, with_slices: bool) -> Result<(Value, Vec<String>)> {
    let (index, listing) = read_index(path)?;
    let mut result =
        json!({"index": name(&index), "root": root_of(listing.content, listing.is_rootless())});
    let mut lines = describe(&result, &["index", "root"]);
    let mut shards = Vec::new();
    for (blob, slices) in &listing.shards {
        let mut shard = json!({"shard": name(blob), "count": slices.len()});
        lines.push(format!("{} with {} slices", table(&shard, &["shard"]).concat(), slices.len()));
        if with_slices {
            let describe_slice = |Slice { digest, offset, length }: &Slice| {
                lines.push(format!("  {digest} {offset:>12} {length:>12}"));
                json!({"digest": digest.to_string(), "offset": offset, "length": length})
            };
            shard["slices"] = slices.iter().map(describe_slice).collect();
        }
        shards.push(shard);
    }
    result["shards"] = shards.into();
    Ok((result, lines))
}

fn root_of(content: Cid, is_rootless: bool) -> Value {
    if is_rootless { Value::Null } else { content.to_string().into() }
}

/// As [`table`], with words in place of a root that is null.
fn describe(result: &Value, fields: &[&str]) -> Vec<String> {
    let mut shown = result.clone();
    if shown["root"].is_null() {
        shown["root"] = "none: the index is in Forge's form, and says nothing of any DAG".into();
    }
    table(&shown, fields)
}

fn name(archive: &Digest) -> String {
    Link::new(codec::CAR, archive.clone()).to_string()
}
