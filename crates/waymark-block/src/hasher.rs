//! The hash functions that can prove bytes against a digest.

use sha2::{Digest as _, Sha256, Sha512};

use crate::{
    Digest,
    digest::{IDENTITY, SHA2_256},
};

const SHA2_512: u64 = 0x13;
const BLAKE3: u64 = 0x1e;
/// blake2b has one code for each output length: this plus the length in bytes.
const BLAKE2B_BASE: u64 = 0xb200;

/// Below 160 bits anyone can find other bytes for a digest, so a match would prove nothing.
const MIN_HASH_BYTES: usize = 20;
/// None of these functions gives more by default, and a CID holds no more.
const MAX_HASH_BYTES: usize = 64;

/// Checks a stream of bytes against one digest.
pub struct Hasher {
    expected: Digest,
    state: State,
}

enum State {
    /// How many bytes have matched, or `None` after a difference.
    Identity(Option<usize>),
    Sha256(Sha256),
    Sha512(Box<Sha512>),
    Blake2b(Box<blake2b_simd::State>),
    Blake3(Box<blake3::Hasher>),
}

/// Waymark cannot check this digest.
#[derive(Debug, Clone, thiserror::Error)]
#[error(
    "hash function 0x{code:x} with {length} bytes of output cannot be checked; \
     use sha2-256, sha2-512, blake2b or blake3, with 20 to 64 bytes"
)]
pub struct UnsupportedHash {
    code: u64,
    length: usize,
}

impl Hasher {
    /// Starts checking bytes against `expected`.
    pub fn new(expected: &Digest) -> Result<Self, UnsupportedHash> {
        let code = expected.code();
        let length = expected.hash().len();
        let unsupported = UnsupportedHash { code, length };
        let state = match code {
            IDENTITY => State::Identity(Some(0)),
            _ if !(MIN_HASH_BYTES..=MAX_HASH_BYTES).contains(&length) => return Err(unsupported),
            SHA2_256 if length <= 32 => State::Sha256(Sha256::new()),
            SHA2_512 => State::Sha512(Box::default()),
            BLAKE3 => State::Blake3(Box::default()),
            _ if code == BLAKE2B_BASE + length as u64 => {
                State::Blake2b(Box::new(blake2b_simd::Params::new().hash_length(length).to_state()))
            }
            _ => return Err(unsupported),
        };
        let expected = expected.clone();
        Ok(Self { expected, state })
    }

    /// Whether `data` hashes to `expected`.
    pub fn check(expected: &Digest, data: &[u8]) -> Result<bool, UnsupportedHash> {
        // Nearly every digest is this kind. A hasher would clone it, which threads would contend for.
        if expected.is_sha256() {
            return Ok(Sha256::digest(data)[..] == *expected.hash());
        }
        let mut hasher = Self::new(expected)?;
        hasher.update(data);
        Ok(hasher.matches())
    }

    /// Takes the next bytes.
    pub fn update(&mut self, data: &[u8]) {
        match &mut self.state {
            State::Identity(matched) => {
                *matched = matched
                    .filter(|&at| self.expected.hash()[at..].starts_with(data))
                    .map(|at| at + data.len());
            }
            State::Sha256(state) => state.update(data),
            State::Sha512(state) => state.update(data),
            State::Blake2b(state) => _ = state.update(data),
            State::Blake3(state) => _ = state.update(data),
        }
    }

    /// The hash of `data` by the function of `example`, and of its length. The identity is refused.
    pub fn hash_like(example: &Digest, data: &[u8]) -> Result<Vec<u8>, UnsupportedHash> {
        let length = example.hash().len();
        let mut hasher = Self::new(example)?;
        hasher.update(data);
        let mut hash = vec![0; length];
        match hasher.state {
            State::Identity(_) => return Err(UnsupportedHash { code: IDENTITY, length }),
            State::Sha256(state) => hash.copy_from_slice(&state.finalize()[..length]),
            State::Sha512(state) => hash.copy_from_slice(&state.finalize()[..length]),
            State::Blake2b(state) => hash.copy_from_slice(state.finalize().as_bytes()),
            State::Blake3(state) => state.finalize_xof().fill(&mut hash),
        }
        Ok(hash)
    }

    /// Whether all the bytes taken hash to the expected digest.
    pub fn matches(self) -> bool {
        let expected = self.expected.hash();
        match self.state {
            State::Identity(matched) => matched == Some(expected.len()),
            State::Sha256(state) => state.finalize().starts_with(expected),
            State::Sha512(state) => state.finalize().starts_with(expected),
            State::Blake2b(state) => state.finalize().as_bytes() == expected,
            State::Blake3(state) => {
                let mut output = [0; MAX_HASH_BYTES];
                state.finalize_xof().fill(&mut output);
                output.starts_with(expected)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn digest(text: &str) -> Digest {
        Digest::new(hex::decode(text).unwrap()).unwrap()
    }

    /// The "abc" test vectors of each function's standard.
    #[test]
    fn checks_every_supported_function() {
        for text in [
            "0003616263",
            "1220ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
            "1214ba7816bf8f01cfea414140de5dae2223b00361a3",
            "1340ddaf35a193617abacc417349ae20413112e6fa4e89a97ea20a9eeee64b55d39a\
             2192992a274fc1a836ba3c23a3feebbd454d4423643ce80e2a9ac94fa54ca49f",
            "a0e40220bddd813c634239723171ef3fee98579b94964e3bb1cb3e427262c8c068d52319",
            "c0e40240ba80a53f981c4d0d6a2797b69f12f6e94c212f14685ac4b74b12bb6fdbffa2d1\
             7d87c5392aab792dc252d5de4533cc9518d38aa8dbf1925ab92386edd4009923",
            "1e206437b3ac38465133ffb63b75273a8db548c558465d79db03fd359c6cd5bd9d85",
        ] {
            let mut hasher = Hasher::new(&digest(text)).unwrap();
            hasher.update(b"a");
            hasher.update(b"bc");
            assert!(hasher.matches(), "{text}");
            for other in ["abd", "ab", "abcd"] {
                assert!(!Hasher::check(&digest(text), other.as_bytes()).unwrap());
            }
        }
    }

    #[test]
    fn refuses_weak_short_and_mislabelled_digests() {
        let sha1 = "1114a9993e364706816aba3e25717850c26c9cd0d89d";
        let overlong_sha256 = format!("1221{}", "00".repeat(33));
        let short_blake2b_256 = format!("a0e40214{}", "00".repeat(20));
        for text in [sha1, "1200", "1204ba7816bf", &overlong_sha256, &short_blake2b_256] {
            assert!(Hasher::new(&digest(text)).is_err(), "{text}");
        }
    }
}
