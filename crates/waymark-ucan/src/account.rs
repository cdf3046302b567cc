//! Accounts: email addresses as `did:mailto`, which have no key.

use std::{fmt, str::FromStr};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use crate::Did;

const PREFIX: &str = "did:mailto:";
/// The longest address that SMTP carries.
const MAX_BYTES: usize = 254;
/// What JavaScript's `encodeURIComponent` escapes, since that is how clients spell the DID.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'!')
    .remove(b'~')
    .remove(b'*')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')');

/// An email address, with the one DID that clients make of it. It displays as the address, and
/// serialises as the DID. Letter case counts.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Did", into = "Did")]
pub struct Account {
    did: Did,
    email: String,
}

/// The text or the DID names no account.
#[derive(Debug, thiserror::Error)]
#[error("expected an email address such as ada@example.org, or did:mailto:example.org:ada")]
pub struct AccountError;

impl Account {
    /// Its `did:mailto`.
    pub fn did(&self) -> &Did {
        &self.did
    }

    /// Its address.
    pub fn email(&self) -> &str {
        &self.email
    }

    fn of_email(email: &str) -> Result<Self, AccountError> {
        let (user, domain) = email.rsplit_once('@').ok_or(AccountError)?;
        let is_hidden = |character: char| character.is_control() || character.is_whitespace();
        if user.is_empty() || domain.is_empty() || email.len() > MAX_BYTES {
            return Err(AccountError);
        }
        if email.contains(is_hidden) {
            return Err(AccountError);
        }
        let escape = |part| utf8_percent_encode(part, ESCAPED);
        let did = format!("{PREFIX}{}:{}", escape(domain), escape(user));
        Ok(Self { did: did.parse().map_err(|_| AccountError)?, email: email.to_owned() })
    }
}

impl Did {
    pub(crate) fn is_mailto(&self) -> bool {
        self.as_str().starts_with(PREFIX)
    }
}

impl TryFrom<Did> for Account {
    type Error = AccountError;

    fn try_from(did: Did) -> Result<Self, AccountError> {
        let name = did.as_str().strip_prefix(PREFIX).ok_or(AccountError)?;
        let (domain, user) = name.split_once(':').ok_or(AccountError)?;
        let unescape = |part| percent_decode_str(part).decode_utf8_lossy();
        let account = Self::of_email(&format!("{}@{}", unescape(user), unescape(domain)))?;
        // With a second spelling, an operator would approve one account and believe it another.
        if account.did == did { Ok(account) } else { Err(AccountError) }
    }
}

impl From<Account> for Did {
    fn from(account: Account) -> Self {
        account.did
    }
}

impl FromStr for Account {
    type Err = AccountError;

    /// Reads an address or its DID.
    fn from_str(text: &str) -> Result<Self, AccountError> {
        if text.starts_with(PREFIX) {
            text.parse::<Did>().map_err(|_| AccountError)?.try_into()
        } else {
            Self::of_email(text)
        }
    }
}

impl fmt::Display for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.email)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_and_its_did_are_one_account() {
        for (email, did) in [
            ("ada@example.org", "did:mailto:example.org:ada"),
            ("a+b@c@example.org", "did:mailto:example.org:a%2Bb%40c"),
            ("o'Neil_(é)@example.org", "did:mailto:example.org:o'Neil_(%C3%A9)"),
        ] {
            let account: Account = email.parse().unwrap();
            assert_eq!(account.did().as_str(), did);
            assert_eq!(did.parse::<Account>().unwrap().email(), email);
        }
    }

    #[test]
    fn an_account_has_one_spelling_and_hides_nothing() {
        let long = format!("{}@example.org", "a".repeat(250));
        for text in [
            "ada",
            "@example.org",
            "ada@",
            "a da@example.org",
            "did:mailto:example.org",
            "did:mailto:example.org:%61da",
            "did:mailto:example.org:a:b",
            "did:mailto:b%40example.org:a",
            "did:mailto:example.org:ada%1B%5B2J",
            "did:mailto:example.org:%FF",
            &long,
        ] {
            assert!(text.parse::<Account>().is_err(), "{text}");
        }
    }
}
