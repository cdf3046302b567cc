//! The persistent identifier (PI), which names an entity through all its versions.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

const ALPHABET: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";

/// A persistent identifier: 26 characters of Crockford base32, in upper case.
///
/// It is kept as text because the specification's pattern admits more than a ULID's 128 bits.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Pi(String);

impl Pi {
    /// The ULID of a Unix time in milliseconds and 80 random bits.
    pub fn new(milliseconds: u64, random: [u8; 10]) -> Self {
        let bits = random
            .into_iter()
            .fold(u128::from(milliseconds), |bits, byte| bits << 8 | u128::from(byte));
        Self(
            (0..26)
                .rev()
                .map(|place| char::from(ALPHABET[(bits >> (5 * place)) as usize & 31]))
                .collect(),
        )
    }

    /// The PI of the entity at the top of Arke's tree, which is all zeros.
    pub fn root() -> Self {
        Self::new(0, [0; 10])
    }

    /// Its text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Where the specification keeps its tip, as a relative path.
    pub fn tip_path(&self) -> String {
        format!("arke/index/{}/{}/{self}.tip", &self.0[..2], &self.0[2..4])
    }
}

impl FromStr for Pi {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let is_valid = text.len() == 26
            && text.bytes().all(|byte| ALPHABET.contains(&byte.to_ascii_uppercase()));
        is_valid
            .then(|| Self(text.to_ascii_uppercase()))
            .ok_or("must be a PI: 26 digits and letters, without I, L, O or U")
    }
}

impl TryFrom<String> for Pi {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        text.parse()
    }
}

impl fmt::Display for Pi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn is_a_ulid() {
        assert_eq!(Pi::new(1_469_918_176_385, [0xff; 10]).as_str(), "01ARYZ6S41ZZZZZZZZZZZZZZZZ");
    }

    #[test]
    fn takes_either_case_and_nothing_else() {
        let pi: Pi = "01k75hqqxntdg7bbp7ps9awyan".parse().unwrap();
        assert_eq!(pi.tip_path(), "arke/index/01/K7/01K75HQQXNTDG7BBP7PS9AWYAN.tip");
        assert!("Z".repeat(26).parse::<Pi>().is_ok());
        assert!(
            ["0".repeat(25), "0".repeat(27), "I".repeat(26), "é".repeat(13)]
                .iter()
                .all(|text| text.parse::<Pi>().is_err())
        );
    }
}
