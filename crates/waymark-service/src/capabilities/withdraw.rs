//! `waymark/context/withdraw`: the operator's cure for an indexer that shows what the catalog has
//! no record of, as after a restore.

use ipld_core::{ipld, ipld::Ipld};
use waymark_ucan::Authorized;

use super::Outcome;
use crate::{
    Failure,
    arguments::{Argument, required},
    writing::Writing,
};

/// An indexer rejects the whole chain for one longer context ID.
const MAX_CONTEXT_BYTES: usize = 64;

struct ContextId(Vec<u8>);

pub(super) async fn context(writing: &Writing, call: &Authorized) -> Result<Outcome, Failure> {
    let ContextId(context) = required(call, "context")?;
    let success = ipld!({"context": Ipld::Bytes(context.clone())}).into();
    Ok(Outcome::Committed(writing.withdraw(call, success, context).await?))
}

impl Argument for ContextId {
    const EXPECTED: &str = "1 to 64 bytes";

    fn read(value: &Ipld) -> Option<Self> {
        match value {
            Ipld::Bytes(bytes) if (1..=MAX_CONTEXT_BYTES).contains(&bytes.len()) => {
                Some(Self(bytes.clone()))
            }
            _ => None,
        }
    }
}
