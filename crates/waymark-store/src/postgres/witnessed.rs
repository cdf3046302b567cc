//! What the witness reads.

use async_trait::async_trait;

use super::PostgresCatalog;
use crate::{
    Oversight, Result,
    rulings::Decree,
    tally::{Tally, Witnessed},
};

#[async_trait]
impl Witnessed for PostgresCatalog {
    fn tally(&self) -> &Tally {
        &self.committer.tally
    }

    async fn commits(&self) -> Result<u64> {
        self.read("SELECT commits FROM service", ()).await?.one()
    }

    async fn last_commit_of(&self, run: &str) -> Result<u64> {
        let query = "SELECT last_commit FROM runs WHERE run = $1";
        Ok(self.read(query, run.to_owned()).await?.first()?.unwrap_or(0))
    }

    async fn decrees(&self) -> Result<Vec<Decree>> {
        let revoked = self.read("SELECT token, revoker FROM revocations", ()).await?.all()?;
        let decree = |(token, revoker)| Decree::Revocation { token, revoker };
        let rulings = self.rulings(0).await?.into_iter().map(Decree::Ruling);
        Ok(revoked.into_iter().map(decree).chain(rulings).collect())
    }
}
