//! The root that a publication would have. Nothing is sent or written.

use std::{
    io::{self, Read},
    path::Path,
};

use waymark_block::{Block, Cid};
use waymark_dag::unixfs::BlockSink;

use super::{PublishOptions, source::Source};
use crate::Result;

/// The root that [`Client::publish`](crate::Client::publish) would give. It blocks.
pub fn root_of(path: &Path, options: &PublishOptions) -> Result<Cid> {
    Source::survey(path, options)?.encode(&mut Nowhere)
}

/// The root that [`Client::publish_stream`](crate::Client::publish_stream) would give. It blocks.
pub fn root_of_stream(source: impl Read, options: &PublishOptions) -> Result<Cid> {
    Ok(options.layout.write_file(source, &mut Nowhere)?.cid)
}

struct Nowhere;

impl BlockSink for Nowhere {
    fn put(&mut self, _: Block) -> io::Result<()> {
        Ok(())
    }
}
