//! What each [`AccountChange`] does.

use waymark_block::Cid;
use waymark_ucan::{Account, Did};

use super::{
    Overlay,
    charge::{grow, shrink},
    tables::{Accounts, Allowed, Inboxes, LoginRequests},
};
use crate::{
    AccountChange, AccountRecord, KeptDelegation, LoginRequest, Quota, Result, StoreError,
    footprint,
};

/// A client sends all of its account's delegations with every task, so they must stay small.
const MAX_OWN_BYTES: usize = 1 << 20;
/// Anyone can share a space with any account. This room is apart, so that nobody can fill the other.
const MAX_SHARED_BYTES: usize = 256 << 10;

pub(super) fn apply(rows: &mut Overlay<'_>, change: AccountChange, quota: Quota) -> Result<()> {
    match change {
        AccountChange::Ask { request, maximum, now } => ask(rows, request, maximum, now),
        AccountChange::Dismiss(requests) => dismiss(rows, &requests),
        AccountChange::Provide { account, space, maximum } => {
            provide(rows, account, space, maximum)
        }
        AccountChange::Keep { audience, delegation, void } => {
            keep(rows, audience, delegation, &void, quota)
        }
    }
}

/// A full list refuses the newcomer, and drops nobody. So strangers cannot take a request away
/// from under the operator, and can cause only `maximum` writes in a request's lifetime.
fn ask(rows: &mut Overlay<'_>, request: LoginRequest, maximum: usize, now: i64) -> Result<()> {
    let mut waiting = rows.get::<LoginRequests>(&())?.unwrap_or_default();
    waiting.retain(|other| now < other.expires);
    if waiting.iter().any(|other| other.session == request.session) {
        return Ok(());
    }
    if waiting.len() >= maximum {
        return Err(StoreError::TooManyLogins(maximum));
    }
    waiting.push(request);
    rows.put::<LoginRequests>((), waiting);
    Ok(())
}

fn dismiss(rows: &mut Overlay<'_>, requests: &[Cid]) -> Result<()> {
    let mut waiting = rows.get::<LoginRequests>(&())?.unwrap_or_default();
    waiting.retain(|waiting| !requests.contains(&waiting.session.request));
    rows.put::<LoginRequests>((), waiting);
    Ok(())
}

fn provide(rows: &mut Overlay<'_>, account: Account, space: Did, maximum: usize) -> Result<()> {
    let mut spaces = spaces_of(rows, account.did())?;
    if !spaces.contains(&space) {
        if spaces.len() >= maximum {
            return Err(StoreError::TooManySpaces(maximum));
        }
        spaces.push(space.clone());
        rows.put::<Accounts>(account.did().clone(), AccountRecord { account, spaces });
    }
    rows.put::<Allowed>(space, true);
    Ok(())
}

fn keep(
    rows: &mut Overlay<'_>,
    audience: Did,
    delegation: KeptDelegation,
    void: &[Cid],
    quota: Quota,
) -> Result<()> {
    let mut inbox = rows.get::<Inboxes>(&audience)?.unwrap_or_default();
    if inbox.iter().any(|kept| kept.cid == delegation.cid) {
        return Ok(());
    }
    for dropped in inbox.extract_if(.., |kept| void.contains(&kept.cid)) {
        shrink(rows, &dropped.space, footprint::of_delegation(&dropped))?;
    }
    grow(rows, &delegation.space, footprint::of_delegation(&delegation), quota)?;

    let own_spaces = spaces_of(rows, &audience)?;
    let is_own = own_spaces.contains(&delegation.space);
    inbox.push(delegation);
    let of_that_kind = inbox.iter().filter(|kept| own_spaces.contains(&kept.space) == is_own);
    let room = if is_own { MAX_OWN_BYTES } else { MAX_SHARED_BYTES };
    if of_that_kind.map(|kept| kept.car.len()).sum::<usize>() > room {
        return Err(StoreError::TooManyDelegations(room));
    }
    rows.put::<Inboxes>(audience, inbox);
    Ok(())
}

fn spaces_of(rows: &Overlay<'_>, account: &Did) -> Result<Vec<Did>> {
    Ok(rows.get::<Accounts>(account)?.map(|record| record.spaces).unwrap_or_default())
}
