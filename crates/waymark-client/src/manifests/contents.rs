//! The whole files of a dataset, and the pieces that their bytes come from.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use sha2::{Digest as _, Sha256};
use waymark_block::{Cid, Link};
use waymark_dag::read::BlockSource;
use waymark_manifest::{
    Kind, Manifest, Options, Report, Severity,
    dataset::{Dataset, File, Original, Part},
    quote,
};

use super::{MANIFEST, cars::Pieces, tree};
use crate::{Error, Result};

/// Files and folders by path. The paths are a stranger's, and are not yet safe to write to.
#[derive(Default)]
pub(crate) struct Contents {
    pub(crate) files: BTreeMap<String, File>,
    pub(crate) folders: BTreeSet<String>,
    /// The place of each piece in the super-manifest.
    places: HashMap<Cid, usize>,
}

impl Contents {
    /// A super-manifest need not list a piece's contents. Then the piece is asked.
    pub(crate) async fn of_dataset(
        dataset: &Dataset,
        pieces: &mut impl Pieces,
        options: Options,
    ) -> Result<Self> {
        let mut contents = Self {
            files: dataset.files.clone(),
            folders: dataset.folders.keys().cloned().collect(),
            places: dataset.pieces.iter().map(|piece| piece.piece_cid).zip(0..).collect(),
        };
        let parts = dataset.files.values().flat_map(|file| &file.parts);
        let listed: HashSet<Cid> = parts.filter_map(|part| part.piece_cid).collect();
        let mut split: BTreeMap<String, (Original, Vec<Part>)> = BTreeMap::new();
        for piece in dataset.pieces.iter().filter(|piece| !listed.contains(&piece.piece_cid)) {
            let blocks = pieces.open(piece.piece_cid)?;
            let inner = Self::of_piece(blocks, piece.piece_cid, piece.payload_cid, options).await?;
            contents.folders.extend(inner.folders);
            for (path, file) in inner.files {
                let Some(original) = file.original.clone() else {
                    contents.add(path, file)?;
                    continue;
                };
                let (first, parts) =
                    split.entry(original.path.clone()).or_insert((original.clone(), Vec::new()));
                if *first != original {
                    let path = quote(&original.path);
                    return Err(Error::Content(format!(
                        "the parts of {path} are of different files"
                    )));
                }
                parts.extend(file.parts);
            }
        }
        for (path, (original, parts)) in split {
            let total: u128 = parts.iter().map(|part| u128::from(part.byte_length)).sum();
            if total != u128::from(original.byte_length) {
                return Err(Error::Content(format!(
                    "the parts of {} add up to {total} bytes, and it has {}",
                    quote(&path),
                    original.byte_length
                )));
            }
            contents.add(path, File::joined(original, parts))?;
        }
        Ok(contents)
    }

    /// What one piece has, with its parts as they are. Even a sub-manifest need not list it.
    pub(crate) async fn of_piece(
        blocks: &impl BlockSource<Error = Error>,
        piece: Cid,
        payload: Cid,
        mut options: Options,
    ) -> Result<Self> {
        options.forgive_commas = true;
        let name = format!("{payload}/{MANIFEST}");
        let sub =
            dataset_in(tree::read_sub_manifest(blocks, payload, &name, options).await?, &name)?;
        let folders = sub.folders.into_keys().collect();
        let mut contents = Self { files: sub.files, folders, ..Self::default() };
        if !sub.lists_contents {
            for (path, tree::Entry { link, size }) in tree::list(blocks, payload).await? {
                let Some(size) = size else {
                    contents.folders.insert(path);
                    continue;
                };
                let too_long = |_| Error::Content(format!("{} has too long a CID", quote(&path)));
                let cid = link.to_cid().map_err(too_long)?;
                contents.files.insert(path.clone(), File::unlisted(path, cid, size));
            }
        }
        for part in contents.files.values_mut().flat_map(|file| &mut file.parts) {
            part.piece_cid = Some(piece);
        }
        Ok(contents)
    }

    /// In this order, each piece is opened about once.
    pub(crate) fn in_order_of_pieces(&self) -> Vec<(&String, &File)> {
        let mut files = Vec::from_iter(&self.files);
        files.sort_by_cached_key(|(_, file)| {
            let first = file.parts.first().and_then(|part| self.places.get(&part.piece_cid?));
            (first, file.parts.len())
        });
        files
    }

    fn add(&mut self, path: String, file: File) -> Result<()> {
        let cids = |file: &File| Vec::from_iter(file.parts.iter().map(|part| part.cid));
        if self.files.get(&path).is_some_and(|other| cids(other) != cids(&file)) {
            return Err(Error::Content(format!(
                "two pieces have different files at {}",
                quote(&path)
            )));
        }
        self.files.insert(path, file);
        Ok(())
    }
}

/// Gives `take` the bytes of each part in turn. It then fails if they lack the file's hash.
pub(crate) async fn read_joined(
    file: &File,
    pieces: &mut impl Pieces,
    mut take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let mut hasher = Sha256::new();
    for part in &file.parts {
        let piece = part.piece_cid.unwrap_or_default();
        let hash_and_take = |bytes: &[u8]| {
            if file.hash.is_some() {
                hasher.update(bytes);
            }
            take(bytes)
        };
        let link = Link::from(&part.cid);
        match tree::read_file(pieces.open(piece)?, &link, part.byte_length, hash_and_take).await {
            Err(Error::NotFound(cause)) => {
                return Err(Error::NotFound(format!("{cause}; it is in the piece {piece}")));
            }
            outcome => outcome?,
        }
    }
    let hash = hex::encode(hasher.finalize());
    match &file.hash {
        Some(said) if *said != hash => Err(Error::Content(format!(
            "its parts join to the SHA-256 {hash}, and the manifest says {said}"
        ))),
        _ => Ok(()),
    }
}

/// The dataset of a valid `report`. An invalid one may have lost some of its entries.
pub(super) fn dataset_in(report: Report, name: &str) -> Result<Dataset> {
    let fault = report.findings.iter().find(|finding| finding.severity == Severity::Error);
    match (report.manifest, fault) {
        (Some(Manifest::Dataset(dataset)), None) => Ok(dataset),
        (_, Some(fault)) if report.kind == Some(Kind::Dataset) => {
            Err(Error::Content(format!("the manifest is invalid: {fault}")))
        }
        _ => Err(Error::Content(format!("{name} is not a dataset's manifest"))),
    }
}
