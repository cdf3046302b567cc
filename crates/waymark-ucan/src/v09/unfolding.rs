//! How much work delegations are for Storacha's clients.
//!
//! They copy a proof once for each path that leads to it, so a few small tokens can take for ever.

use std::collections::{HashMap, HashSet};

use cid::Cid;

use super::{Delegation, Token};

/// A share that has passed through several accounts takes a few dozen.
const MAX_COPIES: usize = 256;

/// The proofs that some delegations have among them. A client finds any of these from any other.
pub struct Unfolding(HashMap<Cid, Vec<Cid>>);

impl Unfolding {
    /// Of `delegations` that travel together.
    pub fn of<'a>(delegations: impl IntoIterator<Item = &'a Delegation>) -> Self {
        let blocks = delegations.into_iter().flat_map(Delegation::blocks);
        let tokens = blocks.filter_map(|block| Token::decode(block).ok());
        let mut proofs: HashMap<Cid, Vec<Cid>> =
            tokens.map(|token| (token.cid(), token.content().proofs.clone())).collect();
        let present = HashSet::<Cid>::from_iter(proofs.keys().copied());
        for links in proofs.values_mut() {
            links.retain(|link| present.contains(link));
        }
        Self(proofs)
    }

    /// Whether a client can copy out `delegation` with little work.
    pub fn is_small(&self, delegation: &Delegation) -> bool {
        let mut unread = vec![delegation.token().cid()];
        let mut copies = 0;
        while let Some(token) = unread.pop() {
            let proofs = self.0.get(&token).map_or(&[][..], Vec::as_slice);
            copies += proofs.len();
            if copies > MAX_COPIES {
                return false;
            }
            unread.extend(proofs);
        }
        true
    }
}
