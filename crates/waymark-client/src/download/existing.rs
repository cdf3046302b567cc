//! Tells whether a file on disk is the one that a link names, mostly without fetching its bytes.

use std::{fs::File, io, os::unix::fs::FileExt, path::Path};

use bytes::Bytes;
use waymark_block::{Link, codec};
use waymark_dag::{
    read::{self, BlockSource, Node},
    unixfs,
};

use crate::{Error, Result, reads::MAX_BLOCK_BYTES};

/// No usual dag-pb leaf is larger, so a larger part is not read in the hope that it is one.
const MAX_LEAF_BYTES: u64 = 2 << 20;

/// The size of the plain file at `path`, if it holds just what `link` names.
pub(super) async fn size_if_same(
    path: &Path,
    link: &Link,
    nodes: &impl BlockSource<Error = Error>,
) -> Result<Option<u64>> {
    let failed = |error| Error::file(path, error);
    let file = File::open(path).map_err(failed)?;
    let whole = file.metadata().map_err(failed)?.len();
    let mut unchecked = vec![(link.clone(), 0..whole)];
    while let Some((link, range)) = unchecked.pop() {
        // Hashing never waits, and a signal must still be heard.
        tokio::task::coop::consume_budget().await;
        let size = range.end - range.start;
        let most = if link.codec == codec::RAW { MAX_BLOCK_BYTES as u64 } else { MAX_LEAF_BYTES };
        if size <= most
            && unixfs::is_leaf_of(&link, read_at(&file, range.start, size).map_err(failed)?)
        {
            continue;
        }
        if link.codec == codec::RAW {
            return Ok(None);
        }
        let block = read::fetch(nodes, &link).await?;
        let (own, parts) = match Node::decode::<Error>(&link, &block)? {
            Node::File(node) if node.size() == size => (node.data().clone(), node.parts().to_vec()),
            Node::Other if block.len() as u64 == size => (block, Vec::new()),
            _ => return Ok(None),
        };
        if read_at(&file, range.start, own.len() as u64).map_err(failed)? != own {
            return Ok(None);
        }
        let mut end = range.end;
        // Empty parts add nothing, and a small DAG could have billions of them.
        for (part, size) in parts.into_iter().rev().filter(|(_, size)| *size > 0) {
            unchecked.push((part, end - size..end));
            end -= size;
        }
    }
    Ok(Some(whole))
}

fn read_at(file: &File, offset: u64, length: u64) -> io::Result<Bytes> {
    let mut bytes = vec![0; length as usize];
    file.read_exact_at(&mut bytes, offset)?;
    Ok(bytes.into())
}
