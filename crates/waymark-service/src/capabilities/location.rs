//! `assert/location` as a task: says where a blob is, ahead of the index that needs it.
//! Nothing is fetched or trusted until then.

use ipld_core::ipld;
use waymark_store::Change;
use waymark_ucan::Authorized;

use crate::{Failure, Service, arguments::invalid, dispatch::Outcome, remote::Claim};

pub(super) async fn record(service: &Service, call: &Authorized) -> Result<Outcome, Failure> {
    let claim = Claim::read(&service.0.remote, call)?;
    let space =
        claim.space.ok_or_else(|| invalid("space", "the DID of the space whose blob it is"))?;
    service.0.gate.admit_space(&space).await?;
    Ok(Outcome::Write(ipld!({}).into(), vec![Change::Claim(space, claim.blob, claim.sources)]))
}
