//! `space/index/add`.

use futures_util::future::try_join_all;
use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Cid, Digest};
use waymark_dag::IndexError;
use waymark_store::{Added, Change, Holding, Publication, StoreError};
use waymark_ucan::Invocation;

use crate::{
    Failure, Refusal, Service,
    admission::Call,
    arguments::{optional, required},
    dispatch::Outcome,
    identity::{Success, Ticket},
    now,
    proof::{Candidate, Proof},
    remote::Locator,
    tasks,
};

/// The index that `invocation` adds.
pub(super) fn named(invocation: &Invocation) -> Result<Digest, Refusal> {
    Ok(Digest::of(&required(invocation, "index")?))
}

pub(super) async fn add(service: &Service, call: &Call) -> Result<Outcome, Failure> {
    let digest = named(call)?;
    let content: Option<Cid> = optional(call, "content")?;
    let locator = Locator::for_index(&service.0.remote, call, &digest).await?;

    // Another space's proof would not do: it rests on that space's blobs and blocks. New
    // locations are proven again, so that moving a shard is done by adding its index again.
    if let Some(proven) = call.briefing.index.clone()
        && !locator.has_news_of(&digest).await?
    {
        IndexError::check_content(content.as_ref(), proven.content)?;
        return Ok(Outcome::Write(success(&Added { index: proven, versions: 0 }), Vec::new()));
    }

    // Held through the commit, since the index stays in memory until then.
    let slot = service.0.proof_slots.acquire().await?;
    let prover = service.0.prover.clone();
    let candidate =
        Candidate { digest, content, holding: call.briefing.index_blob.clone(), locator };
    let Proof { index, history, remote_shards, fetched } =
        tasks::blocking(move || prover.prove(candidate)).await??;
    let (root, slices) = (index.content(), index.slices().len());
    // A small index takes no memory to speak of, and should share its sync with many others.
    let _slot = (slices > 1024).then_some(slot);

    service
        .0
        .gate
        .check_room(call.subject(), fetched.iter().map(|(_, bytes)| bytes.len() as u64).sum())
        .await?;
    let cache = async |(digest, bytes): (Digest, bytes::Bytes)| {
        let holding =
            Holding { digest, size: bytes.len() as u64, cause: call.task(), inserted: now() };
        let mut writer = service.0.blobs.create(&holding.digest).await?;
        writer.append(bytes).await?;
        service
            .put_in_place(&holding.digest, writer)
            .await
            .map(|epoch| Change::Hold(call.subject().clone(), holding, epoch))
    };
    let mut changes = try_join_all(fetched.into_iter().map(cache)).await?;
    changes.extend(remote_shards.into_iter().map(Change::Remote));

    let (signer, ticket) = (service.clone(), Ticket::of(call));
    let publication = Publication {
        replay_key: call.replay_key(),
        changes,
        quota: service.0.gate.quota(call.subject()),
        space: call.subject().clone(),
        claim: service
            .0
            .config
            .advertise_claims
            .then(|| service.0.identity.index_claim(index.digest(), root))
            .transpose()?,
        index,
        history,
        publisher: service.0.identity.publisher().clone(),
        receipt: Box::new(move |record| {
            signer.0.identity.sign(ticket, success(record)).map_err(StoreError::unavailable)
        }),
        now: now(),
    };
    let receipt = service.0.catalog.publish(publication).await?;
    service.0.indexers.note_chain_changed();
    tracing::info!(space = %call.subject(), %root, slices, "index added");
    Ok(Outcome::Committed(receipt))
}

fn success(Added { index, versions }: &Added) -> Success {
    let mut value = ipld!({"advertisement": index.advertisement, "content": index.content, "slices": index.slices});
    if let (Ipld::Map(fields), 1..) = (&mut value, versions) {
        fields.insert("versions".to_owned(), (*versions).into());
    }
    value.into()
}
