//! What needs authority: invocations, blobs and backups.

use futures_util::StreamExt;
use waymark_ucan::{Capability, v09::bridge::Credentials};

use crate::{ByteStream, Failure, Service};

impl Service {
    /// A backup of the whole store, for one who holds `waymark/store/backup` on the service's key.
    pub async fn back_up(&self, credentials: &Credentials) -> Result<ByteStream, Failure> {
        let asked = Capability::new("waymark/store/backup", self.key_did());
        self.0.gate.check_granted(credentials, asked).await?;
        Ok(self.0.upkeep.back_up().boxed())
    }
}
