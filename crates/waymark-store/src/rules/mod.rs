//! What each write checks and changes, for every catalog. There is no SQL here, and no key's bytes.
//!
//! A rule reads and writes the [`tables`] through an [`Overlay`]. It runs alone, sees every earlier
//! write, and leaves nothing behind if it fails. To add a kind of write, add its rule, name any new
//! table in [`tables`], and map that table in `embedded` and in `postgres`. Neither compiles until
//! it is mapped.

mod accounts;
mod advertise;
mod borrow;
mod chain;
mod change;
mod charge;
mod chores;
mod compact;
mod entities;
mod health;
mod hold;
mod index_rows;
mod overlay;
mod packs;
mod publish;
mod remove;
mod restore;
mod rulings;
mod sweep;
pub(crate) mod tables;
mod task;
mod uploads;
mod work;
mod writes;

pub(crate) use self::{
    advertise::Context,
    chain::adopt,
    change::note,
    chores::run_chore,
    hold::{begin_reclaim, end_reclaim},
    overlay::{FEW, Overlay},
    publish::{MAX_INLINE_SLICES, Prepared},
    remove::remove,
    restore::restore,
    rulings::evict,
    sweep::{Expired, sweep},
    work::work,
    writes::{commit, publish},
};
