//! Turns away a call on a subject that is not admitted, before any work goes into its proofs.

use waymark_ucan::Invocation;

use super::{Gate, Scope, check_space};
use crate::Failure;

/// A space that is not among so many costs one more read.
pub(super) const MAX_RECENT_SPACES: usize = 10_000;

impl Gate {
    /// It only ever refuses early. [`Gate::admit`] still decides, from what the catalog says then.
    pub(crate) async fn screen(
        &self,
        invocation: &Invocation,
        scope: Scope,
    ) -> Result<(), Failure> {
        match scope {
            Scope::Operator => Ok(self.check_operator(invocation)?),
            Scope::Space => self.screen_space(invocation).await,
            _ => Ok(()),
        }
    }

    async fn screen_space(&self, invocation: &Invocation) -> Result<(), Failure> {
        let space = invocation.subject();
        if self.needs_no_allowing(space) || self.recent_spaces.get(space).is_some() {
            return Ok(());
        }
        if self.is_admitted(space).await? {
            self.recent_spaces.insert(space.clone(), ());
            return Ok(());
        }
        // A write keeps its receipt when its space is turned away.
        let is_replay = self.catalog.replay(&invocation.replay_key()).await?.is_some();
        if is_replay {
            return Ok(());
        }
        self.check_unbanned(space)?;
        Ok(check_space(space, false)?)
    }
}
