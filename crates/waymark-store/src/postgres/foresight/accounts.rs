//! The rows that the rules of logins read.

use super::Foresight;
use crate::{AccountChange, Result, rules::tables::*};

impl Foresight {
    pub(super) fn account_change(&mut self, change: &AccountChange) -> Result<()> {
        match change {
            AccountChange::Ask { .. } | AccountChange::Dismiss(_) => self.row::<LoginRequests>(()),
            AccountChange::Provide { account, .. } => self.row::<Accounts>(account.did()),
            AccountChange::Keep { audience, delegation, void } => {
                self.row::<Accounts>(audience);
                self.row::<Footprints>(&delegation.space);
                for kept in self.follow::<Inboxes>(audience)?.unwrap_or_default() {
                    if void.contains(&kept.cid) {
                        self.row::<Footprints>(&kept.space);
                    }
                }
            }
        }
        Ok(())
    }
}
