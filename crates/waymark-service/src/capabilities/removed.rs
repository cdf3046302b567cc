//! What the receipt of a removal says was given up, and what was kept.

use ipld_core::{ipld, ipld::Ipld};
use waymark_block::{Digest, codec};
use waymark_store::{GivenUp, Kept};
use waymark_ucan::Arguments;

use crate::identity::Success;

pub(super) fn describe<const N: usize>(own: [(&str, Ipld); N], outcome: &GivenUp) -> Success {
    let GivenUp { removed, kept, .. } = outcome;
    let mut fields = Arguments::from(own.map(|(name, value)| (name.to_owned(), value)));
    fields.insert("size".to_owned(), removed.bytes.into());
    fields.insert("indexes".to_owned(), links(&removed.indexes));
    fields.extend(kept_field(kept));
    Ipld::Map(fields).into()
}

/// Forge's value is empty. It passes over fields that it does not know, so `kept` can still be told.
pub(super) fn describe_kept(outcome: &GivenUp) -> Success {
    Ipld::Map(Arguments::from_iter(kept_field(&outcome.kept))).into()
}

fn kept_field(kept: &Kept) -> Option<(String, Ipld)> {
    if *kept == Kept::default() {
        return None;
    }
    let blobs = Vec::from_iter(kept.blobs.iter().map(|blob| Ipld::from(blob.as_bytes())));
    let needed_by = Vec::from_iter(kept.needed_by.iter().map(Ipld::from));
    let kept = ipld!({"blobs": blobs, "indexes": links(&kept.indexes), "neededBy": needed_by});
    Some(("kept".to_owned(), kept))
}

fn links(indexes: &[Digest]) -> Ipld {
    let cids = indexes.iter().filter_map(|index| index.to_cid(codec::CAR).ok());
    Ipld::List(cids.map(Ipld::from).collect())
}
