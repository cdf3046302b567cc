//! Bans, which hold however spaces are admitted, and what a space may do with no admission.

use waymark_ucan::Did;

use super::Gate;
use crate::{Refusal, RefusalName};

impl Gate {
    pub(crate) fn check_unbanned(&self, space: &Did) -> Result<(), Refusal> {
        if !self.is_banned(space) {
            return Ok(());
        }
        let message = format!(
            "this service has banned {space}, which may still list, remove and revoke; \
             to end the ban, ask its operator to run: waymark space allow {space}"
        );
        Err(Refusal::new(RefusalName::SpaceNotAdmitted, message).with("space", space.as_str()))
    }

    pub(crate) fn is_banned(&self, space: &Did) -> bool {
        self.rulings.is_banned(space)
    }

    /// Whether `space` may write, given what the catalog says of it.
    pub(crate) fn admits(&self, space: &Did, is_allowed: bool) -> bool {
        !self.is_banned(space) && (is_allowed || self.needs_no_allowing(space))
    }
}
