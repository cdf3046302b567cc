//! Finds what a path holds, and turns it into blocks.

use std::{
    fs,
    path::{Path, PathBuf},
};

use waymark_block::Cid;
use waymark_dag::unixfs::{BlockSink, Profile};

use super::{
    Car, PublishOptions,
    node::Node,
    paths::{name_of, refuse_private},
};
use crate::{Error, Result};

pub(super) enum Source {
    Car(PathBuf, u64),
    UnixFs(Node, Profile),
}

impl Source {
    /// Reads names and sizes only, so that most mistakes show before anything is sent.
    pub(super) fn survey(path: &Path, options: &PublishOptions) -> Result<Self> {
        let metadata = fs::metadata(path).map_err(|error| Error::file(path, error))?;
        if metadata.is_dir() && options.car != Some(true) {
            return Ok(Self::UnixFs(Node::of_folder(path, options)?, options.layout));
        }
        refuse_private(path)?;
        if options.reads_as_car(path) {
            options.check_for_car(path)?;
            return Ok(Self::Car(path.to_owned(), metadata.len()));
        }
        let file = Node::File(path.to_owned(), metadata.len());
        let node = if options.wrap { Node::Folder([(name_of(path)?, file)].into()) } else { file };
        Ok(Self::UnixFs(node, options.layout))
    }

    pub(super) fn size(&self) -> u64 {
        match self {
            Self::Car(_, size) => *size,
            Self::UnixFs(node, _) => node.size(),
        }
    }

    /// Returns the root.
    pub(super) fn encode(self, sink: &mut impl BlockSink) -> Result<Cid> {
        match self {
            Self::Car(path, _) => Car::open(&path)?.write_first(sink),
            Self::UnixFs(node, profile) => Ok(node.encode_in(profile, sink)?.cid),
        }
    }
}
