//! Turns REST writes into the invocations that a client would have sent.

use std::{convert::Infallible, sync::Arc};

use bytes::Bytes;
use futures_util::stream;
use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Cid, Digest, codec};
use waymark_dag::{IndexBuilder, Slice};
use waymark_manifest::entity::{Append, Edit, Invalid, Pi, Version};
use waymark_store::{Conflict, StoreError};
use waymark_ucan::{Capability, Did, v09::bridge::Credentials};

use crate::{
    Failure, Fault, Refusal, RefusalName, dispatch,
    identity::{from_stored, nonce},
    parts::Parts,
    tasks,
};

/// One request's authority over one space.
pub struct Writer {
    pub(super) parts: Arc<Parts>,
    credentials: Credentials,
    space: Did,
    /// Blobs that it stored, and that no index needs yet.
    loose: Vec<Digest>,
}

impl Writer {
    pub(crate) fn new(parts: &Arc<Parts>, credentials: Credentials) -> Result<Self, Refusal> {
        let Some(space) = credentials.spaces().next() else {
            return Err(Refusal::new(RefusalName::Unauthorized, "the token names no space"));
        };
        Ok(Self { parts: Arc::clone(parts), credentials, space, loose: Vec::new() })
    }

    /// Whether it may add indexes to its space. Each write is authorised again when it runs.
    pub async fn check_authority(&self) -> Result<(), Failure> {
        self.parts
            .gate
            .check_granted(&self.credentials, self.capability("space/index/add"))
            .await?;
        self.parts.gate.admit_space(&self.space).await
    }

    /// Makes version 1, under a new PI unless one is given.
    pub async fn create(mut self, pi: Option<Pi>, edit: Edit) -> Result<Version, Failure> {
        let time = self.parts.clock.now_millis();
        let random = nonce()?;
        let pi = pi.unwrap_or_else(|| Pi::new(time as u64, std::array::from_fn(|at| random[at])));
        self.publish(Version::first(pi, edit, time).map_err(Refusal::from)?).await
    }

    /// Makes the next version of `pi`.
    pub async fn append(mut self, pi: &Pi, request: Append) -> Result<Version, Failure> {
        let conflict = |conflict: Conflict| Failure::from(StoreError::entity(pi, conflict));
        let standing = self.parts.catalog.standing(pi).await?;
        let (Some(owner), Some(tip)) = (standing.owner, standing.tip) else {
            return Err(conflict(Conflict::Absent));
        };
        self.space = self
            .credentials
            .spaces()
            .find(|space| *space == owner)
            .ok_or_else(|| conflict(Conflict::NotOwner))?;
        let Append { expect_tip, edit, children_field, .. } = request;
        if expect_tip.len() > 200 || expect_tip.parse().ok() != Some(tip.cid) {
            let message =
                format!("the tip of {pi} is {}; make the change again on the tip", tip.cid);
            return Err(Refusal::new(RefusalName::StaleTip, message)
                .with("actual", tip.cid.to_string())
                .with("expect", format!("{expect_tip:.200}"))
                .into());
        }
        let added = edit.children_add.clone();
        let blame = |child: &Pi, message: &str| {
            let position = added.iter().position(|added| added == child).unwrap_or_default();
            Refusal::from(Invalid::at(&format!("{children_field}.{position}"), message))
        };
        if added.contains(pi) {
            return Err(blame(pi, "must not be the entity itself").into());
        }
        let tip = self.parts.catalog.version(tip.cid).await?;
        let tip = tip.ok_or_else(|| conflict(Conflict::Absent))?;
        let next = tip.next(edit, self.parts.clock.now_millis()).map_err(Refusal::from)?;
        let outcome = self.publish(next).await;
        // The catalog names the child, and the caller wants its place in the request.
        if let Err(Failure::Refused(refusal)) = &outcome
            && let Some(Ipld::String(child)) = refusal.detail("child")
            && let Ok(child) = child.parse()
        {
            return Err(blame(&child, "is above the entity, which would make a cycle").into());
        }
        outcome
    }

    async fn publish(&mut self, version: Version) -> Result<Version, Failure> {
        self.check(&version).await?;
        let added = async {
            let bytes = version.block().bytes().clone();
            let length = bytes.len() as u64;
            let digest = self.store(bytes).await?;
            let mut index = IndexBuilder::default();
            index.add(digest.clone(), [Slice { digest, offset: 0, length }]);
            self.add_index(index, version.cid()).await
        };
        let failure = match added.await {
            Ok(value) if value.get("versions").ok().flatten() == Some(&Ipld::Integer(1)) => {
                return Ok(version);
            }
            // A twin request made the very same block in the same millisecond, and only one may win.
            Ok(_) => Fault::new("the entity changed meanwhile").into(),
            Err(failure) => failure,
        };
        self.drop_loose().await;
        // If another write won the race, that explains the failure best.
        self.check(&version).await?;
        Err(failure)
    }

    /// Refuses early what the commit would refuse in the end.
    async fn check(&self, version: &Version) -> Result<(), Failure> {
        let manifest = version.manifest();
        let standing = self.parts.catalog.standing(&manifest.pi).await?;
        Ok(standing.admits(&self.space, manifest)?)
    }

    pub(super) async fn store(&mut self, bytes: Bytes) -> Result<Digest, Failure> {
        let (digest, bytes) = tasks::blocking(move || (Digest::sha256(&bytes), bytes)).await?;
        let blob = ipld!({"digest": Ipld::from(digest.as_bytes()), "size": bytes.len()});
        let value = self.invoke(self.capability("space/blob/add").with("blob", blob)).await?;
        if let Some(put) = allocation_in(&value) {
            let body = stream::iter([Ok::<_, Infallible>(bytes)]);
            self.parts.writing.put_blob(&digest, Some(put), None, body).await?;
            self.loose.push(digest.clone());
        }
        Ok(digest)
    }

    pub(super) async fn add_index(
        &mut self,
        index: IndexBuilder,
        root: Cid,
    ) -> Result<Ipld, Failure> {
        let index =
            self.store(index.encode(root)?.into()).await?.to_cid(codec::CAR).map_err(Fault::new)?;
        let value = self
            .invoke(self.capability("space/index/add").with("index", index).with("content", root))
            .await?;
        self.loose.clear();
        Ok(value)
    }

    /// Gives back what a failed write stored, if the token allows that.
    pub async fn drop_loose(&mut self) {
        for blob in std::mem::take(&mut self.loose) {
            let remove = self.capability("space/blob/remove").with("digest", blob.as_bytes());
            _ = self.invoke(remove.with("ifUnused", true)).await;
        }
    }

    pub(super) fn capability(&self, ability: &str) -> Capability {
        Capability::new(ability, &self.space)
    }

    pub(super) async fn invoke(&self, capability: Capability) -> Result<Ipld, Failure> {
        let invocation = self.parts.gate.invocation(&self.credentials, capability)?;
        let receipt = from_stored(dispatch::run(&self.parts, &invocation).await?)?;
        Ok(receipt.result().map_err(|_| Fault::new("a stored receipt is a failure"))?.clone())
    }
}

/// The allocation in the address that `space/blob/add` answered, unless the space holds the blob already.
fn allocation_in(answer: &Ipld) -> Option<Cid> {
    let Ipld::String(url) = answer.get("address").ok()??.get("url").ok()?? else { return None };
    url.rsplit_once('=')?.1.parse().ok()
}
