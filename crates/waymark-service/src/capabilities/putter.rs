//! The key that signs the receipt of a put. It comes from the blob's digest, so whoever puts can have it.
//!
//! Forge's service gives each put task a random nonce, so a receipt that was made for it names a task
//! that is unknown here. Its key still tells which blob was put, through a note that `/blob/add` leaves.

use ipld_core::ipld::Ipld;
use waymark_block::{Cid, Digest, codec};
use waymark_store::{Allocation, Catalog, StoredReceipt};
use waymark_ucan::{Did, Receipt, Signer, v1};

use crate::{
    Fault,
    identity::{Identity, Ticket, from_stored},
};

pub(super) fn put_key(digest: &Digest) -> Option<Signer> {
    if !digest.is_sha256() {
        return None;
    }
    digest.hash().try_into().ok().map(Signer::from_seed)
}

/// Says which blob `putter` stands for. It is kept as a receipt, and so is swept with the upload's others.
pub(super) fn note(
    identity: &Identity,
    allocation: &Allocation,
    putter: &Did,
) -> Result<StoredReceipt, Fault> {
    let digest = Ipld::from(allocation.digest.as_bytes());
    identity.sign(Ticket::within(allocation, name_of_note(putter)?), digest.into())
}

/// The blob whose key `receipt` names as its issuer, if that has a [`note`]. No signature is checked.
pub(super) async fn blob_of(
    catalog: &dyn Catalog,
    receipt: &Receipt,
) -> Result<Option<Digest>, Fault> {
    let Ok(token) = v1::Token::decode(receipt.block()) else { return Ok(None) };
    let Some(note) = catalog.receipt(name_of_note(&token.issuer)?).await? else { return Ok(None) };
    match from_stored(note)?.result() {
        Ok(Ipld::Bytes(digest)) => Ok(Digest::new(digest.clone()).ok()),
        _ => Ok(None),
    }
}

/// It is raw, as no task is.
fn name_of_note(putter: &Did) -> Result<Cid, Fault> {
    Digest::sha256(putter.as_str().as_bytes()).to_cid(codec::RAW).map_err(Fault::new)
}
