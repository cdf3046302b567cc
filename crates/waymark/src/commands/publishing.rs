//! What the commands that publish show: their progress, and then their result.

use std::sync::{Arc, OnceLock};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};
use waymark_client::{Client, Error, Event, PublishOptions, Published};

use super::links::Links;
use crate::output::{note, table, warn_of};

/// For less than this, it matters little that every block is sent.
const MIN_BYTES_WORTH_REUSE: u64 = 16 << 20;

/// Runs `publish` with a progress bar. A failure says how far it came.
pub(super) async fn tracked(
    mut options: PublishOptions,
    publish: impl AsyncFnOnce(PublishOptions) -> Result<Published, Error>,
) -> Result<Published> {
    // It draws nothing unless standard error is a terminal.
    let style =
        ProgressStyle::with_template("{msg:8} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec}")?;
    let bar = ProgressBar::no_length().with_style(style).with_message("sending");
    let observed = bar.clone();
    let proven = Arc::new(OnceLock::new());
    let noted = Arc::clone(&proven);
    options.observer = Arc::new(move |event| match event {
        Event::Measured(bytes) => observed.set_length(bytes),
        Event::Sent(bytes) | Event::AlreadyHeld(bytes) => observed.inc(bytes),
        Event::Proving => observed.set_message("proving"),
        Event::Proven(root) => _ = noted.set(root),
        Event::CannotReuse(reason) if observed.length() >= Some(MIN_BYTES_WORTH_REUSE) => {
            observed.suspend(|| note(format_args!("sending every block, since {reason}")))
        }
        other => {
            if let Some(remark) = remark_on(&other) {
                observed.suspend(|| note(remark));
            }
        }
    });
    let published = publish(options).await;
    bar.finish_and_clear();
    published.map_err(|error| {
        let standing = match (proven.get(), &error) {
            (Some(root), _) => {
                format!(
                    "{root} is published, but `waymark ls` may lack it until you publish it again"
                )
            }
            (None, Error::OutcomeUnknown { .. }) => {
                "it is unknown whether this was published; publishing it again is safe".to_owned()
            }
            // After a refusal they are taken back.
            (None, error) if bar.position() > 0 && !matches!(error, Error::Refused { .. }) => {
                "nothing was published, and shards that arrived need not be sent again".to_owned()
            }
            (None, _) => "nothing was published".to_owned(),
        };
        anyhow::Error::new(error).context(standing)
    })
}

/// What the user should know of the choice of files.
pub(super) fn remark_on(event: &Event) -> Option<String> {
    match event {
        Event::Skipped(path, reason @ "it is hidden") if path.ends_with(".well-known") => {
            Some(format!("left out {}: {reason}; give --include .well-known", path.display()))
        }
        Event::Skipped(path, reason) => Some(format!("left out {}: {reason}", path.display())),
        Event::Unmatched(pattern) => Some(format!(
            "warning: the pattern {pattern:?} matches nothing; paths start inside the folder, \
             and an excluded folder is not entered"
        )),
        _ => None,
    }
}

/// The result as JSON, and for people.
pub(super) async fn present(client: &Client, published: &Published) -> (Value, Vec<String>) {
    warn_of(published.oversized.as_ref());
    let links = Links::of_content(client, &published.root).await;
    let mut result = describe(published, &links.url);
    let mut fields = vec!["root", "blocks", "index", "space", "advertisement", "url"];
    links.add_site(&mut result, &mut fields);
    let mut shown = result.clone();
    if published.is_waiting() {
        shown["advertisement"] = "waiting for a pack".into();
    }
    (result, table(&shown, &fields))
}

pub(super) fn describe(published: &Published, url: &str) -> Value {
    json!({
        "root": published.root.to_string(),
        "index": published.index.to_string(),
        "space": published.space,
        "advertisement": (!published.is_waiting()).then(|| published.advertisement.to_string()),
        "shards": published.shards.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "blocks": published.blocks,
        "reused": published.reused,
        "oversized": published.oversized,
        "url": url,
    })
}
