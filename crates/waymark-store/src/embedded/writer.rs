//! The committer's backend: the rules read the engine directly, and a group is one synced batch.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst},
};

use super::{flush, kv::Kv};
use crate::{
    Result,
    commit::{Backend, Group},
    fault,
};

/// What a catalog shares with its committer.
pub(super) struct Engine {
    pub(super) kv: Arc<dyn Kv>,
    /// Held from a group's first read to the end of its flush.
    pub(super) turn: Mutex<()>,
    pub(super) next_number: AtomicU64,
    /// How many are under way.
    pub(super) backups: AtomicUsize,
    pub(super) last_write_failed: AtomicBool,
}

impl Backend for Arc<Engine> {
    type Hint = ();

    fn commit(&mut self, group: &mut Group<()>) -> Result<()> {
        let _turn = self.turn.lock();
        let changes = group.judge(&**self)?;
        // A group of replays and refusals proves nothing about the disk.
        if changes.len() == 0 {
            return Ok(());
        }
        let batch = flush::encode(&*self.kv, changes)?;
        let written = fault::step("before a commit")
            .and_then(|()| self.kv.write(batch, true))
            .and_then(|()| fault::step("after a commit"));
        self.last_write_failed.store(written.is_err(), SeqCst);
        written
    }

    fn rest(&mut self) {
        self.kv.rest();
    }
}
