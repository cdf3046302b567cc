//! `waymark admin spaces`, `admin quota` and `space usage`.

use std::cmp::Reverse;

use anyhow::Result;
use clap::Args;
use indicatif::HumanBytes;
use serde_json::json;
use waymark_client::{Limit, SpaceUsage};
use waymark_ucan::Did;

use super::{Actor, Connection, Operator};
use crate::{
    output::{Output, table},
    values,
};

#[derive(Args)]
pub(crate) struct Quota {
    /// The space's did:key
    #[arg(value_parser = values::key_did)]
    space: Did,

    /// Bytes of blobs that it may hold: a size, `unlimited`, or `default` for --max-space-bytes
    #[arg(long, value_name = "SIZE", value_parser = byte_limit)]
    bytes: Option<Limit>,

    /// Slices that it may publish: a number, `unlimited`, or `default` for --max-space-slices
    #[arg(long, value_name = "N", value_parser = slice_limit)]
    slices: Option<Limit>,

    #[command(flatten)]
    operator: Operator,
}

#[derive(Args)]
pub(crate) struct Own {
    #[command(flatten)]
    connection: Connection,

    #[command(flatten)]
    actor: Actor,
}

pub(super) async fn list(operator: Operator, output: Output) -> Result<()> {
    let (client, operator) = operator.open().await?;
    let mut spaces = client.spaces(&operator).await?;
    spaces.sort_by_key(|usage| Reverse(usage.bytes));
    let row = |[space, standing, bytes, slices, written, dags]: [String; 6]| {
        format!("{space:<56}  {standing:<12}  {bytes:<24}  {slices:<20}  {written:<24}  {dags}")
    };
    let mut lines =
        vec![row(["SPACE", "STANDING", "BYTES", "SLICES", "LAST WRITE", "DAGS"].map(String::from))];
    lines.extend(spaces.iter().map(cells).map(row));
    Ok(output.print(&json!({"spaces": spaces}), &lines)?)
}

pub(super) async fn quota(arguments: Quota, output: Output) -> Result<()> {
    let Quota { space, bytes, slices, operator } = arguments;
    let (client, operator) = operator.open().await?;
    show(&client.set_quota(&operator, &space, bytes, slices).await?, output)
}

pub(super) async fn own(Own { connection, actor }: Own, output: Output) -> Result<()> {
    let agent = actor.open()?.1.agent;
    show(&connection.open().await?.usage(&agent).await?, output)
}

pub(super) fn show(usage: &SpaceUsage, output: Output) -> Result<()> {
    let names = ["space", "standing", "bytes", "slices", "last write", "dags"];
    let shown = names.into_iter().zip(cells(usage)).collect();
    Ok(output.print(&json!(usage), &table(&shown, &names))?)
}

fn cells(usage: &SpaceUsage) -> [String; 6] {
    let standing = match (usage.banned, usage.admitted) {
        (true, _) => "banned",
        (false, true) => "admitted",
        (false, false) => "not admitted",
    };
    let bytes = match usage.quota.bytes {
        Some(most) => format!("{} of {}", HumanBytes(usage.bytes), HumanBytes(most)),
        None => HumanBytes(usage.bytes).to_string(),
    };
    let slices = match usage.quota.slices {
        Some(most) => format!("{} of {most}", usage.slices),
        None => usage.slices.to_string(),
    };
    let written = usage.last_write.clone().unwrap_or_else(|| "-".to_owned());
    let dags = if usage.partial_dags { "may be partial" } else { "must be whole" };
    [usage.space.to_string(), standing.to_owned(), bytes, slices, written, dags.to_owned()]
}

fn byte_limit(text: &str) -> Result<Limit, &'static str> {
    let limit = values::size(text).ok().map(Limit::Of).or_else(|| named_limit(text));
    limit.ok_or("expected a size such as 500MB or 4GiB, `unlimited` or `default`")
}

fn slice_limit(text: &str) -> Result<Limit, &'static str> {
    let limit = text.trim().parse().ok().map(Limit::Of).or_else(|| named_limit(text));
    limit.ok_or("expected a whole number, `unlimited` or `default`")
}

fn named_limit(text: &str) -> Option<Limit> {
    match text.trim().to_ascii_lowercase().as_str() {
        "unlimited" => Some(Limit::Unlimited),
        "default" => Some(Limit::Default),
        _ => None,
    }
}
