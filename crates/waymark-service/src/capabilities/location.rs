//! `assert/location` as a task: says where a blob is, ahead of the index that needs it.
//! Nothing is fetched or trusted until then.

use ipld_core::ipld;
use waymark_store::Change;
use waymark_ucan::{Authorized, Did};

use super::Outcome;
use crate::{
    Failure,
    admission::Gate,
    arguments::{invalid, optional},
    remote::{Claim, Remote},
};

pub(super) async fn record(
    gate: &Gate,
    remote: &Remote,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let claim = Claim::read(remote, call)?;
    let space =
        claim.space.ok_or_else(|| invalid("space", "the DID of the space whose blob it is"))?;
    if optional::<Did>(call, "space")?.is_some_and(|named| named != space) {
        let expected = format!("{space} or left out, since that is no trusted storage node");
        return Err(invalid("space", &expected).into());
    }
    gate.admit_space(&space).await?;
    Ok(Outcome::Write(ipld!({}).into(), vec![Change::Claim(space, claim.blob, claim.sources)]))
}
