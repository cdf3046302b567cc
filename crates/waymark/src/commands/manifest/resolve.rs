//! `waymark manifest resolve`.

use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};
use waymark_manifest::{
    Manifest, Severity,
    archives::Timestamp,
    paths::{Paths, Target},
};

use super::Input;
use crate::output::{Output, note, spaced, table_of_known};

#[derive(Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    input: Input,

    /// A path, where "" is the root; or for web archives, a page's URL
    key: String,

    /// The time of the capture, as YYYYMMDDhhmmss or its start, or in ISO 8601 [default: now]
    #[arg(long, value_name = "TIMESTAMP")]
    at: Option<Timestamp>,

    /// The archive's collection [default: each that is listed]
    #[arg(long, value_name = "ID")]
    collection: Option<String>,

    /// Take KEY for a replay link, and say which archive, time and page it means
    #[arg(long, conflicts_with_all = ["at", "collection"])]
    reverse: bool,
}

pub(super) async fn run(arguments: Arguments, output: Output) -> Result<ExitCode> {
    let report = arguments.input.check().await?;
    let key = arguments.key.as_str();
    // As gateways do, it answers from an invalid manifest if it can.
    report.findings.iter().filter(|finding| finding.severity == Severity::Error).for_each(note);
    ensure!(report.is_valid() || !arguments.input.strict, "the manifest is invalid");
    let (json, for_people) = match report.manifest.context("the manifest cannot be read")? {
        Manifest::Paths(site) => {
            let target = resolve_path(&site, key)?;
            (json!({"id": target.id, "fallback": target.is_fallback}), vec![target.id.to_owned()])
        }
        Manifest::Dataset(dataset) => {
            let found =
                dataset.resolve(key).with_context(|| format!("the dataset has no path {key:?}"))?;
            let mut lines = tables(
                &found["parts"],
                &["path", "cid", "piece_cid", "file_offset", "byte_length"],
            );
            lines.extend(tables(&found["contents"], &["name", "type", "byte_length"]));
            (found, lines)
        }
        Manifest::Archives(archives) if arguments.reverse => {
            let capture =
                json!(archives.reverse(key).context("it is not a link of any of these archives")?);
            (
                capture.clone(),
                tables(&json!([capture]), &["archive", "collection", "timestamp", "url", "api"]),
            )
        }
        Manifest::Archives(archives) => {
            let time = arguments.at.unwrap_or_else(|| jiff::Timestamp::now().into());
            let links = archives
                .lookup(key, &time, arguments.collection.as_deref())
                .map_err(|cause| anyhow!(cause))?;
            ensure!(
                !links.is_empty(),
                "no archive here {}",
                if arguments.collection.is_some() {
                    "has that collection"
                } else {
                    "could be read"
                }
            );
            let fields = [
                "archive",
                "name",
                "collection",
                "collection_pattern",
                "replay",
                "raw",
                "calendar",
                "timegate",
                "timemap",
                "cdx",
            ];
            (json!({"url": key, "archives": links}), tables(&json!(links), &fields))
        }
        Manifest::Entity(entity) => {
            let cid = entity
                .components
                .get(key)
                .with_context(|| format!("the entity has no component {key:?}"))?;
            (json!({"cid": cid.to_string()}), vec![cid.to_string()])
        }
        _ => bail!("this format has nothing to resolve"),
    };
    output.print(&json, &for_people)?;
    Ok(ExitCode::SUCCESS)
}

/// Says so if it is only the fallback that answers.
fn resolve_path<'a>(site: &'a Paths, key: &str) -> Result<Target<'a>> {
    if let Some(target) = match_path(site, key) {
        return Ok(target);
    }
    let bare = key.trim_start_matches('/');
    let lack = if bare.is_empty() { "no index".to_owned() } else { format!("no path {key:?}") };
    let slashed = format!("/{key}");
    let advice = if match_path(site, bare).is_some() {
        format!("; its key has no leading slash: try {bare:?}")
    } else if match_path(site, &slashed).is_some() {
        format!("; its key has a leading slash: try {slashed:?}")
    } else if bare != key && !bare.is_empty() {
        "; a key usually has no leading slash".to_owned()
    } else {
        String::new()
    };
    let Some(fallback) = site.resolve(key) else {
        bail!("the manifest has {lack}, and no fallback{advice}");
    };
    note(format_args!("the manifest has {lack}, so it fell back to its fallback{advice}"));
    Ok(fallback)
}

/// A gateway decodes a request once. A key that was typed as it is written should work too.
fn match_path<'a>(site: &'a Paths, key: &str) -> Option<Target<'a>> {
    let decoded = percent_decode_str(key).decode_utf8().unwrap_or(key.into());
    let targets = [site.resolve(&decoded), site.resolve(key)];
    targets.into_iter().flatten().find(|target| !target.is_fallback)
}

fn tables(rows: &Value, fields: &[&str]) -> Vec<String> {
    let rows = rows.as_array().into_iter().flatten();
    spaced(&rows.map(|row| table_of_known(row, fields)).collect::<Vec<_>>())
}
