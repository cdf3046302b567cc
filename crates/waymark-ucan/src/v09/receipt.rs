//! ucanto's receipt: `{ocm, sig}`, where `sig` covers the DAG-CBOR of `ocm`.

use ipld_core::{ipld, ipld::Ipld};
use serde::Deserialize;
use waymark_block::{Block, EncodeError};

use super::signature::{self, Signature};
use crate::{PublicKey, Signer, receipt::Outcome};

pub(crate) fn sign(outcome: &Outcome, issuer: &Signer) -> Result<Block, EncodeError> {
    let (ran, out, fork) = outcome.to_fields();
    let signed = ipld!({
        "ran": ran,
        "out": out,
        "fx": {"fork": fork},
        "meta": {},
        "iss": issuer.did().as_str(),
        "prf": [],
    });
    let signed_bytes = serde_ipld_dagcbor::to_vec(&signed).map_err(EncodeError::new)?;
    Block::dag_cbor(
        &ipld!({"ocm": signed, "sig": Ipld::Bytes(signature::sign(issuer, &signed_bytes))}),
    )
}

pub(crate) fn read(block: &Block) -> Option<Outcome> {
    let (signed, _) = split(block)?;
    let field = |name: &str| signed.get(name).ok()?;
    Outcome::from_fields(field("ran")?, field("out")?, field("fx")?.get("fork").ok()?)
}

pub(crate) fn is_signed_by(block: &Block, key: &PublicKey) -> bool {
    let check = || {
        let (signed, signature) = split(block)?;
        Some(Signature::decode(&signature)?.is_by(key, &serde_ipld_dagcbor::to_vec(&signed).ok()?))
    };
    check().unwrap_or(false)
}

pub(super) fn split(block: &Block) -> Option<(Ipld, Vec<u8>)> {
    #[derive(Deserialize)]
    struct Signed {
        ocm: Ipld,
        #[serde(with = "serde_bytes")]
        sig: Vec<u8>,
    }
    serde_ipld_dagcbor::from_slice(block.bytes()).ok().map(|Signed { ocm, sig }| (ocm, sig))
}
