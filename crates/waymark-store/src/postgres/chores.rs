//! The reads and writes of the catalog's work on itself.

use async_trait::async_trait;
use waymark_block::Digest;

use super::{PostgresCatalog, foresight::foresee, writer::Hint};
use crate::{
    Result, rules,
    tidy::{BATCH, Chore, Hold, Leftover, Stage, Tidy},
};

#[async_trait]
impl Tidy for PostgresCatalog {
    async fn leftovers(&self, time: i64, limit: usize) -> Result<Vec<(Digest, Leftover)>> {
        let query = "SELECT digest, record FROM leftovers WHERE due <= $1 LIMIT $2";
        self.read(query, (time, limit)).await?.all()
    }

    async fn lasting(&self, after: Option<Digest>, time: i64) -> Result<Vec<Digest>> {
        let query = "
            SELECT key FROM replays JOIN receipts USING (task)
            WHERE key > coalesce($1, '') AND (expires IS NULL OR expires > $2)
            ORDER BY key LIMIT $3";
        self.read(query, (after, time, BATCH)).await?.all()
    }

    async fn stage(&self) -> Result<Stage> {
        let found: Option<Stage> = self.read("SELECT upgrade FROM service", ()).await?.one()?;
        Ok(found.unwrap_or_default())
    }

    async fn holds(&self, index: &Digest) -> Result<Vec<Hold>> {
        let query = "
            SELECT space, tenure, array(
                SELECT lenders.digest FROM borrows JOIN indexes AS lenders ON lenders.number = lender
                WHERE (borrows.space, borrower) = (index_holders.space, indexes.number)
                ORDER BY lender
            )
            FROM indexes JOIN index_holders USING (number) LEFT JOIN tenures USING (space, digest)
            WHERE digest = $1";
        let holds = self.read(query, index).await?.all()?.into_iter();
        Ok(holds.map(|(space, tenure, lenders)| Hold { space, tenure, lenders }).collect())
    }

    async fn run_chore(&self, chore: Chore) -> Result<()> {
        let wanted = foresee(&self.readers, |ahead| ahead.chore(&chore)).await?;
        let hint = Hint { wanted, ..Hint::default() };
        self.committer.run(hint, move |rows| rules::run_chore(rows, chore)).await
    }
}
