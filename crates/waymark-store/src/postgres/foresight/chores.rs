//! The rows that the catalog's work on itself reads.

use super::Foresight;
use crate::{
    Result,
    rules::tables::*,
    tidy::{Chore, Step},
};

impl Foresight {
    pub(in crate::postgres) fn chore(&mut self, chore: &Chore) -> Result<()> {
        match chore {
            Chore::Prune { indexes, .. } => {
                for digest in indexes {
                    let leftover = self.follow::<Leftovers>(digest)?;
                    if let Some((index, leftover)) = self.follow::<Indexes>(digest)?.zip(leftover) {
                        self.row::<Chunks>((leftover.next, index.number));
                    }
                }
            }
            Chore::Restock { index, .. } => {
                self.row::<Indexes>(index);
                self.row::<Leftovers>(index);
            }
            Chore::Age { keys, .. } => {
                for key in keys {
                    self.row::<SpentKeys>(key);
                    if let Some(task) = self.follow::<Replays>(key)? {
                        self.row::<ReceiptCharges>(task);
                    }
                }
            }
            Chore::Upgrade(step) => self.upgrade(step)?,
        }
        Ok(())
    }

    fn upgrade(&mut self, step: &Step) -> Result<()> {
        self.row::<UpgradeStage>(());
        match step {
            Step::FileUploads(uploads) => {
                uploads.iter().for_each(|upload| self.members::<UploadShards>(upload))
            }
            Step::Prune(indexes) => indexes.iter().for_each(|index| self.row::<Indexes>(index)),
            Step::Borrows { space, index, lenders, .. } => self.borrows(space, index, lenders)?,
            Step::Footprints(_) | Step::Reach(_) => {}
        }
        Ok(())
    }
}
