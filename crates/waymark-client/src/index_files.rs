//! Indexes as files: building one of CARs, reading one, and proving one, with no service.

use std::{
    collections::HashMap,
    fs::File,
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use waymark_block::{Cid, Digest};
use waymark_dag::{Holdings, IndexBuilder, IndexError, Listing, Location, Policy, VerifiedIndex};

use crate::{
    Error, Result,
    car_file::unpadded,
    publish::{survey_shard, whole_slice},
};

/// The index of the CARs `shards`, and its root: `root`, or else the one that they name.
pub fn build_index(shards: &[PathBuf], root: Option<Cid>) -> Result<(Cid, Vec<u8>)> {
    let mut index = IndexBuilder::default();
    let mut named = Vec::new();
    for path in shards {
        let (first_root, whole, slices) = survey_shard(path)?;
        named.extend(first_root.filter(|root| !named.contains(root)));
        index.add(whole.digest.clone(), slices.into_iter().chain([whole]));
    }
    let root = match (root, &named[..]) {
        (Some(root), _) | (None, &[root]) => root,
        _ => {
            return Err(Error::Usage(format!(
                "the CARs name {} roots, not one; give --root",
                named.len()
            )));
        }
    };
    Ok((root, index.encode(root)?))
}

/// The digest of the index CAR at `path`, and what it says, unproven.
pub fn read_index(path: &Path) -> Result<(Digest, Listing)> {
    let mut files = Files::default();
    let index = files.add(path)?;
    let listing = waymark_dag::list(&index, &files, &Default::default());
    Ok((index, listing.map_err(|error| refusal(path, error))?))
}

/// Proves the index CAR at `path` against the files `blobs`, as a service would.
pub fn verify_index(path: &Path, blobs: &[PathBuf], policy: &Policy) -> Result<VerifiedIndex> {
    let mut files = Files::default();
    for blob in blobs {
        files.add(blob)?;
        files.add_unpadded(blob).map_err(|error| Error::file(blob, error))?;
    }
    waymark_dag::verify(&files.add(path)?, None, &files, policy)
        .map_err(|error| refusal(path, error))
}

fn refusal(index: &Path, error: IndexError) -> Error {
    match error {
        IndexError::ShardNotFound(blob) | IndexError::ShardListNotFound(blob) => Error::file(
            index,
            format!("it lists the blob {blob}, which is none of the files given"),
        ),
        other => Error::file(index, other),
    }
}

/// Files by their digests, with their sizes.
#[derive(Default)]
struct Files(HashMap<Digest, (PathBuf, u64)>);

impl Files {
    fn add(&mut self, path: &Path) -> Result<Digest> {
        let whole =
            File::open(path).and_then(whole_slice).map_err(|error| Error::file(path, error))?;
        self.0.insert(whole.digest.clone(), (path.to_owned(), whole.length));
        Ok(whole.digest)
    }

    /// An index may name a padded CAR with its zeros or without.
    fn add_unpadded(&mut self, path: &Path) -> io::Result<()> {
        let car = unpadded(path)?;
        if car.limit() < car.get_ref().metadata()?.len() {
            let whole = whole_slice(car)?;
            self.0.insert(whole.digest, (path.to_owned(), whole.length));
        }
        Ok(())
    }
}

impl Holdings for Files {
    fn size(&self, blob: &Digest) -> io::Result<Option<u64>> {
        Ok(self.0.get(blob).map(|file| file.1))
    }

    fn read(&self, blob: &Digest, offset: u64, length: u64) -> io::Result<Bytes> {
        let (path, _) = self.0.get(blob).ok_or(io::ErrorKind::NotFound)?;
        let mut bytes = vec![0; length as usize];
        File::open(path)?.read_exact_at(&mut bytes, offset).map(|()| bytes.into())
    }

    fn published(&self, _: &Digest) -> io::Result<Option<Location>> {
        Ok(None)
    }
}
