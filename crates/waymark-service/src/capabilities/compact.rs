//! `waymark/chain/compact`. It only starts the new chain, and the background work fills it.

use std::sync::Arc;

use ipld_core::ipld;
use waymark_store::Change;

use super::Outcome;
use crate::{Failure, clock::Clock, identity::Identity};

pub(super) async fn begin(identity: &Identity, clock: &Clock) -> Result<Outcome, Failure> {
    let change = Change::Compact { publisher: Arc::clone(identity.publisher()), now: clock.now() };
    Ok(Outcome::Write(ipld!({}).into(), vec![change]))
}
