//! CIDs as arguments.

use waymark_block::{Cid, Link};
use waymark_dag::read::Address;

/// An [`Address`] with no path.
pub(crate) fn link(text: &str) -> Result<Link, &'static str> {
    let Address { root, segments } = text.parse()?;
    if segments.is_empty() { Ok(root) } else { Err("expected a CID with no path after it") }
}

pub(crate) fn cid(text: &str) -> Result<Cid, &'static str> {
    Cid::try_from(link(text)?.to_bytes())
        .map_err(|_| "expected a CID with at most 64 bytes of hash")
}
