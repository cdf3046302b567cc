//! A copy of a whole store, taken while it is in use, that either kind of store can take back.
//!
//! It is one stream: [`MAGIC`], then DAG-CBOR [`Entry`]s that each follow their length as a
//! big-endian `u32`, and last the SHA-256 of everything before.

mod read;
mod write;

use serde::{Deserialize, Serialize};
use waymark_block::Digest;

pub use self::{
    read::{Backup, Contents, Restored},
    write::back_up,
};
use crate::fact::Fact;

const MAGIC: &[u8] = b"waymark backup 2\n";
/// Such a backup has fewer kinds of fact, and is read in the same way.
const FIRST_MAGIC: &[u8] = b"waymark backup 1\n";
/// How much of a blob is held at a time.
const COPY_BYTES: u64 = 4 << 20;
/// A fact may be an entry chunk of 4 MB.
pub(crate) const FACTS_IN_FLIGHT: usize = 8;

/// Every fact comes before the first blob.
#[derive(Serialize, Deserialize)]
enum Entry {
    Fact(Box<Fact>),
    /// That many bytes follow. A blob that the store has lost has none.
    Blob(Digest, u64),
    End,
    /// Takes the place of all the rest, when the catalog turns out to be damaged.
    Damaged(String),
}
