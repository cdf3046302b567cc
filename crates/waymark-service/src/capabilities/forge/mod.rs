//! The commands of Forge, which succeeds Storacha and speaks UCAN 1.0.
//!
//! They do what the abilities under `space/` do, in other shapes. They are abilities of their own,
//! so a delegation of one grants nothing of the other.

pub(super) mod blob;
pub(crate) mod conclude;

use ipld_core::ipld;
use waymark_ucan::{Dialect, Invocation};

use crate::{Refusal, RefusalName, identity::Success};

const COMMANDS: [&str; 5] = ["blob/add", "blob/list", "blob/remove", "blob/abort", "index/add"];

pub(super) fn is_command(call: &Invocation) -> bool {
    COMMANDS.contains(&call.ability())
}

/// Storacha's delegations grant `blob/*` and `index/*` in 0.9.1, where they were never these commands.
pub(crate) fn check_dialect(call: &Invocation) -> Result<(), Refusal> {
    if call.dialect() == Dialect::V1 || !is_command(call) {
        return Ok(());
    }
    let message = format!(
        "this service provides {} only in UCAN 1.0, as Forge's command; \
         in 0.9.1, use the abilities under space/blob and space/index",
        call.ability()
    );
    Err(Refusal::new(RefusalName::HandlerNotFound, message))
}

/// The value of a command that has nothing to say.
pub(super) fn unit() -> Success {
    ipld!({}).into()
}
