//! Turns REST writes into the invocations that a client would have sent.

use std::{convert::Infallible, sync::Arc};

use bytes::Bytes;
use futures_util::stream;
use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Block, Cid, Digest, codec};
use waymark_dag::{IndexBuilder, Slice};
use waymark_manifest::entity::{Append, Create, Edit, Invalid, Pi, Relink, Version};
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

/// A new version, and what became of the children that its request added or dropped.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Made {
    /// The version.
    pub version: Version,
    /// How many of them now agree with it on who their parent is.
    pub relinked: u64,
    /// How many could not be changed: they are missing, another space's, taken down or full.
    pub not_relinked: u64,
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
    pub async fn create(self, pi: Option<Pi>, edit: Edit) -> Result<Version, Failure> {
        let mut request = Create::default();
        request.pi = pi;
        request.edit = edit;
        Ok(self.create_as(request).await?.version)
    }

    /// Makes the entity that `request` asks for. Any parent gains it in the same commit.
    pub async fn create_as(mut self, request: Create) -> Result<Made, Failure> {
        let Create { pi, mut edit, relationships, mut blocks, .. } = request;
        let time = self.parts.clock.now_millis();
        let random = nonce()?;
        let pi = pi.unwrap_or_else(|| Pi::new(time as u64, std::array::from_fn(|at| random[at])));
        if let Some(relationships) = relationships {
            blocks.extend(relationships.add_to(&mut edit, None, time).map_err(Refusal::from)?);
        }
        let relink = Relink::of_first(&edit);
        let version = Version::first(pi, edit, time).map_err(Refusal::from)?;
        if let Some(parent) = &version.manifest().parent_pi {
            // A token may name several spaces, and a child goes where its parent is.
            let owner = self.parts.catalog.standing(parent).await?.owner;
            if let Some(space) = self.credentials.spaces().find(|it| Some(it) == owner.as_ref()) {
                self.space = space;
            }
            self.parts.writing.parent_tip(&self.space, parent).await?;
        }
        self.publish(version, blocks, &relink).await
    }

    /// Makes the next version of `pi`.
    pub async fn append(self, pi: &Pi, request: Append) -> Result<Version, Failure> {
        Ok(self.append_as(pi, request).await?.version)
    }

    /// As [`Writer::append`], and tells what became of the children.
    pub async fn append_as(mut self, pi: &Pi, request: Append) -> Result<Made, Failure> {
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
        let Append {
            expect_tip, mut edit, children_field, relationships, upgrades_children, ..
        } = request;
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
            let message = format!("is {child}, {message}");
            Refusal::from(Invalid::at(&format!("{children_field}.{position}"), message))
        };
        if added.contains(pi) {
            return Err(blame(pi, "but must not be the entity itself").into());
        }
        // The next version would repeat most of what a barred one says.
        self.parts.bar.check(&Digest::of(&tip.cid))?;
        let tip = self.parts.catalog.version(tip.cid).await?;
        let tip = tip.ok_or_else(|| conflict(Conflict::Absent))?;
        let mut blocks = Vec::new();
        if let Some(relationships) = relationships {
            let time = self.parts.clock.now_millis();
            let block = relationships.add_to(&mut edit, Some(tip.manifest()), time);
            blocks.extend(block.map_err(Refusal::from)?);
        }
        let mut relink = Relink::of_next(&edit);
        relink.upgrade = upgrades_children;
        let next = self.parts.writing.next_version(&tip, edit).await?.map_err(Refusal::from)?;
        let outcome = self.publish(next, blocks, &relink).await;
        // The catalog names the child, and the caller wants its place in the request.
        if let Err(Failure::Refused(refusal)) = &outcome
            && let Some(Ipld::String(child)) = refusal.detail("child")
            && let Ok(child) = child.parse()
        {
            return Err(blame(&child, "which is above the entity and would make a cycle").into());
        }
        outcome
    }

    /// `blocks` go into the version's own blob and index, so that they come and go with it.
    async fn publish(
        &mut self,
        version: Version,
        blocks: Vec<Block>,
        relink: &Relink,
    ) -> Result<Made, Failure> {
        self.check(&version).await?;
        let added = async {
            let mut bytes = Vec::new();
            let mut slices = Vec::new();
            for block in [version.block()].into_iter().chain(&blocks) {
                slices.push(Slice {
                    digest: Digest::of(block.cid()),
                    offset: bytes.len() as u64,
                    length: block.bytes().len() as u64,
                });
                bytes.extend_from_slice(block.bytes());
            }
            let mut index = IndexBuilder::default();
            index.add(self.store(bytes.into()).await?, slices);
            self.add_index(index, version.cid(), relink).await
        };
        let failure = match added.await {
            Ok(value) if count(&value, "versions") == 1 => {
                let relinked = count(&value, "relinked");
                return Ok(Made { version, relinked, not_relinked: count(&value, "notRelinked") });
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
        relink: &Relink,
    ) -> Result<Ipld, Failure> {
        let index =
            self.store(index.encode(root)?.into()).await?.to_cid(codec::CAR).map_err(Fault::new)?;
        let mut add = self.capability("space/index/add").with("index", index).with("content", root);
        if !relink.is_empty() {
            add = add.with("relink", relink.to_argument());
        }
        let value = self.invoke(add).await?;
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

/// A number that `answer` leaves out when it is zero.
fn count(answer: &Ipld, name: &str) -> u64 {
    match answer.get(name) {
        Ok(Some(Ipld::Integer(count))) => *count as u64,
        _ => 0,
    }
}

/// The allocation in the address that `space/blob/add` answered, unless the space holds the blob already.
fn allocation_in(answer: &Ipld) -> Option<Cid> {
    let Ipld::String(url) = answer.get("address").ok()??.get("url").ok()?? else { return None };
    url.rsplit_once('=')?.1.parse().ok()
}
