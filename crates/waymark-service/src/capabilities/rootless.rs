//! `space/content/remove` of a root that lies in a rootless index.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Cid, Digest, codec};
use waymark_store::{GivenUp, Reprieve, RootlessPlan, Unwanted};
use waymark_ucan::Authorized;

use super::{Outcome, removed::describe};
use crate::{Failure, Fault, Refusal, RefusalName, writing::Writing};

/// Bounds the indexes that a receipt names as spared.
const MAX_SPARED: usize = 16;

/// A rootless index that stays, and what its holder is told.
struct Spared {
    index: Cid,
    reason: &'static str,
    message: String,
}

pub(super) async fn remove(
    writing: &Writing,
    call: &Authorized,
    root: Cid,
    is_forced: bool,
    plan: RootlessPlan,
) -> Result<Outcome, Failure> {
    let mut spared = Vec::new();
    for (index, reprieve) in plan.spared.iter().take(MAX_SPARED) {
        spared.push(Spared::new(root, index, *reprieve)?);
    }
    let listed = Ipld::List(spared.iter().map(Spared::to_ipld).collect());
    let fields = [("root", root.into()), ("spared", listed)];
    let target = Unwanted::WithRootless { root, indexes: Vec::from_iter(plan.unwanted), is_forced };
    let outcome = writing.remove(call, target, |outcome: &GivenUp| describe(fields, outcome)).await;
    match (outcome, spared.first()) {
        // The content is still served, so "no such upload" alone would mislead.
        (Err(Failure::Refused(refusal)), Some(first))
            if refusal.kind() == RefusalName::UploadNotFound =>
        {
            let message = format!("the space lists no upload {root}, and {}", first.message);
            Err(Refusal::new(RefusalName::UploadNotFound, message).with("root", root).into())
        }
        (outcome, _) => Ok(Outcome::Committed(outcome?)),
    }
}

impl Spared {
    fn new(root: Cid, index: &Digest, reprieve: Reprieve) -> Result<Self, Fault> {
        let index = index.to_cid(codec::CAR).map_err(Fault::new)?;
        let (reason, cause) = match reprieve {
            Reprieve::OtherBlocks(count) => {
                ("OtherBlocks", format!("{count} of its blocks are not under {root}"))
            }
            Reprieve::NeededBy(upload) => ("Needed", format!("the upload {upload} needs it")),
            Reprieve::Unknown => (
                "Unknown",
                "a DAG that may need it is too large to walk, or cannot be read".to_owned(),
            ),
        };
        let message = format!(
            "the index {index} names no root, and is still served because {cause}; \
             to withdraw all of it, run: waymark rm {index}"
        );
        Ok(Self { index, reason, message })
    }

    fn to_ipld(&self) -> Ipld {
        ipld!({"index": self.index, "reason": self.reason, "message": self.message.as_str()})
    }
}
