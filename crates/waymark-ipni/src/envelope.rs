//! The libp2p signed envelope that an advertisement's `Signature` holds.

use libp2p_identity::{Keypair, PeerId, PublicKey};
use prost::Message;
use waymark_block::put_varint;

use crate::Error;

const DOMAIN: &[u8] = b"indexer";
const PAYLOAD_TYPE: &[u8] = b"/indexer/ingest/adSignature";

#[derive(Message)]
struct Envelope {
    #[prost(bytes = "vec", tag = "1")]
    public_key: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    payload_type: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    payload: Vec<u8>,
    #[prost(bytes = "vec", tag = "5")]
    signature: Vec<u8>,
}

pub(crate) fn seal(key: &Keypair, payload: &[u8]) -> Result<Vec<u8>, Error> {
    let envelope = Envelope {
        public_key: key.public().encode_protobuf(),
        payload_type: PAYLOAD_TYPE.to_vec(),
        payload: payload.to_vec(),
        signature: key.sign(&signed_bytes(payload)).map_err(Error::malformed)?,
    };
    Ok(envelope.encode_to_vec())
}

/// Checks that `envelope` signs `payload`, and returns who signed.
pub(crate) fn open(envelope: &[u8], payload: &[u8]) -> Result<PeerId, Error> {
    let envelope = Envelope::decode(envelope).map_err(Error::malformed)?;
    let key = PublicKey::try_decode_protobuf(&envelope.public_key).map_err(Error::malformed)?;
    let holds = envelope.payload_type == PAYLOAD_TYPE
        && envelope.payload == payload
        && key.verify(&signed_bytes(payload), &envelope.signature);
    if holds { Ok(key.to_peer_id()) } else { Err(Error::Signature) }
}

fn signed_bytes(payload: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for part in [DOMAIN, PAYLOAD_TYPE, payload] {
        put_varint(&mut bytes, part.len() as u64);
        bytes.extend_from_slice(part);
    }
    bytes
}
