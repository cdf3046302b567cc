//! The signed head, from which an indexer starts to read a chain.

use cid::Cid;
use libp2p_identity::{Keypair, PeerId, PublicKey};
use serde::{Deserialize, Serialize};
use waymark_block::EncodeError;

use crate::Error;

/// A publisher's newest advertisement, with a signature that holds.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SignedHead {
    head: Cid,
    signer: PeerId,
}

#[derive(Serialize, Deserialize)]
struct Fields {
    head: Cid,
    #[serde(with = "serde_bytes")]
    pubkey: Vec<u8>,
    #[serde(with = "serde_bytes")]
    sig: Vec<u8>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    topic: String,
}

impl SignedHead {
    /// Decodes the DAG-JSON that `/ipni/v1/ad/head` answers, and checks its signature.
    pub fn verify(json: &[u8]) -> Result<Self, Error> {
        let fields: Fields = serde_ipld_dagjson::from_slice(json).map_err(Error::malformed)?;
        let key = PublicKey::try_decode_protobuf(&fields.pubkey).map_err(Error::malformed)?;
        let signed = [fields.head.to_bytes(), fields.topic.into_bytes()].concat();
        if key.verify(&signed, &fields.sig) {
            Ok(Self { head: fields.head, signer: key.to_peer_id() })
        } else {
            Err(Error::Signature)
        }
    }

    /// The newest advertisement.
    pub fn head(&self) -> Cid {
        self.head
    }

    /// Who signed.
    pub fn signer(&self) -> PeerId {
        self.signer
    }
}

pub(crate) fn sign(key: &Keypair, head: Cid) -> Result<Vec<u8>, Error> {
    let sig = key.sign(&head.to_bytes()).map_err(Error::malformed)?;
    let fields = Fields { head, pubkey: key.public().encode_protobuf(), sig, topic: String::new() };
    Ok(serde_ipld_dagjson::to_vec(&fields).map_err(EncodeError::new)?)
}
