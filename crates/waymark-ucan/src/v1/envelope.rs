//! `[signature, {"h": varsig header, tag: payload}]`, where the signature covers the map.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Block, EncodeError, codec};

use crate::{Algorithm, Arguments, PublicKey, Signer, TokenError, TokenId, fields::Fields};

/// Both tags are read. This one is written, since it is the only one that every library reads.
const WRITTEN_VERSION: &str = "1.0.0-rc.1";
const LIST_OF_TWO: u8 = 0x82;
const ED25519_HEADER: &[u8] = b"\x34\x01\xed\x01\xed\x01\x13\x71";

/// Varsig headers over DAG-CBOR.
const HEADERS: [(&[u8], Algorithm); 7] = [
    (ED25519_HEADER, Algorithm::Ed25519),
    (b"\x34\x01\xec\x01\x80\x24\x12\x71", Algorithm::P256),
    (b"\x34\x01\xec\x01\xe7\x01\x12\x71", Algorithm::Secp256k1),
    (b"\x34\x01\x85\x24\x12\x80\x02\x71", Algorithm::Rsa),
    (b"\x34\x01\x85\x24\x12\x80\x03\x71", Algorithm::Rsa),
    (b"\x34\x01\x85\x24\x12\x80\x04\x71", Algorithm::Rsa),
    // From before varsig had a version. The published container vectors use it.
    (b"\x34\xed\x01\x71", Algorithm::Ed25519),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Delegation,
    Invocation,
}

#[derive(Debug)]
pub(super) struct Envelope {
    pub(super) block: Block,
    /// `None` for a scheme that we cannot check.
    algorithm: Option<Algorithm>,
    signature: Vec<u8>,
    signed: Vec<u8>,
    id: TokenId,
}

impl Envelope {
    pub(super) fn open(block: &Block) -> Result<(Self, Kind, Fields), TokenError> {
        let not_envelope = || TokenError("not a UCAN 1.0 envelope".to_owned());
        if block.cid().codec() != codec::DAG_CBOR {
            return Err(not_envelope());
        }
        let (signature, mut fields) =
            serde_ipld_dagcbor::from_slice::<(serde_bytes::ByteBuf, Arguments)>(block.bytes())
                .map_err(|_| not_envelope())?;
        let signed = serde_ipld_dagcbor::to_vec(&fields).map_err(|_| not_envelope())?;
        let (Some(Ipld::Bytes(header)), Some((tag, Ipld::Map(payload))), true) =
            (fields.remove("h"), fields.pop_first(), fields.is_empty())
        else {
            return Err(not_envelope());
        };
        let kind = match tag.split_once('@') {
            Some(("ucan/dlg", "1.0.0" | "1.0.0-rc.1")) => Kind::Delegation,
            Some(("ucan/inv", "1.0.0" | "1.0.0-rc.1")) => Kind::Invocation,
            _ => return Err(TokenError(format!("unknown payload tag {tag:.40}"))),
        };
        let algorithm = HEADERS.iter().find(|known| known.0 == header).map(|known| known.1);
        let id = TokenId::of(&signed);
        Ok((
            Self { block: block.clone(), algorithm, signature: signature.into_vec(), signed, id },
            kind,
            Fields(payload),
        ))
    }

    pub(super) fn is_signed_by(&self, key: &PublicKey) -> bool {
        self.algorithm.is_some_and(|algorithm| key.verify(algorithm, &self.signed, &self.signature))
    }

    pub(super) fn id(&self) -> TokenId {
        self.id.clone()
    }

    pub(super) fn is_canonical(&self) -> bool {
        let signature = serde_ipld_dagcbor::to_vec(serde_bytes::Bytes::new(&self.signature));
        signature.is_ok_and(|signature| {
            self.block.bytes()[..] == [&[LIST_OF_TWO][..], &signature, &self.signed].concat()
        })
    }
}

pub(super) fn seal(kind: Kind, payload: Arguments, issuer: &Signer) -> Result<Block, EncodeError> {
    let tag =
        format!("ucan/{}@{WRITTEN_VERSION}", if kind == Kind::Delegation { "dlg" } else { "inv" });
    let signed = ipld!({"h": Ipld::from(ED25519_HEADER), tag: Ipld::Map(payload)});
    let signature = issuer.sign(&serde_ipld_dagcbor::to_vec(&signed).map_err(EncodeError::new)?);
    Block::dag_cbor(&(serde_bytes::Bytes::new(&signature), signed))
}
