use std::path::Path;

use waymark_block::{Block, Cid};
use waymark_ucan::{Capability, Did, Signer, v09::Draft};

use crate::{Result, keyfile};

/// A key, a space to act on, and the proofs that join them.
#[derive(Debug, Clone)]
pub struct Agent {
    pub(crate) signer: Signer,
    space: Did,
    pub(crate) proofs: Vec<Cid>,
    pub(crate) proof_blocks: Vec<Block>,
}

impl Agent {
    /// Acts on the space of its own key, which needs no proof.
    pub fn owner(signer: Signer) -> Self {
        Self { space: signer.did().clone(), signer, proofs: Vec::new(), proof_blocks: Vec::new() }
    }

    /// Acts on `space`, under a delegation of everything.
    pub fn delegate(signer: Signer, space: &Signer) -> Result<Self> {
        let proof = Draft::new(signer.did(), Capability::new("*", space.did())).sign(space)?;
        Ok(Self {
            signer,
            space: space.did().clone(),
            proofs: vec![proof.cid()],
            proof_blocks: vec![proof.block().clone()],
        })
    }

    /// The agent and space in the profile `folder`. Their keys are made on first use.
    pub fn from_profile(folder: &Path) -> Result<Self> {
        let signer = keyfile::load_or_create(&folder.join(keyfile::AGENT_KEY))?;
        Self::delegate(signer, &keyfile::load_or_create(&folder.join("space.key"))?)
    }

    /// The space that it acts on.
    pub fn space(&self) -> &Did {
        &self.space
    }

    /// `ability` on that space, ready for arguments.
    pub fn capability(&self, ability: &str) -> Capability {
        Capability::new(ability, &self.space)
    }
}
