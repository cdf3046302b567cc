//! Holds a super-manifest against its CARs.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
    path::{Path, PathBuf},
};

use sha2::{Digest as _, Sha256};
use waymark_block::{Cid, Link};
use waymark_dag::{
    piece::Commitment,
    read::{self, FileReader, Node},
};
use waymark_manifest::{
    Finding, Manifest, Options,
    archives::NoFiles,
    dataset::{Dataset, Part, Piece},
};

use super::pack::commit;
use crate::{CarFile, Error, Result, car_file::unpadded};

const MAX_ENTRIES: usize = 10_000_000;
/// Folders can be linked many times, so a small piece can have paths that would fill any memory.
const MAX_PATH_BYTES: usize = 1 << 30;

/// A CAR whose commitment is that of one of the manifest's pieces.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct VerifiedPiece {
    /// The file.
    pub path: PathBuf,
    /// Its commitment, in the form that has its size.
    pub piece_cid: Cid,
}

/// What a piece really has at a path.
struct Held {
    link: Link,
    /// The size and SHA-256, unless it is a folder.
    file: Option<(u64, String)>,
}

struct Verifier<'a> {
    dataset: &'a Dataset,
    options: Options,
    findings: Vec<Finding>,
    /// The CAR being looked at.
    file: String,
}

/// Checks every `.car` in `folder` against `dataset`. The pieces can be trusted if no finding is an error.
pub async fn verify_dataset(
    dataset: &Dataset,
    folder: &Path,
    mut options: Options,
) -> Result<(Vec<VerifiedPiece>, Vec<Finding>)> {
    options.forgive_commas = true;
    let entries = folder
        .read_dir()
        .and_then(|entries| {
            entries.map(|entry| Ok(entry?.path())).collect::<std::io::Result<BTreeSet<_>>>()
        })
        .map_err(|error| Error::file(folder, error))?;
    // A leading dot is how macOS marks the resource forks that it leaves in archives.
    let is_car = |path: &PathBuf| {
        path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("car"))
            && !path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
    };
    let cars: Vec<PathBuf> = entries.into_iter().filter(is_car).collect();
    let mut verifier =
        Verifier { dataset, options, findings: Vec::new(), file: folder.display().to_string() };
    if cars.len() != dataset.pieces.len() {
        verifier.fail(
            "",
            format_args!(
                "it has {} CARs, and the dataset has {} pieces",
                cars.len(),
                dataset.pieces.len()
            ),
        );
    }
    let mut verified: BTreeMap<Cid, VerifiedPiece> = BTreeMap::new();
    for path in cars {
        verifier.file = path.display().to_string();
        match verifier.piece(&path).await {
            Ok((listed, piece_cid)) => {
                verified.extend(listed.map(|listed| (listed, VerifiedPiece { path, piece_cid })))
            }
            Err(Error::File { reason, .. }) => verifier.fail("", reason),
            Err(other) => verifier.fail("", other),
        }
    }
    verifier.file = folder.display().to_string();
    for Piece { piece_cid, payload_cid, .. } in
        dataset.pieces.iter().filter(|piece| !verified.contains_key(&piece.piece_cid))
    {
        verifier.fail(
            "",
            format_args!("no sound CAR is the piece {piece_cid}, whose payload is {payload_cid}"),
        );
    }
    if let Err(error) = verifier.split_files(&verified).await {
        verifier.fail("", error);
    }
    Ok((verified.into_values().collect(), verifier.findings))
}

impl Verifier<'_> {
    /// Returns the manifest's CID for the piece, if it has one, and the computed one.
    async fn piece(&mut self, path: &Path) -> Result<(Option<Cid>, Cid)> {
        let sized = commit(unpadded(path)?)?;
        let plain = Commitment::of(&sized).map_or(sized, Commitment::to_cid);
        let Some(piece) =
            self.dataset.pieces.iter().find(|piece| [sized, plain].contains(&piece.piece_cid))
        else {
            self.fail(
                "",
                format_args!(
                    "its piece commitment is {plain} ({sized}), which the manifest does not list"
                ),
            );
            // It may be able to say which block is damaged.
            return CarFile::open(path).map(|_| (None, sized));
        };
        let car = CarFile::open(path)?;
        if car.roots() != [piece.payload_cid] {
            return Err(Error::Content(format!(
                "its root is not the manifest's payload_cid {}",
                piece.payload_cid
            )));
        }
        let mut held = survey(&car, Link::from(&piece.payload_cid)).await?;
        let sub_manifest = held
            .remove("manifest.json")
            .filter(|held| held.file.as_ref().is_some_and(|file| file.0 <= self.options.max_bytes));
        let mut bytes = Vec::new();
        read_file(
            &car,
            &sub_manifest
                .ok_or_else(|| {
                    Error::Content(
                        "it has no sub-manifest at manifest.json within max-manifest-size"
                            .to_owned(),
                    )
                })?
                .link,
            |chunk| bytes.extend_from_slice(chunk),
        )
        .await?;
        let report = waymark_manifest::check(
            &format!("{}/manifest.json", self.file),
            &bytes,
            &NoFiles,
            self.options,
        );
        self.findings.extend(report.findings);
        match report.manifest {
            Some(Manifest::Dataset(sub)) if !sub.is_super => {
                self.compare_metadata(&sub);
                self.compare_contents("sub-manifest", &sub, None, &held);
            }
            _ => self.fail("manifest.json", "is not a sub-manifest"),
        }
        self.compare_contents("super-manifest", self.dataset, Some(piece.piece_cid), &held);
        Ok((Some(piece.piece_cid), sized))
    }

    fn compare_metadata(&mut self, sub: &Dataset) {
        let own = self.dataset;
        let keys: BTreeSet<_> = own
            .metadata
            .keys()
            .chain(sub.metadata.keys())
            .filter(|key| **key != "open_with" || sub.metadata.contains_key(*key))
            .collect();
        for key in keys.into_iter().filter(|key| own.metadata.get(*key) != sub.metadata.get(*key)) {
            self.fail(
                "manifest.json",
                format_args!("its `{key}` differs from the super-manifest's"),
            );
        }
        if sub.n_pieces.is_some_and(|count| Some(count) != own.n_pieces) {
            self.fail("manifest.json", "its `n_pieces` differs from the super-manifest's");
        }
    }

    fn compare_contents(
        &mut self,
        which: &str,
        manifest: &Dataset,
        piece: Option<Cid>,
        held: &BTreeMap<String, Held>,
    ) {
        let mut listed = BTreeSet::new();
        for file in manifest.files.values() {
            for Part { path, cid, byte_length, .. } in
                file.parts.iter().filter(|part| part.piece_cid == piece)
            {
                listed.insert(path);
                match held.get(path) {
                    Some(Held { link, .. }) if *link != Link::from(cid) => {
                        self.fail(path, format_args!("is {link}, and the {which} says {cid}"))
                    }
                    Some(Held { file: Some((size, _)), .. }) if size != byte_length => self.fail(
                        path,
                        format_args!("has {size} bytes, and the {which} says {byte_length}"),
                    ),
                    Some(Held { file: Some((_, hash)), .. })
                        if file.parts.len() == 1
                            && file.hash.as_ref().is_some_and(|said| said != hash) =>
                    {
                        self.fail(
                            path,
                            format_args!("has the SHA-256 {hash}, which the {which} does not say"),
                        )
                    }
                    Some(Held { file: Some(_), .. }) => {}
                    _ => self
                        .fail(path, format_args!("is a file in the {which}, and not in the piece")),
                }
            }
        }
        for (path, cids) in &manifest.folders {
            for (_, cid) in cids.iter().filter(|(within, cid)| {
                *within == piece && held.get(path).is_none_or(|held| held.link != Link::from(cid))
            }) {
                self.fail(path, format_args!("is not the directory {cid} of the {which}"));
            }
        }
        // A super-manifest may list the contents of only some pieces.
        if manifest.lists_contents && (piece.is_none() || !listed.is_empty()) {
            for (path, _) in
                held.iter().filter(|(path, held)| held.file.is_some() && !listed.contains(path))
            {
                self.fail(path, format_args!("is in the piece, and not in the {which}"));
            }
        }
    }

    async fn split_files(&mut self, pieces: &BTreeMap<Cid, VerifiedPiece>) -> Result<()> {
        let mut open: Option<(Cid, CarFile)> = None;
        for (path, file) in self.dataset.files.iter().filter(|(_, file)| file.parts.len() > 1) {
            let sources = file
                .parts
                .iter()
                .map(|part| pieces.get_key_value(&part.piece_cid?).map(|found| (part, found)))
                .collect::<Option<Vec<_>>>();
            let (Some(sources), mut hasher) = (sources, Sha256::new()) else { continue };
            for (part, (cid, piece)) in sources {
                let car = open
                    .take()
                    .filter(|open| open.0 == *cid)
                    .map_or_else(|| CarFile::open(&piece.path), |open| Ok(open.1))?;
                read_file(&car, &Link::from(&part.cid), |chunk| hasher.update(chunk)).await?;
                open = Some((*cid, car));
            }
            let hash = hex::encode(hasher.finalize());
            if file.hash.as_ref().is_some_and(|said| *said != hash) {
                self.fail(path, format_args!("its parts join to the SHA-256 {hash}, which the super-manifest does not say"));
            }
        }
        Ok(())
    }

    fn fail(&mut self, path: &str, message: impl Display) {
        self.findings.push(Finding::error(&self.file, path, message));
    }
}

async fn survey(car: &CarFile, root: Link) -> Result<BTreeMap<String, Held>> {
    let (mut held, mut unread) = (BTreeMap::new(), vec![(String::new(), root)]);
    let mut path_bytes = 0;
    while let Some((path, link)) = unread.pop() {
        let file = if let Node::Directory(folder) =
            Node::decode::<Error>(&link, &read::fetch(car, &link).await?)?
        {
            let (entries, has_more) =
                read::list(car, &folder, MAX_ENTRIES.saturating_sub(held.len() + unread.len()))
                    .await?;
            path_bytes += entries.iter().map(|entry| path.len() + entry.name.len()).sum::<usize>();
            if has_more || path_bytes > MAX_PATH_BYTES {
                return Err(Error::Content(format!(
                    "it has over {MAX_ENTRIES} entries, or over 1 GiB of paths"
                )));
            }
            unread.extend(entries.into_iter().map(|entry| {
                (
                    if path.is_empty() { entry.name } else { format!("{path}/{}", entry.name) },
                    entry.link.detached(),
                )
            }));
            None
        } else {
            let mut hasher = Sha256::new();
            Some((
                read_file(car, &link, |chunk| hasher.update(chunk)).await?,
                hex::encode(hasher.finalize()),
            ))
        };
        if held.insert(path.clone(), Held { link, file }).is_some() {
            return Err(Error::Content(format!("it has two entries named {path:?}")));
        }
    }
    Ok(held)
}

/// Returns its size.
async fn read_file(car: &CarFile, link: &Link, mut take: impl FnMut(&[u8])) -> Result<u64> {
    let Node::File(file) = Node::decode::<Error>(link, &read::fetch(car, link).await?)? else {
        return Err(Error::Content(format!("{link} is not a file")));
    };
    let mut reader = FileReader::new(&file, 0..file.size());
    while let Some(chunk) = reader.next(car).await? {
        take(&chunk);
    }
    Ok(file.size())
}
