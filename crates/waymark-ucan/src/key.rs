//! The keys that sign tokens and verify them.

use std::fmt;

use base64::{Engine, engine::general_purpose::STANDARD};
use ed25519_dalek::Signer as _;
use p256::ecdsa::signature::Verifier as _;
use waymark_block::take_varint;

use crate::Did;

const ED25519_PUBLIC_TAG: [u8; 2] = [0xed, 0x01];
const ED25519_SECRET_TAG: [u8; 2] = [0x80, 0x26];

/// A signature scheme that Waymark can check.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// EdDSA on Curve25519.
    Ed25519,
    /// ECDSA on P-256 with SHA-256.
    P256,
    /// ECDSA on secp256k1 with SHA-256.
    Secp256k1,
    /// RSASSA-PKCS1-v1_5 with SHA-256, from 2048 to 8192 bits.
    Rsa,
}

/// A key could not be read or made.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// The DID holds no key that we can use.
    #[error(
        "{0} is not an Ed25519, RSA, P-256 or secp256k1 did:key, so its signature cannot be checked"
    )]
    Unsupported(Did),
    /// The text is not a private key.
    #[error("not an Ed25519 private key: expected multibase base64 text that starts with \"Mg\"")]
    Malformed,
    /// The system has no randomness to give.
    #[error("cannot make a key: {0}")]
    Randomness(getrandom::Error),
}

/// The public key inside a `did:key`.
#[derive(Debug, Clone)]
pub struct PublicKey(Key);

#[derive(Debug, Clone)]
enum Key {
    Ed25519(ed25519_dalek::VerifyingKey),
    P256(p256::ecdsa::VerifyingKey),
    Secp256k1(k256::ecdsa::VerifyingKey),
    /// PKCS#1 DER.
    Rsa(Vec<u8>),
}

impl PublicKey {
    /// Extracts the key from a `did:key`.
    pub fn of(did: &Did) -> Result<Self, KeyError> {
        let key = match take_varint(did.as_bytes()) {
            Some((0xed, key)) => key.try_into().ok().map(Key::Ed25519),
            Some((0x1200, key)) => {
                p256::ecdsa::VerifyingKey::from_sec1_bytes(key).ok().map(Key::P256)
            }
            Some((0xe7, key)) => {
                k256::ecdsa::VerifyingKey::from_sec1_bytes(key).ok().map(Key::Secp256k1)
            }
            Some((0x1205, key)) => Some(Key::Rsa(key.to_vec())),
            _ => None,
        };
        key.map(Self).ok_or_else(|| KeyError::Unsupported(did.clone()))
    }

    /// Whether this is the Ed25519 key that `did` holds. A service has no other kind.
    pub(crate) fn is_of(&self, did: &Did) -> bool {
        matches!(
            (&self.0, Self::of(did)),
            (Key::Ed25519(own), Ok(Self(Key::Ed25519(held)))) if *own == held
        )
    }

    /// Whether `signature` is this key's, over `message`, by `algorithm`.
    pub fn verify(&self, algorithm: Algorithm, message: &[u8], signature: &[u8]) -> bool {
        match (&self.0, algorithm) {
            (Key::Ed25519(key), Algorithm::Ed25519) => {
                ed25519_dalek::Signature::from_slice(signature)
                    .is_ok_and(|signature| key.verify_strict(message, &signature).is_ok())
            }
            (Key::P256(key), Algorithm::P256) => p256::ecdsa::Signature::from_slice(signature)
                .is_ok_and(|signature| key.verify(message, &signature).is_ok()),
            (Key::Secp256k1(key), Algorithm::Secp256k1) => {
                k256::ecdsa::Signature::from_slice(signature)
                    .is_ok_and(|signature| key.verify(message, &signature.normalize_s()).is_ok())
            }
            (Key::Rsa(key), Algorithm::Rsa) => {
                let scheme = &ring::signature::RSA_PKCS1_2048_8192_SHA256;
                let key = ring::signature::UnparsedPublicKey::new(scheme, key);
                key.verify(message, signature).is_ok()
            }
            _ => false,
        }
    }
}

/// An Ed25519 private key, and the DID that it signs as.
#[derive(Clone)]
pub struct Signer {
    key: ed25519_dalek::SigningKey,
    did: Did,
}

impl Signer {
    /// Makes a new random key.
    pub fn generate() -> Result<Self, KeyError> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(KeyError::Randomness)?;
        Ok(Self::from_seed(seed))
    }

    /// The key that `seed` determines.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        let key = ed25519_dalek::SigningKey::from_bytes(&seed);
        let did =
            Did::from_key(&[&ED25519_PUBLIC_TAG[..], key.verifying_key().as_bytes()].concat());
        Self { key, did }
    }

    /// Reads the text that [`Signer::to_secret_text`] and `storacha key create` write.
    pub fn from_secret_text(text: &str) -> Result<Self, KeyError> {
        let base64 = text.trim().strip_prefix('M').ok_or(KeyError::Malformed)?;
        let bytes = STANDARD.decode(base64).map_err(|_| KeyError::Malformed)?;
        let seed = bytes.get(2..).and_then(<[u8]>::first_chunk).ok_or(KeyError::Malformed)?;
        let signer = Self::from_seed(*seed);
        (signer.to_secret_bytes() == bytes).then_some(signer).ok_or(KeyError::Malformed)
    }

    /// The private key as text.
    pub fn to_secret_text(&self) -> String {
        format!("M{}", STANDARD.encode(self.to_secret_bytes()))
    }

    /// The private key and then the public key, each behind its multicodec number.
    pub fn to_secret_bytes(&self) -> Vec<u8> {
        let public = self.key.verifying_key();
        [&ED25519_SECRET_TAG[..], &self.seed(), &ED25519_PUBLIC_TAG, public.as_bytes()].concat()
    }

    /// The private key alone, behind its multicodec number, as Forge's library reads it.
    pub fn to_tagged_seed(&self) -> Vec<u8> {
        [&ED25519_SECRET_TAG[..], &self.seed()].concat()
    }

    /// The secret that determines the key.
    pub fn seed(&self) -> [u8; 32] {
        self.key.to_bytes()
    }

    /// Who this signs as.
    pub fn did(&self) -> &Did {
        &self.did
    }

    /// The same key, signing as `did`: for a `did:web` whose document names the key.
    #[must_use]
    pub fn with_did(self, did: Did) -> Self {
        Self { did, ..self }
    }

    /// The same key, signing as its own `did:key`.
    #[must_use]
    pub fn as_key(&self) -> Self {
        Self::from_seed(self.seed())
    }

    /// The key that checks this signer's signatures.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(Key::Ed25519(self.key.verifying_key()))
    }

    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.key.sign(message).to_bytes()
    }
}

impl fmt::Debug for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Signer({})", self.did)
    }
}

#[cfg(test)]
mod tests {
    use did_key::{CoreSign, Ed25519KeyPair, Fingerprint, P256KeyPair};

    use super::*;

    #[test]
    fn ed25519_agrees_with_the_did_key_crate() {
        let theirs = did_key::generate::<Ed25519KeyPair>(Some(&[7; 32]));
        let ours = Signer::from_seed([7; 32]);
        assert_eq!(ours.did().as_str(), format!("did:key:{}", theirs.fingerprint()));
        assert_eq!(ours.sign(b"message").to_vec(), theirs.sign(b"message"));
    }

    #[test]
    fn checks_p256_signatures_of_the_did_key_crate() {
        let theirs = did_key::generate::<P256KeyPair>(Some(&[7; 32]));
        let did = format!("did:key:{}", theirs.fingerprint()).parse().unwrap();
        let key = PublicKey::of(&did).unwrap();
        let signature = theirs.sign(b"message");
        assert!(key.verify(Algorithm::P256, b"message", &signature));
        assert!(!key.verify(Algorithm::P256, b"massage", &signature));
        assert!(!key.verify(Algorithm::Ed25519, b"message", &signature));
    }

    #[test]
    fn a_damaged_secret_is_refused_not_read_as_another_key() {
        let signer = Signer::from_seed([7; 32]);
        let text = signer.to_secret_text();
        assert_eq!(Signer::from_secret_text(&format!("{text}\r\n")).unwrap().did(), signer.did());
        let damaged = format!("{}Z{}", &text[..10], &text[11..]);
        for text in [&damaged, &text[..40], "", "M"] {
            assert!(Signer::from_secret_text(text).is_err());
        }
    }
}
