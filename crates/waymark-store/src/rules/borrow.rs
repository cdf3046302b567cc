//! Which of a space's indexes have blocks of each other's DAGs.

use std::collections::BTreeSet;

use waymark_block::Digest;
use waymark_ucan::Did;

use super::{
    Overlay,
    charge::{grow, shrink},
    tables::{Borrowers, Dependents, Indexes, Lenders, Tenures},
};
use crate::{Quota, Result, StoreError, footprint, removal::Tenure};

/// Adds to what `index` borrows. It does nothing once the space has removed `index`.
pub(super) fn borrow(
    rows: &mut Overlay<'_>,
    space: &Did,
    index: &Digest,
    lenders: &[Digest],
    tenure: Option<Tenure>,
    quota: Quota,
) -> Result<()> {
    let Some(borrower) = held_number(rows, space, index)? else { return Ok(()) };
    let hold = (space.clone(), index.clone());
    if rows.get::<Tenures>(&hold)? == Some(Tenure::Lent) {
        return Ok(());
    }
    match tenure {
        Some(tenure) => rows.put::<Tenures>(hold, tenure),
        None => rows.delete_if_there::<Tenures>(hold)?,
    }
    if lenders.is_empty() {
        return Ok(());
    }
    let key = (space.clone(), borrower);
    let mut known =
        if rows.is_new_index(borrower) { BTreeSet::new() } else { rows.members::<Lenders>(&key)? };
    for digest in lenders {
        // The proof read with no lock, so the lender may have gone since.
        let gone = || StoreError::NotLent(digest.clone());
        let lender = held_number(rows, space, digest)?.ok_or_else(gone)?;
        if known.insert(lender) {
            grow(rows, space, footprint::BORROW, quota)?;
            link(rows, space, borrower, lender);
        }
    }
    Ok(())
}

pub(super) fn link(rows: &mut Overlay<'_>, space: &Did, borrower: u64, lender: u64) {
    rows.insert::<Lenders>((space.clone(), borrower), lender);
    rows.insert::<Borrowers>((space.clone(), lender), borrower);
}

/// Ends all that `borrower` borrows, and returns its lenders.
pub(super) fn give_back(
    rows: &mut Overlay<'_>,
    space: &Did,
    borrower: u64,
) -> Result<BTreeSet<u64>> {
    let lenders = rows.members::<Lenders>(&(space.clone(), borrower))?;
    for &lender in &lenders {
        rows.remove::<Lenders>((space.clone(), borrower), lender);
        rows.remove::<Borrowers>((space.clone(), lender), borrower);
    }
    shrink(rows, space, footprint::BORROW * lenders.len() as u64)?;
    Ok(lenders)
}

/// The number of `index`, if the space holds it. It asks by digest and not by number, so that a
/// backend can read it ahead.
pub(super) fn held_number(rows: &Overlay<'_>, space: &Did, index: &Digest) -> Result<Option<u64>> {
    let Some(known) = rows.get::<Indexes>(index)? else { return Ok(None) };
    let of_own_car = rows.members::<Dependents>(&(space.clone(), index.clone()))?;
    Ok(of_own_car.contains(&known.number).then_some(known.number))
}
