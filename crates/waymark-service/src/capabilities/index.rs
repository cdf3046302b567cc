//! `space/index/add`.

use ipld_core::ipld;
use waymark_block::{Cid, Digest};
use waymark_dag::{IndexError, Policy};
use waymark_store::{IndexRecord, Publication, StoreError};
use waymark_ucan::Authorized;

use super::arguments::{optional, required};
use crate::{
    Failure, Service,
    dispatch::{Outcome, Success},
    holdings::SpaceHoldings,
    now,
};

pub(super) async fn add(service: &Service, call: &Authorized) -> Result<Outcome, Failure> {
    let digest = Digest::of(&required(call, "index")?);
    let content: Option<Cid> = optional(call, "content")?;
    let (task, space) = (call.task(), call.subject().clone());

    // Another space's proof would not do: it rests on that space's blobs and blocks.
    if let Some(proven) = service.0.catalog.index(&space, &digest).await? {
        IndexError::check_content(content.as_ref(), proven.content)?;
        return Ok(Outcome::Write(success(&proven), Vec::new()));
    }

    // Held through the commit, since the index stays in memory until then.
    let slot = service.0.proof_slots.acquire().await?;
    let mut policy = Policy::default();
    policy.limits = service.0.config.limits.index;
    policy.allow_partial_dags = service.0.config.allow_partial_dags;
    let holdings = SpaceHoldings::new(service, &space);
    let verify = move || waymark_dag::verify(&digest, content.as_ref(), &holdings, &policy);
    let index = tokio::task::spawn_blocking(verify).await??;
    let (root, slices) = (index.content(), index.slices().len());
    // A small index takes no memory to speak of, and should share its sync with many others.
    let _slot = (slices > 1024).then_some(slot);

    let signer = service.clone();
    let publication = Publication {
        task,
        space,
        index,
        publisher: service.0.publisher.clone(),
        receipt: Box::new(move |record| {
            signer.sign(task, success(record)).map_err(StoreError::unavailable)
        }),
        now: now(),
    };
    let receipt = service.0.catalog.publish(publication).await?;
    service.0.chain_changed.send_replace(());
    tracing::info!(space = %call.subject(), %root, slices, "index added");
    Ok(Outcome::Committed(receipt))
}

fn success(record: &IndexRecord) -> Success {
    ipld!({"advertisement": record.advertisement, "content": record.content, "slices": record.slices}).into()
}
