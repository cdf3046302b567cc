//! Imports DAGs from a trustless gateway.

use std::{
    collections::HashSet,
    mem,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use url::Url;
use waymark_block::{Cid, Link};
use waymark_dag::{can_link, links_of, unixfs::BlockSink};

use super::{ImportEvent, ImportOptions, ImportOutcome, ImportReport, Imported, gateway::Gateway};
use crate::{
    Agent, Client, Error, Event, PublishOptions, Result, UploadState, publish::ShardWriter,
};

impl Client {
    /// Imports the DAG under each of `roots` from the trustless gateway at `gateway`, which need
    /// not be trusted. It goes on past a DAG that it cannot import, so see [`ImportReport::is_whole`].
    pub async fn import_from(
        &self,
        agent: &Agent,
        gateway: &Url,
        roots: &[Cid],
        options: ImportOptions,
    ) -> Result<ImportReport> {
        let mut distinct = HashSet::new();
        let roots = Vec::from_iter(roots.iter().filter(|root| distinct.insert(Link::from(*root))));
        // An agent that may not list the uploads only fetches more than it needs to.
        let listed = self.uploads_with_states(agent).await.unwrap_or_default();
        let present = listed.iter().filter(|upload| upload.state == Some(UploadState::Published));
        let present: HashSet<Link> = present.map(|upload| Link::from(&upload.root)).collect();

        let mut report = ImportReport::default();
        let mut is_away = false;
        for (root, number) in roots.iter().zip(1..) {
            let mut upload = Imported::new(**root);
            if present.contains(&Link::from(*root)) {
                upload.outcome = ImportOutcome::Present;
            } else if !is_away {
                (options.observer)(ImportEvent::Starting { number, of: roots.len(), bytes: None });
                self.fetch_one(agent, gateway, &mut upload, &options).await?;
                is_away = upload.has_lost_the_service();
            }
            report.uploads.push(upload);
        }
        Ok(report)
    }

    async fn fetch_one(
        &self,
        agent: &Agent,
        url: &Url,
        upload: &mut Imported,
        options: &ImportOptions,
    ) -> Result<()> {
        let root = upload.root;
        let mut gateway = Gateway::new(url, self.transport.to(url)?)?;
        let missing = Arc::new(Mutex::new(Vec::new()));
        let noted = Arc::clone(&missing);
        let observer = Arc::clone(&options.observer);
        let encode = move |shards: &mut ShardWriter| {
            let gaps = copy(&mut gateway, root, shards, &*observer)?;
            let lacks_root = gaps.contains(&Link::from(&root));
            *noted.lock().unwrap_or_else(PoisonError::into_inner) = gaps;
            // With any other gap the proof judges, since the space may have the block or not need it.
            if lacks_root { Err(Error::NotFound(root.to_string())) } else { Ok(root) }
        };
        let sent = Arc::new(AtomicU64::new(0));
        let counted = Arc::clone(&sent);
        let count = move |event| {
            if let Event::Sent(bytes) = event {
                counted.fetch_add(bytes, Relaxed);
            }
        };
        let publishing = PublishOptions {
            shard_size: options.shard_size,
            observer: Arc::new(count),
            ..PublishOptions::default()
        };
        let verdict = self.publish_blocks(agent, publishing, encode).await;

        upload.sent = sent.load(Relaxed);
        upload.missing = mem::take(&mut missing.lock().unwrap_or_else(PoisonError::into_inner));
        if upload.missing.contains(&Link::from(&root)) {
            upload.outcome = ImportOutcome::Incomplete;
        } else {
            self.settle(agent, upload, verdict).await;
        }
        Ok(())
    }
}

/// Returns the blocks that the gateway lacks. The order is always depth first, whatever the
/// gateway's, so that a second try cuts the same shards and need not send them again.
fn copy(
    gateway: &mut Gateway,
    root: Cid,
    sink: &mut impl BlockSink,
    observer: &dyn Fn(ImportEvent),
) -> Result<Vec<Link>> {
    let mut missing = Vec::new();
    let mut seen = HashSet::new();
    let mut unvisited = vec![Link::from(&root)];
    while let Some(link) = unvisited.pop() {
        if !seen.insert(link.clone()) {
            continue;
        }
        let bytes = if let Some(inline) = link.digest.inline_content() {
            inline
        } else if let Some(block) = gateway.get(&link)? {
            let bytes = block.bytes().clone();
            observer(ImportEvent::Advanced(bytes.len() as u64));
            sink.put(block)?;
            bytes
        } else {
            missing.push(link);
            continue;
        };
        if can_link(link.codec) {
            // The proof refuses a block that is not valid in its codec, and names it.
            let children = links_of(link.codec, &bytes).unwrap_or_default();
            unvisited.extend(children.into_iter().rev().map(Link::detached));
        }
    }
    Ok(missing)
}
