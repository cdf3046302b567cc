//! What the witness reads.

use async_trait::async_trait;

use super::{
    EmbeddedCatalog,
    kv::{Table, meta, under},
    rows::{KeyReader, decode},
};
use crate::{
    Oversight, Result,
    rulings::Decree,
    tally::{Tally, Witnessed},
};

#[async_trait]
impl Witnessed for EmbeddedCatalog {
    fn tally(&self) -> &Tally {
        &self.committer.tally
    }

    async fn commits(&self) -> Result<u64> {
        Ok(self.record(Table::Meta, meta::COMMITS.to_vec()).await?.unwrap_or(0))
    }

    async fn last_commit_of(&self, run: &str) -> Result<u64> {
        Ok(self.record(Table::Meta, meta::run(run)).await?.unwrap_or(0))
    }

    async fn decrees(&self) -> Result<Vec<Decree>> {
        let revocation = |(key, revoker): (Vec<u8>, Vec<u8>)| {
            Ok(Decree::Revocation { token: KeyReader(&key).digest()?, revoker: decode(&revoker)? })
        };
        let revocations = self.with_kv(move |kv| {
            kv.scan(Table::Revocations, under(&[])).map(|row| revocation(row?)).collect()
        });
        let mut decrees: Vec<Decree> = revocations.await?;
        decrees.extend(self.rulings(0).await?.into_iter().map(Decree::Ruling));
        Ok(decrees)
    }
}
