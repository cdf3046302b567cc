//! Delegations in the files that people exchange.

use std::sync::Arc;

use ipld_core::ipld::Ipld;
use waymark_block::{Block, Cid};
use waymark_ucan::{
    Dialect, Did, Limits, MessageError,
    v1::{self, Serialization},
    v09,
};

use waymark_manifest::text;

use crate::Result;

/// A delegation with the proofs behind it.
#[derive(Debug, Clone)]
pub enum Proof {
    /// An archive, as the Storacha CLI reads and writes.
    V09(v09::Delegation),
    /// A container of delegations: one for each command granted, and their chains.
    V1(Vec<Arc<v1::Token>>),
}

impl Proof {
    /// Reads either kind, as bytes or as text, which may be wrapped over lines.
    pub fn decode(bytes: &[u8]) -> Result<Self, MessageError> {
        let limits = Limits::default();
        let text: Option<String> =
            text::decode(bytes).map(|text| text.split_whitespace().collect());
        if let Some(text) = text.as_ref().filter(|text| text.starts_with('m')) {
            return v09::Delegation::from_text(text, &limits).map(Self::V09);
        }
        if let Ok(delegation) = v09::Delegation::from_archive(bytes, &limits) {
            return Ok(Self::V09(delegation));
        }
        let unknown = || {
            MessageError::malformed(
                "it is neither a whole delegation archive nor a container of delegations",
            )
        };
        let (bundle, _) =
            v1::decode_container(text.as_ref().map_or(bytes, String::as_bytes), &limits)
                .map_err(|_| unknown())?;
        let tokens = bundle.blocks().filter_map(|block| bundle.v1_token(block.cid()).ok());
        let delegations: Vec<_> = tokens.filter(|token| token.policy().is_some()).collect();
        if delegations.is_empty() { Err(unknown()) } else { Ok(Self::V1(delegations)) }
    }

    /// The file's bytes.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        Ok(match self {
            Self::V09(delegation) => delegation.to_archive()?,
            Self::V1(_) => v1::encode_container(self.blocks(), Serialization::Bytes)?,
        })
    }

    /// One line of text.
    pub fn to_text(&self) -> Result<String> {
        Ok(match self {
            Self::V09(delegation) => delegation.to_text()?,
            Self::V1(_) => String::from_utf8_lossy(&v1::encode_container(
                self.blocks(),
                Serialization::Base64Url,
            )?)
            .into_owned(),
        })
    }

    /// How it is written.
    pub fn dialect(&self) -> Dialect {
        if matches!(self, Self::V09(_)) { Dialect::V09 } else { Dialect::V1 }
    }

    /// The delegations that it is for, as opposed to their proofs, each with its audience.
    pub fn delegations(&self) -> Vec<(Cid, &Did)> {
        match self {
            Self::V09(delegation) => {
                vec![(delegation.token().cid(), &delegation.token().content().audience)]
            }
            Self::V1(tokens) => {
                last_links(tokens).map(|token| (*token.block().cid(), &token.audience)).collect()
            }
        }
    }

    /// What it grants, in order, as `--can` would name it.
    pub fn abilities(&self) -> Vec<String> {
        let mut abilities: Vec<String> = match self {
            Self::V09(delegation) => {
                let granted = &delegation.token().content().capabilities;
                granted.iter().map(|grant| grant.ability.clone()).collect()
            }
            Self::V1(tokens) => {
                let name = |token: &Arc<v1::Token>| match token.command.as_ability() {
                    "" => "*".to_owned(),
                    group if !group.contains('/') => format!("{group}/*"),
                    ability => ability.to_owned(),
                };
                last_links(tokens).map(name).collect()
            }
        };
        abilities.sort();
        abilities
    }

    /// The Unix second from which it is void, if there is one.
    pub fn expires(&self) -> Option<i64> {
        match self {
            Self::V09(delegation) => delegation.token().content().expires,
            Self::V1(tokens) => last_links(tokens).filter_map(|token| token.expires).min(),
        }
    }

    /// The space that it is about.
    pub fn space(&self) -> Option<Did> {
        match self {
            Self::V09(delegation) => delegation
                .token()
                .content()
                .capabilities
                .iter()
                .find_map(|grant| grant.resource.parse().ok()),
            Self::V1(tokens) => tokens.iter().find_map(|token| token.subject().cloned()),
        }
    }

    /// What its issuer calls the space.
    pub(crate) fn space_name(&self) -> Option<&str> {
        let Self::V09(delegation) = self else { return None };
        match delegation.token().content().facts.first()?.get("space").ok()??.get("name").ok()?? {
            Ipld::String(name) => Some(name),
            _ => None,
        }
    }

    pub(crate) fn blocks(&self) -> Vec<&Block> {
        match self {
            Self::V09(delegation) => delegation.blocks().collect(),
            Self::V1(tokens) => tokens.iter().map(|token| token.block()).collect(),
        }
    }
}

/// Those of `tokens` that no other rests on.
fn last_links(tokens: &[Arc<v1::Token>]) -> impl Iterator<Item = &Arc<v1::Token>> {
    tokens.iter().filter(|token| {
        !tokens.iter().any(|next| next.issuer == token.audience && next.audience != token.issuer)
    })
}
