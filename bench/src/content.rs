//! Content that no service has seen, laid out as the stock client's indexes describe it.

use std::{fs::File, io::Write, path::Path};

use anyhow::Result;
use waymark_block::{Block, Cid, Digest, codec};
use waymark_dag::{IndexBuilder, Slice};

const LINKS_PER_NODE: usize = 1024;
const SHARD_BYTES: usize = 128 << 20;

pub(crate) struct Content {
    pub(crate) shards: Vec<Vec<u8>>,
    pub(crate) leaves: Vec<Cid>,
    pub(crate) root: Cid,
    pub(crate) slices: usize,
    index: IndexBuilder,
    /// The slices of the last shard, which is still open.
    open: Vec<Slice>,
}

impl Content {
    /// A tree of DAG-CBOR nodes over `count` raw leaves of `size` bytes.
    pub(crate) fn new(count: usize, size: usize) -> Result<Self> {
        let mut content = Self {
            shards: vec![Vec::new()],
            leaves: Vec::new(),
            root: Cid::default(),
            slices: 0,
            index: IndexBuilder::default(),
            open: Vec::new(),
        };
        let filler = random(size)?;
        for number in 0..count as u64 {
            let leaf = content
                .put(&Block::new(codec::RAW, [&number.to_be_bytes(), &filler[8..]].concat()));
            content.leaves.push(leaf);
        }
        let mut level = content.leaves.clone();
        while level.len() > 1 {
            let nodes = level
                .chunks(LINKS_PER_NODE)
                .map(|links| Ok(content.put(&Block::dag_cbor(&links)?)));
            level = nodes.collect::<Result<_>>()?;
        }
        content.root = level[0];
        content.close_shard();
        Ok(content)
    }

    /// An index of every block, under `root`.
    pub(crate) fn index(&self, root: Cid) -> Result<Vec<u8>> {
        Ok(self.index.clone().encode(root)?)
    }

    fn put(&mut self, block: &Block) -> Cid {
        if self.shards.last().is_some_and(|shard| shard.len() >= SHARD_BYTES) {
            self.close_shard();
            self.shards.push(Vec::new());
        }
        if let Some(shard) = self.shards.last_mut() {
            let offset = shard.len() as u64;
            let length = block.bytes().len() as u64;
            self.open.push(Slice { digest: Digest::of(block.cid()), offset, length });
            shard.extend_from_slice(block.bytes());
        }
        *block.cid()
    }

    fn close_shard(&mut self) {
        if let Some(shard) = self.shards.last() {
            let digest = Digest::sha256(shard);
            self.open.push(Slice { digest: digest.clone(), offset: 0, length: shard.len() as u64 });
            self.slices += self.open.len();
            self.index.add(digest, self.open.drain(..));
        }
    }
}

pub(crate) fn random(size: usize) -> Result<Vec<u8>> {
    let mut bytes = vec![0; size];
    getrandom::fill(&mut bytes).map_err(|error| anyhow::anyhow!("{error}"))?;
    Ok(bytes)
}

pub(crate) fn write_random(path: &Path, mebibytes: usize) -> Result<()> {
    let mut file = File::create(path)?;
    for _ in 0..mebibytes {
        file.write_all(&random(1 << 20)?)?;
    }
    Ok(file.sync_all()?)
}
