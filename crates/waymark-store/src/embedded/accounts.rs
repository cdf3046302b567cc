//! What logins read.

use async_trait::async_trait;
use waymark_ucan::{Account, Did};

use super::{
    EmbeddedCatalog,
    kv::{Table, meta},
    rows::KeyPart,
};
use crate::{AccountRecord, AccountRecords, KeptDelegation, LoginRequest, Page, Result};

#[async_trait]
impl AccountRecords for EmbeddedCatalog {
    async fn login_requests(&self) -> Result<Vec<LoginRequest>> {
        Ok(self.record(Table::Meta, meta::LOGIN_REQUESTS.to_vec()).await?.unwrap_or_default())
    }

    async fn spaces_of(&self, account: &Account) -> Result<Vec<Did>> {
        let record: Option<AccountRecord> =
            self.record(Table::Accounts, account.did().to_key()).await?;
        Ok(record.map(|record| record.spaces).unwrap_or_default())
    }

    async fn accounts(&self) -> Result<Vec<AccountRecord>> {
        self.page(Table::Accounts, Vec::new(), Page::<Did>::first(usize::MAX)).await
    }

    async fn kept_for(&self, audience: &Did) -> Result<Vec<KeptDelegation>> {
        Ok(self.record(Table::Inboxes, audience.to_key()).await?.unwrap_or_default())
    }
}
