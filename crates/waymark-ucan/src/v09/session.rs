//! Logins. An account has no key, so a delegation from one is not signed. It counts only beside the
//! service's *attestation*: a `ucan/attest` that names its exact CID.

use cid::Cid;
use ipld_core::{ipld, ipld::Ipld};
use serde::{Deserialize, Serialize};
use waymark_block::{Block, EncodeError};

use super::{Delegation, Draft, Token};
use crate::{Account, Capability, Did, Signer, TokenId};

pub(super) const ATTEST: &str = "ucan/attest";
/// The fact by which a client knows the tokens of its own request.
const REQUEST: &str = "access/request";

/// One agent's login to one account. Its field names are part of the catalog's format.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Session {
    /// Who is logged in to.
    pub account: Account,
    /// The key that logs in.
    pub agent: Did,
    /// The `access/authorize` that asked for it.
    pub request: Cid,
    /// What the agent may do with all that the account has.
    pub abilities: Vec<String>,
}

impl Session {
    /// What a revocation of any of its tokens is filed under.
    pub fn id(&self) -> TokenId {
        id(&self.agent, &self.request)
    }

    /// The account's delegation to the agent, which rests on `proofs`, and then its attestation.
    pub fn tokens(
        &self,
        service: &Signer,
        proofs: &[Delegation],
    ) -> Result<[Delegation; 2], EncodeError> {
        let facts = vec![ipld!({(REQUEST): self.request})];
        let grant = |ability: &String| Capability {
            resource: "ucan:*".to_owned(),
            ..Capability::new(ability, self.account.did())
        };
        let delegation = Draft {
            audience: self.agent.clone(),
            capabilities: self.abilities.iter().map(grant).collect(),
            proofs: proofs.iter().map(|proof| proof.token().cid()).collect(),
            expires: None,
            not_before: None,
            nonce: None,
            facts: facts.clone(),
        };
        let delegation = delegation.leave_unsigned(self.account.did())?;
        let attest = Capability::new(ATTEST, service.did()).with("proof", delegation.cid());
        let attestation = Draft { facts, ..Draft::new(&self.agent, attest) }.sign(service)?;
        let blocks: Vec<Block> = proofs.iter().flat_map(Delegation::blocks).cloned().collect();
        Ok([Delegation::new(delegation, blocks), Delegation::new(attestation, Vec::new())])
    }
}

impl Token {
    /// The delegation that it attests, if it is an attestation.
    pub(crate) fn attested(&self) -> Option<Cid> {
        let [only] = &self.content().capabilities[..] else { return None };
        match only.arguments.get("proof") {
            Some(Ipld::Link(proof)) if only.ability == ATTEST => Some(*proof),
            _ => None,
        }
    }

    /// A session gets new tokens whenever its account gains a space. They share one ID, so that
    /// revoking one revokes them all.
    pub(super) fn session_id(&self) -> Option<TokenId> {
        if !self.issuer().is_mailto() && self.attested().is_none() {
            return None;
        }
        match self.content().facts.first()?.get(REQUEST) {
            Ok(Some(Ipld::Link(request))) => Some(id(&self.content().audience, request)),
            _ => None,
        }
    }
}

fn id(agent: &Did, request: &Cid) -> TokenId {
    // What a signature covers has no space in it, so this is no other token's ID.
    TokenId::of(format!("session {agent} {request}").as_bytes())
}
