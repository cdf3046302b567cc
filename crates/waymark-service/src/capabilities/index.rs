//! `space/index/add`, and Forge's `/index/add`.

use std::sync::Arc;

use ipld_core::ipld::Ipld;
use waymark_block::{Cid, Digest};
use waymark_dag::IndexError;
use waymark_store::Added;
use waymark_ucan::{Arguments, Invocation};

use super::{Outcome, forge};
use crate::{
    Failure, Refusal,
    admission::{Call, Gate},
    arguments::{optional, required},
    bar::Bar,
    identity::Success,
    proof::Candidate,
    remote::{Locator, Remote},
    writing::Writing,
};

/// The index that `invocation` adds.
pub(super) fn named(invocation: &Invocation) -> Result<Digest, Refusal> {
    Ok(Digest::of(&required(invocation, "index")?))
}

pub(super) async fn add(
    gate: &Gate,
    bar: &Bar,
    remote: &Arc<Remote>,
    writing: &Writing,
    call: &Call,
) -> Result<Outcome, Failure> {
    let digest = named(call)?;
    let content: Option<Cid> = optional(call, "content")?;
    // Before the proof, which would otherwise fetch it, or report it as missing.
    for named in content.iter().map(Digest::of).chain([digest.clone()]) {
        bar.check(&named)?;
    }
    // Forge's `retrievalAuth` is for a storage node's own protocol, which is not spoken here.
    let (locator, describe): (_, fn(&Added) -> Success) = if forge::is_command(call) {
        (Locator::with_claims(remote, call), |_| forge::unit())
    } else {
        (Locator::for_index(remote, call, &digest).await?, success)
    };

    // Another space's proof would not do: it rests on that space's blobs and blocks. New
    // locations are proven again, so that moving a shard is done by adding its index again. So is
    // an index with a blob that ails, since its old proof no longer holds.
    if let Some(proven) = call.briefing.index.clone()
        && proven.suspension.is_none()
        && !locator.has_news_of(&digest).await?
    {
        IndexError::check_content(content.as_ref(), proven.content)?;
        gate.check_implied(call, "content", proven.content.into()).await?;
        bar.check_published(&proven).await?;
        writing.check_unchanged(call.subject(), &digest).await?;
        tracing::debug!(index = %digest, "already published");
        return Ok(Outcome::Write(describe(&Added { index: proven, versions: 0 }), Vec::new()));
    }
    let candidate =
        Candidate { digest, content, holding: call.briefing.index_blob.clone(), locator };
    Ok(Outcome::Committed(writing.publish(call, candidate, describe).await?))
}

fn success(Added { index, versions }: &Added) -> Success {
    let mut fields = Arguments::new();
    fields.insert("content".to_owned(), index.content.into());
    fields.insert("slices".to_owned(), index.slices.into());
    if !index.is_waiting() {
        fields.insert("advertisement".to_owned(), index.advertisement.into());
    }
    if *versions > 0 {
        fields.insert("versions".to_owned(), (*versions).into());
    }
    Ipld::Map(fields).into()
}
