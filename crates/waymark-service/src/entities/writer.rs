//! Turns REST writes into the invocations that a client would have sent.

use std::convert::Infallible;

use bytes::Bytes;
use futures_util::stream;
use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Cid, Digest, codec};
use waymark_dag::{IndexBuilder, Slice};
use waymark_manifest::entity::{Append, Edit, Invalid, Pi, Version};
use waymark_store::{Conflict, StoreError};
use waymark_ucan::{Capability, Did, v09::bridge::Credentials};

use crate::{
    Failure, Fault, Refusal, RefusalName, Service, dispatch,
    identity::{from_stored, nonce},
    tasks,
};

/// One request's authority over one space.
pub struct Writer {
    pub(super) service: Service,
    credentials: Credentials,
    space: Did,
    /// Blobs that it stored, and that no index needs yet.
    loose: Vec<Digest>,
}

impl Service {
    /// Acts with `credentials` on the space that they name. Nothing is authorised until it writes.
    pub fn writer(&self, credentials: Credentials) -> Result<Writer, Refusal> {
        let space = credentials
            .spaces()
            .next()
            .ok_or_else(|| Refusal::new(RefusalName::Unauthorized, "the token names no space"))?;
        Ok(Writer { service: self.clone(), credentials, space, loose: Vec::new() })
    }

    /// Acts on the service's own space, if `anonymous_entities` is set.
    pub fn anonymous_writer(&self) -> Option<Writer> {
        self.0
            .config
            .anonymous_entities
            .then(|| self.writer(Credentials::of_owner(self.0.identity.signer().as_key())).ok())?
    }
}

impl Writer {
    /// Whether it may add indexes to its space. Each write is authorised again when it runs.
    pub async fn check_authority(&self) -> Result<(), Failure> {
        self.service
            .0
            .gate
            .check_granted(&self.credentials, self.capability("space/index/add"))
            .await?;
        self.service.0.gate.admit_space(&self.space).await
    }

    /// Makes version 1, under a new PI unless one is given.
    pub async fn create(mut self, pi: Option<Pi>, edit: Edit) -> Result<Version, Failure> {
        let (time, random) = (self.service.0.clock.now_millis(), nonce()?);
        let pi = pi.unwrap_or_else(|| Pi::new(time as u64, std::array::from_fn(|at| random[at])));
        self.publish(Version::first(pi, edit, time).map_err(Refusal::from)?).await
    }

    /// Makes the next version of `pi`.
    pub async fn append(mut self, pi: &Pi, request: Append) -> Result<Version, Failure> {
        let conflict = |conflict: Conflict| Failure::from(StoreError::entity(pi, conflict));
        let standing = self.service.0.catalog.standing(pi).await?;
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
        let tip =
            self.service.version(pi, tip.cid).await?.ok_or_else(|| conflict(Conflict::Absent))?;
        match self
            .publish(tip.next(edit, self.service.0.clock.now_millis()).map_err(Refusal::from)?)
            .await
        {
            Err(Failure::Refused(refusal)) => Err(match refusal
                .detail("child")
                .and_then(|child| String::try_from(child.clone()).ok()?.parse().ok())
            {
                Some(child) => blame(&child, "is above the entity, which would make a cycle"),
                None => refusal,
            }
            .into()),
            other => other,
        }
    }

    async fn publish(&mut self, version: Version) -> Result<Version, Failure> {
        self.check(&version).await?;
        let added = async {
            let (bytes, mut index) = (version.block().bytes().clone(), IndexBuilder::default());
            let (length, digest) = (bytes.len() as u64, self.store(bytes).await?);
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
        self.check(&version).await.and(Err(failure))
    }

    /// Refuses early what the commit would refuse in the end.
    async fn check(&self, version: &Version) -> Result<(), Failure> {
        let manifest = version.manifest();
        let standing = self.service.0.catalog.standing(&manifest.pi).await?;
        Ok(standing.admits(&self.space, manifest)?)
    }

    pub(super) async fn store(&mut self, bytes: Bytes) -> Result<Digest, Failure> {
        let (digest, bytes) = tasks::blocking(move || (Digest::sha256(&bytes), bytes)).await?;
        let blob = ipld!({"digest": Ipld::from(digest.as_bytes()), "size": bytes.len()});
        let value = self.invoke(self.capability("space/blob/add").with("blob", blob)).await?;
        let put = || {
            String::try_from(value.get("address").ok()??.get("url").ok()??.clone())
                .ok()?
                .rsplit_once('=')?
                .1
                .parse::<Cid>()
                .ok()
        };
        if let Some(put) = put() {
            self.service
                .put_blob(&digest, Some(put), None, stream::iter([Ok::<_, Infallible>(bytes)]))
                .await?;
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
            _ = self
                .invoke(
                    self.capability("space/blob/remove")
                        .with("digest", blob.as_bytes())
                        .with("ifUnused", true),
                )
                .await;
        }
    }

    pub(super) fn capability(&self, ability: &str) -> Capability {
        Capability::new(ability, &self.space)
    }

    pub(super) async fn invoke(&self, capability: Capability) -> Result<Ipld, Failure> {
        let invocation = self.service.0.gate.invocation(&self.credentials, capability)?;
        let receipt = from_stored(dispatch::run(&self.service.0, &invocation).await?)?;
        Ok(receipt.result().map_err(|_| Fault::new("a stored receipt is a failure"))?.clone())
    }
}
