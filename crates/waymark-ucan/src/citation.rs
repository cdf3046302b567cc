//! The CIDs of the delegations behind an invocation, by which their issuers know them.

use cid::Cid;

use crate::{Authorized, Invocation, invocation::Token};

impl Invocation {
    /// The delegations that it cites, none of them checked. In 0.9.1 these cite their own proofs.
    pub fn cited_proofs(&self) -> &[Cid] {
        match &self.token {
            Token::V09(token) => &token.content().proofs,
            Token::V1(_, call) => &call.proofs,
        }
    }
}

impl Authorized {
    /// Those of its cited proofs that it rests on.
    pub fn proofs(&self) -> Vec<Cid> {
        let is_used = |cid: &Cid| match self.token {
            Token::V09(_) => {
                self.bundle().v09_token(cid).is_ok_and(|proof| self.chain().contains(&proof.id()))
            }
            Token::V1(..) => !self.chain().is_empty(),
        };
        self.cited_proofs().iter().copied().filter(is_used).collect()
    }
}
