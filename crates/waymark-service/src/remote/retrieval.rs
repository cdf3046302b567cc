//! The `retrievalAuth` delegation, with which a holder lets us read its index from a storage node.

use std::{collections::HashSet, sync::Arc};

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Block, Cid, Digest};
use waymark_fetch::{Download, FetchError, Target};
use waymark_store::Source;
use waymark_ucan::{Authorized, Bundle, Capability, Dialect, Did, SignedTask, Task, dag_json, v09};

use super::{Remote, target};
use crate::{Failure, Fault, Refusal, RefusalName, admission::Audience, identity::nonce};

const RETRIEVE: &str = "space/content/retrieve";
const HEADER: &str = "x-agent-message";
const MAX_HEADER_BYTES: usize = 4096;
const NOT_EXTENDED: u16 = 510;
const LIFETIME_SECONDS: i64 = 300;

pub(super) struct Retrieval {
    pub(super) index: Digest,
    space: Did,
    delegation: Cid,
    /// The first and last byte that the delegation allows, if it says.
    range: Option<Ipld>,
    bundle: Arc<Bundle>,
}

impl Retrieval {
    /// The delegation that came with `call`, if one did. It must let us read the index.
    pub(super) async fn check(
        remote: &Remote,
        call: &Authorized,
        index: &Digest,
    ) -> Result<Option<Self>, Failure> {
        let Some(fact) = call.fact("retrievalAuth") else { return Ok(None) };
        let refuse = |reason: &dyn std::fmt::Display| {
            let message =
                format!("`retrievalAuth` does not let this service read the index: {reason}");
            Refusal::new(RefusalName::InvalidRetrievalAuth, message)
                .about(index)
                .with("field", "retrievalAuth")
        };
        let delegation = Cid::try_from(fact.clone()).map_err(|_| refuse(&"it is not a link"))?;
        let token = call.bundle().v09_token(&delegation).map_err(|error| refuse(&error))?;
        let range = token
            .content()
            .capabilities
            .iter()
            .find_map(|grant| grant.arguments.get("range"))
            .cloned();
        let retrieval = Self {
            index: index.clone(),
            space: call.subject().clone(),
            delegation,
            range,
            bundle: Arc::clone(call.bundle()),
        };

        // Judged as the node will judge it: as the proof of our own invocation.
        let trial = [retrieval.sign(remote, remote.identity.did(), 1)?];
        let message = Dialect::V09.encode_request(&trial, retrieval.proofs())?;
        let request = Dialect::V09
            .decode_request(&message, &remote.limits.message)
            .map_err(|error| refuse(&error))?;
        for invocation in request.invocations {
            let invocation = invocation.map_err(|error| refuse(&error))?;
            remote
                .gate
                .authorize(&invocation, Audience::Service)
                .await?
                .map_err(|error| refuse(&error))?;
        }
        Ok(Some(retrieval))
    }

    /// Asks `source` for the index. A chain too long for one header goes a proof at a time.
    pub(super) async fn open(
        &self,
        remote: &Remote,
        source: &Source,
    ) -> Result<Download, FetchError> {
        let unsendable = FetchError::Protocol("the retrieval delegation cannot be sent");
        let url = target(source)?.url;
        let by_host = || format!("did:web:{}", url.host_str()?).parse().ok();
        let node = source.node.clone().or_else(by_host).ok_or(unsendable.clone())?;
        let size = source.length.unwrap_or(remote.limits.index.index_bytes);
        let invocation = self.sign(remote, &node, size).map_err(|_| unsendable.clone())?;
        let encode = |blocks: Vec<&Block>| {
            v09::encode_header(invocation.task, blocks)
                .ok()
                .filter(|header| header.len() <= MAX_HEADER_BYTES)
        };

        let mut unsent = self.proofs();
        let mut header = encode([&unsent[..], &[&invocation.block]].concat())
            .or_else(|| encode(vec![&invocation.block]));
        loop {
            let target = Target {
                url: url.clone(),
                credential: Some((HEADER, header.ok_or(unsendable.clone())?)),
            };
            match remote.fetcher.open(target, source.offset, source.length).await {
                Err(FetchError::Status(NOT_EXTENDED, body)) => {
                    let wanted = first_missing_proof(remote, &body);
                    let next = unsent.iter().position(|proof| Some(*proof.cid()) == wanted);
                    header = encode(vec![
                        unsent.swap_remove(next.ok_or(FetchError::Status(NOT_EXTENDED, body))?),
                    ]);
                }
                other => return other,
            }
        }
    }

    fn sign(&self, remote: &Remote, node: &Did, size: u64) -> Result<SignedTask, Fault> {
        let capability = Capability::new(RETRIEVE, &self.space)
            .with("blob", ipld!({"digest": Ipld::from(self.index.as_bytes())}))
            .with("range", self.range.clone().unwrap_or(ipld!([0, size.saturating_sub(1)])));
        let task = Task {
            proofs: vec![self.delegation],
            expires: Some(remote.clock.now() + LIFETIME_SECONDS),
            nonce: nonce()?,
            ..Task::new(node, capability)
        };
        Ok(Dialect::V09.sign(task, remote.identity.signer())?)
    }

    /// The delegation and its proofs, and nothing else of the message.
    fn proofs(&self) -> Vec<&Block> {
        let mut seen = HashSet::new();
        let mut unread = vec![self.delegation];
        let mut blocks = Vec::new();
        while let Some(cid) = unread.pop() {
            if seen.insert(cid)
                && let Ok(token) = self.bundle.v09_token(&cid)
            {
                unread.extend(&token.content().proofs);
                blocks.extend(self.bundle.block(&cid));
            }
        }
        blocks
    }
}

fn first_missing_proof(remote: &Remote, body: &[u8]) -> Option<Cid> {
    let answer = dag_json::decode(body, &remote.limits.message).ok()?;
    answer.take("proofs").ok()??.take(0).ok()??.try_into().ok()
}
