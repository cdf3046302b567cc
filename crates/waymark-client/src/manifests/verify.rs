//! Holds a super-manifest against its CARs, and a piece against its own sub-manifest.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
    fs::File,
    io,
    path::{Path, PathBuf},
};

use sha2::{Digest as _, Sha256};
use waymark_block::{Cid, Link};
use waymark_dag::{car::CarReader, piece::Commitment};
use waymark_manifest::{
    Finding, Manifest, Options, Report,
    dataset::{Dataset, Part, Piece},
    quote,
};

use super::{
    MANIFEST,
    cars::{Cars, VerifiedPiece},
    contents::{Contents, read_joined},
    pack::{commit, deal_form},
    tree::{self, read_sub_manifest},
};
use crate::{CarFile, Error, Result, car_file::unpadded};

/// A piece that was held against its own sub-manifest alone.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct LonePiece {
    /// The file.
    pub path: PathBuf,
    /// Its commitment, in the form that deals use.
    pub piece_cid: Cid,
    /// Its root, if it can be read.
    pub payload_cid: Option<Cid>,
    /// Its sub-manifest, and the faults of both.
    pub report: Report,
}

/// What a piece really has at a path.
struct Held {
    link: Link,
    /// The size and SHA-256, unless it is a folder.
    file: Option<(u64, String)>,
}

struct Verifier {
    options: Options,
    findings: Vec<Finding>,
    /// The CAR being looked at.
    file: String,
}

/// Checks every piece in `folder` against `dataset`. The pieces can be trusted if no finding is an error.
pub async fn verify_dataset(
    dataset: &Dataset,
    folder: &Path,
    options: Options,
) -> Result<(Vec<VerifiedPiece>, Vec<Finding>)> {
    let cars = pieces_in(folder).map_err(|error| Error::file(folder, error))?;
    let mut verifier = Verifier::new(folder, options);
    if cars.len() != dataset.pieces.len() {
        let found = cars.len();
        let listed = dataset.pieces.len();
        verifier.fail("", format_args!("it has {found} CARs, and the dataset has {listed} pieces"));
    }
    let mut verified = BTreeMap::new();
    for path in cars {
        verifier.file = path.display().to_string();
        let outcome = verifier.piece_of(dataset, &path).await;
        verified.extend(verifier.keep(outcome).flatten().map(|piece| (piece.listed_as, piece)));
    }
    verifier.file = folder.display().to_string();
    let mut pieces = Vec::new();
    for Piece { piece_cid, payload_cid, .. } in &dataset.pieces {
        match verified.remove(piece_cid) {
            Some(piece) => pieces.push(piece),
            None => verifier.fail(
                "",
                format_args!(
                    "no sound CAR is the piece {piece_cid}, whose payload is {payload_cid}"
                ),
            ),
        }
    }
    if pieces.len() == dataset.pieces.len() {
        let outcome = verifier.split_files(dataset, &pieces).await;
        verifier.keep(outcome);
    }
    Ok((pieces, verifier.findings))
}

/// Checks that the CAR at `path` is a sound piece of `dataset`, whatever has become of the others.
pub async fn verify_piece_of(dataset: &Dataset, path: &Path, options: Options) -> Vec<Finding> {
    let mut verifier = Verifier::new(path, options);
    let outcome = verifier.piece_of(dataset, path).await;
    verifier.keep(outcome);
    verifier.findings
}

/// Checks the CAR at `path` against the sub-manifest inside it.
pub async fn verify_piece(path: &Path, options: Options) -> Result<LonePiece> {
    let sized = unpadded(path).and_then(commit).map_err(|error| Error::file(path, error))?;
    let mut verifier = Verifier::new(path, options);
    let mut payload_cid = None;
    let inspect = async {
        let car = CarFile::open(path)?;
        let [root] = *car.roots() else {
            let count = car.roots().len();
            return Err(Error::Content(format!("it has {count} roots, and a piece has one")));
        };
        payload_cid = Some(root);
        verifier.against_sub_manifest(&car, root).await
    };
    let outcome = inspect.await;
    let mut report = verifier.keep(outcome).map(|(report, _)| report).unwrap_or_default();
    report.findings = verifier.findings;
    Ok(LonePiece { path: path.to_owned(), piece_cid: deal_form(sized), payload_cid, report })
}

/// Whether `path` is a CAR, or is named like one, and so is not meant for a manifest.
pub fn is_piece(path: &Path) -> bool {
    // A pipe can be read only once.
    let has_header = || File::open(path).is_ok_and(|file| CarReader::new(file, 0).is_ok());
    path.is_file() && (is_named_as_piece(path) || has_header())
}

fn pieces_in(folder: &Path) -> io::Result<BTreeSet<PathBuf>> {
    let mut paths = BTreeSet::new();
    for entry in folder.read_dir()? {
        let path = entry?.path();
        if is_named_as_piece(&path) {
            paths.insert(path);
        }
    }
    Ok(paths)
}

/// A provider's copy is named by its piece CID alone. A leading dot is how macOS marks the resource
/// forks that it leaves in archives.
fn is_named_as_piece(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let is_piece_cid = name.parse().is_ok_and(|cid| Commitment::of(&cid).is_some());
    is_piece_cid || (!name.starts_with('.') && name.ends_with(".car"))
}

impl Verifier {
    fn new(file: &Path, mut options: Options) -> Self {
        options.forgive_commas = true;
        Self { options, findings: Vec::new(), file: file.display().to_string() }
    }

    /// `None` if `dataset` does not list it.
    async fn piece_of(&mut self, dataset: &Dataset, path: &Path) -> Result<Option<VerifiedPiece>> {
        let listed = |sized: Cid| {
            let forms = [sized, deal_form(sized)];
            dataset.pieces.iter().find(|piece| forms.contains(&piece.piece_cid))
        };
        let car = unpadded(path)?;
        let is_padded = car.limit() < car.get_ref().metadata()?.len();
        let sized = commit(car)?;
        let piece = match listed(sized) {
            // A deal may be made for a larger piece than its CAR needs.
            None if is_padded => listed(commit(File::open(path)?)?),
            found => found,
        };
        let Some(&Piece { piece_cid, payload_cid, .. }) = piece else {
            let plain = deal_form(sized);
            self.fail(
                "",
                format_args!(
                    "its piece commitment is {plain} ({sized}), which the manifest does not list"
                ),
            );
            // It may be able to say which block is damaged.
            return CarFile::open(path).map(|_| None);
        };
        let car = CarFile::open(path)?;
        if car.roots() != [payload_cid] {
            let roots = Vec::from_iter(car.roots().iter().take(3).map(Cid::to_string));
            return Err(Error::Content(format!(
                "its root is not the manifest's payload_cid {payload_cid}: its header has [{}]",
                roots.join(", ")
            )));
        }
        let (report, held) = self.against_sub_manifest(&car, payload_cid).await?;
        if let Some(Manifest::Dataset(sub)) = &report.manifest {
            self.compare_metadata(dataset, sub);
        }
        self.compare_contents("super-manifest", dataset, Some(piece_cid), &held);
        Ok(Some(VerifiedPiece { path: path.to_owned(), piece_cid: sized, listed_as: piece_cid }))
    }

    /// Returns the sub-manifest, and all else that the piece holds.
    async fn against_sub_manifest(
        &mut self,
        car: &CarFile,
        root: Cid,
    ) -> Result<(Report, BTreeMap<String, Held>)> {
        let name = format!("{}/{MANIFEST}", self.file);
        let mut report = read_sub_manifest(car, root, &name, self.options).await?;
        self.findings.append(&mut report.findings);
        let mut held = BTreeMap::new();
        for (path, tree::Entry { link, size }) in tree::list(car, root).await? {
            let mut hasher = Sha256::new();
            if let Some(size) = size {
                tree::read_file(car, &link, size, |bytes| {
                    hasher.update(bytes);
                    Ok(())
                })
                .await?;
            }
            let file = size.map(|size| (size, hex::encode(hasher.finalize())));
            held.insert(path, Held { link, file });
        }
        match &report.manifest {
            Some(Manifest::Dataset(sub)) if !sub.is_super => {
                self.compare_contents("sub-manifest", sub, None, &held);
            }
            _ => self.fail(MANIFEST, "is not a sub-manifest"),
        }
        Ok((report, held))
    }

    fn compare_metadata(&mut self, own: &Dataset, sub: &Dataset) {
        let keys: BTreeSet<_> = own.metadata.keys().chain(sub.metadata.keys()).copied().collect();
        for key in keys {
            let inner = sub.metadata.get(key);
            let outer = own.metadata.get(key);
            let agrees = match (key, inner, outer) {
                ("open_with", None, _) => true,
                ("license", Some(inner), Some(outer)) => inner.eq_ignore_ascii_case(outer),
                _ => inner == outer,
            };
            if !agrees {
                let [inner, outer] =
                    [inner, outer].map(|text| text.map_or("absent".to_owned(), |text| quote(text)));
                self.fail(
                    MANIFEST,
                    format_args!(
                        "its `{key}` differs from the super-manifest's: it is {inner}, and that is {outer}"
                    ),
                );
            }
        }
        if let Some(count) = sub.n_pieces.filter(|count| Some(*count) != own.n_pieces) {
            self.fail(
                MANIFEST,
                format_args!(
                    "its `n_pieces` differs from the super-manifest's: it is {count}, and that has {}",
                    own.pieces.len()
                ),
            );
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
                        if let (1, Some(said)) = (file.parts.len(), &file.hash)
                            && said != hash =>
                    {
                        self.fail(
                            path,
                            format_args!("has the SHA-256 {hash}, and the {which} says {said}"),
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

    async fn split_files(&mut self, dataset: &Dataset, pieces: &[VerifiedPiece]) -> Result<()> {
        let mut cars = Cars::of(pieces);
        let contents = Contents::of_dataset(dataset, &mut cars, self.options).await?;
        for (path, file) in contents.in_order_of_pieces() {
            if file.parts.len() > 1
                && let Err(error) = read_joined(file, &mut cars, |_| Ok(())).await
            {
                self.fail(path, error);
            }
        }
        Ok(())
    }

    /// `outcome`'s value, or else a finding about the whole file.
    fn keep<T>(&mut self, outcome: Result<T>) -> Option<T> {
        match outcome {
            Ok(value) => return Some(value),
            Err(Error::File { reason, .. }) => self.fail("", reason),
            Err(other) => self.fail("", other),
        }
        None
    }

    fn fail(&mut self, path: &str, message: impl Display) {
        self.findings.push(Finding::error(&self.file, path, message));
    }
}
