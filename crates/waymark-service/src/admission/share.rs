//! Checks the delegations that the service is asked to keep.

use std::sync::Arc;

use waymark_block::Cid;
use waymark_ucan::{
    Authorized,
    v09::{Share, ShareError},
};

use super::Gate;
use crate::{Failure, Refusal, RefusalName, tasks};

impl Gate {
    /// The delegation `link`, which the argument `field` of `call` names.
    pub(crate) async fn share(
        &self,
        call: &Authorized,
        link: Cid,
        field: &str,
    ) -> Result<Share, Failure> {
        let authority = Arc::clone(&self.authority);
        let bundle = Arc::clone(call.bundle());
        let now = self.clock.now();
        let share = tasks::blocking(move || authority.share(&bundle, link, now)).await?;
        share.map_err(|error| {
            let name = match error {
                ShareError::Unreadable(_) => RefusalName::UCANNotFound,
                _ => RefusalName::InvalidArguments,
            };
            let refusal = Refusal::new(name, format!("delegation {link} {error}"));
            refusal.with("field", field).with("ucan", link).into()
        })
    }
}
