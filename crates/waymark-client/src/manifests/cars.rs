//! Where the blocks of a dataset's pieces come from.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
};

use waymark_block::Cid;
use waymark_dag::read::BlockSource;

use crate::{CarFile, Error, Result};

/// A CAR whose commitment is that of one of the manifest's pieces.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct VerifiedPiece {
    /// The file.
    pub path: PathBuf,
    /// Its commitment, in the form that has its size.
    pub piece_cid: Cid,
    /// What the manifest calls it.
    pub(super) listed_as: Cid,
}

/// Gives the blocks of each piece.
pub(crate) trait Pieces {
    type Blocks: BlockSource<Error = Error>;

    fn open(&mut self, piece: Cid) -> Result<&Self::Blocks>;
}

/// CARs on disk. One is open at a time, since there may be thousands.
pub(crate) struct Cars {
    paths: HashMap<Cid, PathBuf>,
    open: Option<(Cid, CarFile)>,
}

/// One source that has the blocks of every piece.
pub(crate) struct Whole<S>(pub(crate) S);

impl Cars {
    pub(crate) fn of(pieces: &[VerifiedPiece]) -> Self {
        let paths = pieces.iter().map(|piece| (piece.listed_as, piece.path.clone())).collect();
        Self { paths, open: None }
    }

    pub(crate) fn one(piece: Cid, path: &Path) -> Self {
        Self { paths: [(piece, path.to_owned())].into(), open: None }
    }
}

impl Pieces for Cars {
    type Blocks = CarFile;

    fn open(&mut self, piece: Cid) -> Result<&CarFile> {
        let open = match self.open.take() {
            Some(open) if open.0 == piece => open,
            _ => {
                let absent = || Error::Content(format!("no CAR is the piece {piece}"));
                (piece, CarFile::open(self.paths.get(&piece).ok_or_else(absent)?)?)
            }
        };
        Ok(&self.open.insert(open).1)
    }
}

impl<S: BlockSource<Error = Error>> Pieces for Whole<S> {
    type Blocks = S;

    fn open(&mut self, _: Cid) -> Result<&S> {
        Ok(&self.0)
    }
}
