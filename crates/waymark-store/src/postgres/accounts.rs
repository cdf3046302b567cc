//! What logins read.

use async_trait::async_trait;
use waymark_ucan::{Account, Did};

use super::PostgresCatalog;
use crate::{AccountRecord, AccountRecords, KeptDelegation, LoginRequest, Result};

#[async_trait]
impl AccountRecords for PostgresCatalog {
    async fn login_requests(&self) -> Result<Vec<LoginRequest>> {
        let query = "SELECT login_requests FROM service WHERE login_requests IS NOT NULL";
        Ok(self.read(query, ()).await?.first()?.unwrap_or_default())
    }

    async fn spaces_of(&self, account: &Account) -> Result<Vec<Did>> {
        let query = "SELECT record FROM accounts WHERE account = $1";
        let record: Option<AccountRecord> = self.read(query, account.did()).await?.first()?;
        Ok(record.map(|record| record.spaces).unwrap_or_default())
    }

    async fn accounts(&self) -> Result<Vec<AccountRecord>> {
        self.read("SELECT record FROM accounts", ()).await?.all()
    }

    async fn kept_for(&self, audience: &Did) -> Result<Vec<KeptDelegation>> {
        let query = "SELECT record FROM inboxes WHERE audience = $1";
        Ok(self.read(query, audience).await?.first()?.unwrap_or_default())
    }
}
