//! Who the client acts as, and the invocations and delegations that it signs.

use std::{io, sync::Arc, time::SystemTime};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ipld_core::ipld;
use waymark_block::{Block, Cid};
use waymark_ucan::{
    Arguments, Capability, Dialect, Did, SignedTask, Signer, Task,
    v1::{self, Command, Grant},
    v09::{self, Draft, bridge},
};

use crate::{Error, Proof, Result};

/// A key, a space to act on, the proofs that join them, and the dialect to speak.
#[derive(Debug, Clone)]
pub struct Agent {
    signer: Signer,
    space: Did,
    proofs: Vec<Proof>,
    dialect: Dialect,
}

/// What a new delegation grants.
#[derive(Debug, Clone)]
pub struct Terms {
    /// Abilities and wildcards, such as `space/*`.
    pub abilities: Vec<String>,
    /// The Unix second from which it is void, if any.
    pub expires: Option<i64>,
    /// What to call the space, for the delegate's list.
    pub space_name: Option<String>,
}

/// The values of the bridge's two headers.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct BridgeToken {
    /// `X-Auth-Secret`.
    pub secret: String,
    /// `Authorization`.
    pub authorization: String,
    /// The delegation inside it, by which it can be revoked.
    pub proof: Proof,
}

impl BridgeToken {
    /// Both as one, for `Authorization: Bearer`.
    pub fn bearer(&self) -> String {
        format!("{}.{}", self.secret, self.authorization)
    }
}

impl Agent {
    /// Acts on `space` under `proofs`, in 0.9.1 unless all of them are 1.0.
    pub fn new(signer: Signer, space: Did, proofs: Vec<Proof>) -> Self {
        let is_only_v1 =
            !proofs.is_empty() && proofs.iter().all(|proof| proof.dialect() == Dialect::V1);
        Self { signer, space, proofs, dialect: if is_only_v1 { Dialect::V1 } else { Dialect::V09 } }
    }

    /// Acts on the space of its own key, which needs no proof.
    pub fn owner(signer: Signer) -> Self {
        let space = signer.did().clone();
        Self::new(signer, space, Vec::new())
    }

    /// Acts on `space`, under a delegation of everything in each dialect.
    pub fn delegate(signer: Signer, space: &Signer) -> Result<Self> {
        let everything = Terms { abilities: vec!["*".to_owned()], expires: None, space_name: None };
        // With no nonce, so that these are the same delegations every time.
        let grant = |dialect: Dialect| {
            Self::owner(space.clone()).speaking(dialect).sign_grant(
                signer.did(),
                &everything,
                Vec::new(),
            )
        };
        let proofs = vec![grant(Dialect::V09)?, grant(Dialect::V1)?];
        Ok(Self::new(signer, space.did().clone(), proofs))
    }

    /// Acts under a token, as [`BridgeToken::bearer`] gives it. An error never repeats the token.
    pub fn of_token(token: &str) -> Result<Self> {
        let decode = |part: &str| URL_SAFE_NO_PAD.decode(part.strip_prefix('u')?).ok();
        let read = || {
            let (secret, delegation) = token.trim().split_once('.')?;
            let proof = Proof::decode(&decode(delegation)?).ok()?;
            Some(Self::new(bridge::signer(&decode(secret)?), proof.space()?, vec![proof]))
        };
        let expected = "the token is cut short or is no token; expected two parts joined by a dot";
        read().ok_or_else(|| Error::Usage(expected.to_owned()))
    }

    /// The same agent in another dialect.
    #[must_use]
    pub fn speaking(self, dialect: Dialect) -> Self {
        Self { dialect, ..self }
    }

    /// The dialect that it speaks.
    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// Who it signs as.
    pub fn did(&self) -> &Did {
        self.signer.did()
    }

    /// The space that it acts on.
    pub fn space(&self) -> &Did {
        &self.space
    }

    /// `ability` on that space, ready for arguments.
    pub fn capability(&self, ability: &str) -> Capability {
        Capability::new(ability, &self.space)
    }

    /// Passes on some of its authority over the space.
    pub fn grant(&self, audience: &Did, terms: &Terms) -> Result<Proof> {
        self.sign_grant(audience, terms, random(12)?)
    }

    /// Makes a secret, and delegates to its key.
    pub fn bridge_token(&self, terms: &Terms) -> Result<BridgeToken> {
        let secret = random(32)?;
        let proof =
            self.clone().speaking(Dialect::V09).grant(bridge::signer(&secret).did(), terms)?;
        Ok(BridgeToken {
            secret: bridge::header_value(&secret),
            authorization: bridge::header_value(&proof.to_bytes()?),
            proof,
        })
    }

    /// Signs a task, or a claim if it has no `expires`. Returns it with the blocks of its proofs.
    pub fn sign(
        &self,
        audience: &Did,
        capability: Capability,
        facts: Arguments,
        expires: Option<i64>,
    ) -> Result<(SignedTask, Vec<Block>)> {
        let (proofs, blocks) = if capability.resource == self.did().as_str() {
            Default::default()
        } else {
            self.proofs_of(&capability.ability)?
        };
        let task =
            Task { proofs, expires, facts, nonce: random(12)?, ..Task::new(audience, capability) };
        Ok((self.dialect.sign(task, &self.signer)?, blocks))
    }

    fn sign_grant(&self, audience: &Did, terms: &Terms, nonce: Vec<u8>) -> Result<Proof> {
        let mut tokens = Vec::new();
        let mut capabilities = Vec::new();
        for ability in &terms.abilities {
            let malformed = || {
                Error::Usage(format!(
                    "{ability:?} is not an ability; expected one such as space/index/add, space/* or *"
                ))
            };
            if ability != "*" && !ability.contains('/') {
                return Err(malformed());
            }
            let command = Command::from_ability(ability).ok_or_else(malformed)?;
            if self.dialect == Dialect::V09 {
                capabilities.push(self.capability(ability.trim_start_matches('/')));
                continue;
            }
            tokens.extend(self.v1_chain(command.as_ability())?);
            let subject = Some(self.space.clone());
            let grant = Grant {
                audience: audience.clone(),
                subject,
                command,
                policy: Vec::new(),
                expires: terms.expires,
                nonce: nonce.clone(),
            };
            tokens.push(Arc::new(
                v1::Token::decode(&grant.sign(&self.signer)?).map_err(Error::protocol)?,
            ));
        }
        if self.dialect == Dialect::V1 {
            return Ok(Proof::V1(tokens));
        }
        let (proofs, blocks) = self.proofs_of("*")?;
        let draft = Draft {
            capabilities,
            proofs,
            expires: terms.expires,
            nonce: (!nonce.is_empty()).then(|| bridge::header_value(&nonce)),
            facts: terms
                .space_name
                .iter()
                .map(|name| ipld!({"space": {"name": name.as_str()}}))
                .collect(),
            ..Draft::new(audience, self.capability("*"))
        };
        Ok(Proof::V09(v09::Delegation::new(draft.sign(&self.signer)?, blocks)))
    }

    /// The links for a token's `prf`, and their blocks. In 0.9.1 the service picks among them.
    fn proofs_of(&self, ability: &str) -> Result<(Vec<Cid>, Vec<Block>)> {
        if self.dialect == Dialect::V1 {
            return Ok(self
                .v1_chain(ability)?
                .iter()
                .map(|link| (*link.block().cid(), link.block().clone()))
                .unzip());
        }
        let usable: Vec<&Proof> =
            self.proofs.iter().filter(|proof| proof.dialect() == Dialect::V09).collect();
        if usable.is_empty() && *self.did() != self.space {
            return Err(Error::Usage(format!(
                "you have no UCAN 0.9.1 delegation for {}",
                self.space
            )));
        }
        let links =
            usable.iter().flat_map(|proof| proof.delegations()).map(|(cid, _)| cid).collect();
        Ok((links, usable.iter().flat_map(|proof| proof.blocks()).cloned().collect()))
    }

    fn v1_chain(&self, ability: &str) -> Result<Vec<Arc<v1::Token>>> {
        let held: Vec<_> = self
            .proofs
            .iter()
            .flat_map(|proof| if let Proof::V1(tokens) = proof { &tokens[..] } else { &[] })
            .cloned()
            .collect();
        let missing = || {
            Error::Usage(format!(
                "you have no UCAN 1.0 delegation in force for /{ability} on {}",
                self.space
            ))
        };
        v1::find_chain(&held, &self.space, self.did(), ability, now()).ok_or_else(missing)
    }
}

pub(crate) fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64
}

pub(crate) fn random(length: usize) -> Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    getrandom::fill(&mut bytes).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(bytes)
}
