//! ucanto's signature bytes: a scheme number, a length, then the signature.

use waymark_block::{put_varint, take_varint};

use crate::{Algorithm, PublicKey, Signer};

pub(super) const EDDSA: &str = "EdDSA";
const EDDSA_CODE: u64 = 0xd0ed;
const NON_STANDARD_CODE: u64 = 0xd000;

/// Each scheme's number, its name in a JWT header, and how to check it.
const SCHEMES: [(u64, &str, Algorithm); 4] = [
    (0xd0e7, "ES256K", Algorithm::Secp256k1),
    (EDDSA_CODE, EDDSA, Algorithm::Ed25519),
    (0xd0_1200, "ES256", Algorithm::P256),
    (0xd0_1205, "RS256", Algorithm::Rsa),
];

#[derive(Debug, Clone)]
pub(super) struct Signature {
    pub(super) jwt_name: &'static str,
    algorithm: Algorithm,
    raw: Vec<u8>,
}

impl Signature {
    /// `None` when the bytes are malformed or the scheme is one that we cannot check.
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let (code, rest) = take_varint(bytes)?;
        let (length, raw) = take_varint(rest)?;
        let (_, name, _) = SCHEMES.iter().find(|scheme| scheme.0 == code)?;
        if raw.len() as u64 != length {
            return None;
        }
        Self::named(name, raw.to_vec())
    }

    pub(super) fn named(name: &str, raw: Vec<u8>) -> Option<Self> {
        let &(_, jwt_name, algorithm) = SCHEMES.iter().find(|scheme| scheme.1 == name)?;
        Some(Self { jwt_name, algorithm, raw })
    }

    pub(super) fn is_by(&self, key: &PublicKey, message: &[u8]) -> bool {
        key.verify(self.algorithm, message, &self.raw)
    }
}

pub(super) fn sign(signer: &Signer, message: &[u8]) -> Vec<u8> {
    encode(EDDSA_CODE, &signer.sign(message))
}

/// What stands in the place of the signature of an issuer who has no key.
pub(super) fn absent() -> Vec<u8> {
    encode(NON_STANDARD_CODE, &[])
}

fn encode(scheme: u64, raw: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    put_varint(&mut bytes, scheme);
    put_varint(&mut bytes, raw.len() as u64);
    bytes.extend(raw);
    bytes
}
