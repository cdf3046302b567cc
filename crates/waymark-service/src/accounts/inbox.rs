//! The delegations that are kept for an account or an agent.

use waymark_block::Cid;
use waymark_store::{AccountChange, Change, KeptDelegation};
use waymark_ucan::{
    Account, Did, Limits, TokenId,
    v09::{Delegation, Share, Token, Unfolding},
};

use super::{Accounts, change};
use crate::{Fault, tasks};

#[derive(Default)]
pub(super) struct Inbox {
    pub(super) in_force: Vec<Delegation>,
    void: Vec<Cid>,
}

impl Accounts {
    /// The change that keeps `share` until its audience claims it.
    pub(crate) async fn keep(&self, share: &Share) -> Result<Change, Fault> {
        let token = share.delegation().token();
        let audience = token.content().audience.clone();
        let void = self.inbox(&audience).await?.void;
        let delegation = KeptDelegation {
            cid: token.cid(),
            space: share.space().clone(),
            car: share.delegation().to_car()?,
        };
        Ok(change(AccountChange::Keep { audience, delegation, void }))
    }

    /// Whether the audience of `token` could claim it. The service has no need to.
    pub(crate) async fn is_kept(&self, token: &Token) -> Result<bool, Fault> {
        let audience = &token.content().audience;
        let in_force = self.inbox(audience).await?.in_force;
        Ok(self.identity.is_own(audience)
            || in_force.iter().any(|kept| kept.token().cid() == token.cid()))
    }

    pub(super) async fn inbox(&self, audience: &Did) -> Result<Inbox, Fault> {
        let mut inbox = Inbox::default();
        let kept = self.catalog.kept_for(audience).await?;
        if kept.is_empty() {
            return Ok(inbox);
        }
        let (kept, unfolding) = tasks::blocking(move || decode(kept)).await??;
        let ids: Vec<TokenId> = kept.iter().map(|(_, kept)| kept.token().id()).collect();
        let revocations = self.catalog.revocations(&ids).await?;
        let own_spaces = match Account::try_from(audience.clone()) {
            Ok(account) => self.catalog.spaces_of(&account).await?,
            Err(_) => Vec::new(),
        };
        for (space, delegation) in kept {
            let token = delegation.token();
            let is_revoked = revocations.iter().any(|(id, revoker)| {
                *id == token.id() && [&space, token.issuer(), audience].contains(&revoker)
            });
            let has_expired = token.content().expires.is_some_and(|time| time <= self.clock.now());
            // A ban ends a stranger's unwanted shares. The space's own account can still remove.
            let is_unwanted = self.rulings.is_banned(&space) && !own_spaces.contains(&space);
            if is_revoked || has_expired || is_unwanted || !unfolding.is_small(&delegation) {
                inbox.void.push(token.cid());
            } else {
                inbox.in_force.push(delegation);
            }
        }
        Ok(inbox)
    }
}

/// Each with its space.
fn decode(kept: Vec<KeptDelegation>) -> Result<(Vec<(Did, Delegation)>, Unfolding), Fault> {
    let mut limits = Limits::default();
    // They were within the limits of their day, which the operator may have raised.
    limits.values = usize::MAX;
    let decode_one = |KeptDelegation { space, car, .. }| {
        Ok((space, Delegation::from_archive(&car, &limits).map_err(Fault::new)?))
    };
    let kept = kept.into_iter().map(decode_one).collect::<Result<Vec<_>, Fault>>()?;
    let unfolding = Unfolding::of(kept.iter().map(|(_, delegation)| delegation));
    Ok((kept, unfolding))
}
