//! Packs a folder into Filecoin pieces, each with its sub-manifest, and writes the super-manifest.

use std::{
    collections::{BTreeMap, HashSet},
    fs::{self, File},
    io::{self, Read, Seek, SeekFrom, Write},
    ops::Range,
    path::{Path, PathBuf},
};

use waymark_block::{Block, Cid, codec};
use waymark_dag::{
    car,
    piece::{Commitment, PieceHasher},
    unixfs::{self, Entry},
};
use waymark_manifest::{
    Options, Severity,
    archives::NoFiles,
    dataset::{Draft, Metadata, PackedFile, PackedPiece, Split},
};

use crate::{
    Error, PublishOptions, Result,
    agent::random,
    car_file::CarWriter,
    files::draft_in,
    publish::{Node, whole_slice},
};

const MANIFEST: &str = "manifest.json";
const MAX_PIECES: u64 = 100_000;

/// A dataset on disk.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Packed {
    /// Its super-manifest, which the pieces lie beside.
    pub manifest: PathBuf,
    /// The CID of each piece.
    pub pieces: Vec<Cid>,
}

/// The bytes of one file that go into one piece.
struct Share {
    /// Its path in the piece.
    name: String,
    source: PathBuf,
    range: Range<u64>,
    split: Option<Split>,
}

/// Packs `folder` into `output`, which must be new or empty, with at most `piece_bytes` of files in a piece.
pub fn pack_dataset(
    folder: &Path,
    output: &Path,
    metadata: &Metadata,
    piece_bytes: u64,
    options: &PublishOptions,
) -> Result<Packed> {
    let plan = plan(Node::of_folder(folder, options)?.files(), piece_bytes)
        .map_err(|cause| Error::file(folder, cause))?;
    let (splits_files, random) =
        (plan.iter().flatten().any(|share| share.split.is_some()), random(16)?);
    let draft =
        Draft::new(metadata, plan.len(), splits_files, std::array::from_fn(|at| random[at]));
    if splits_files && (metadata.open_with.is_none() || metadata.version.is_none()) {
        return Err(Error::Usage(
            "a file is larger than a piece, and the layout that splits files requires --dataset-version and --open-with; give them, or raise --piece-size"
                .to_owned(),
        ));
    }
    require_valid(&draft.sub_manifest(&PackedPiece::default()))?;
    fs::create_dir_all(output).map_err(|error| Error::file(output, error))?;
    if output.read_dir()?.next().is_some() {
        return Err(Error::file(output, "it is not empty"));
    }
    let (mut pieces, mut drafts, mut hashes) = (Vec::new(), Vec::new(), BTreeMap::new());
    for shares in plan {
        let file = draft_in(output)?;
        pieces.push(write_piece(file.as_file(), shares, &draft, &mut hashes)?);
        drafts.push(file.into_temp_path());
    }
    let text = draft.super_manifest(&pieces);
    require_valid(&text)?;
    for (file, (_, payload, _)) in drafts.into_iter().zip(&pieces) {
        file.persist(output.join(format!("piece-{payload}.car"))).map_err(io::Error::from)?;
    }
    fs::write(output.join(MANIFEST), text).map_err(|error| Error::file(output, error))?;
    Ok(Packed {
        manifest: output.join(MANIFEST),
        pieces: pieces.into_iter().map(|piece| piece.0).collect(),
    })
}

/// Only a file that is larger than a piece is split.
fn plan(files: Vec<(String, PathBuf, u64)>, piece_bytes: u64) -> Result<Vec<Vec<Share>>, String> {
    if piece_bytes == 0 || files.iter().map(|file| file.2).sum::<u64>() / piece_bytes > MAX_PIECES {
        return Err(format!("it would make over {MAX_PIECES} pieces; raise --piece-size"));
    }
    let top_names = files.iter().flat_map(|(name, ..)| {
        name.match_indices('/').map(|(slash, _)| &name[..slash]).chain([name.as_str()])
    });
    let taken: HashSet<String> = top_names.map(str::to_owned).collect();
    if taken.contains(MANIFEST) {
        return Err(format!(
            "each piece has its own {MANIFEST}, so the folder may not; rename or move it"
        ));
    }
    let (mut pieces, mut room) = (Vec::<Vec<Share>>::new(), None);
    for (path, source, size) in files {
        let count = size.div_ceil(piece_bytes).max(1);
        for number in 0..count {
            let range = number * piece_bytes..size.min((number + 1).saturating_mul(piece_bytes));
            let name = if count == 1 {
                path.clone()
            } else {
                format!("{path}.part.{number:0width$}", width = (count - 1).to_string().len())
            };
            if count > 1 && taken.contains(&name) {
                return Err(format!("a part of {path} would have the name of {name}"));
            }
            let length = range.end - range.start;
            if room.is_none_or(|room| room < length) {
                pieces.push(Vec::new());
                room = Some(piece_bytes);
            }
            room = room.map(|room| room - length);
            let share = Share {
                name,
                source: source.clone(),
                range,
                split: (count > 1).then(|| Split { path: path.clone(), byte_length: size }),
            };
            if let Some(piece) = pieces.last_mut() {
                piece.push(share);
            }
        }
    }
    Ok(pieces)
}

/// Returns its piece CID, its payload CID and its contents.
fn write_piece(
    mut file: &File,
    shares: Vec<Share>,
    draft: &Draft,
    hashes: &mut BTreeMap<PathBuf, String>,
) -> Result<(Cid, Cid, PackedPiece)> {
    // The root is known last, and any root of its kind has a header of this length.
    let (mut car, mut piece, mut tree) = (
        CarWriter::new(file, &[*Block::new(codec::DAG_PB, "").cid()])?,
        PackedPiece::default(),
        BTreeMap::new(),
    );
    for Share { name, source, range, split } in shares {
        let (failed, byte_length) = (|error| Error::file(&source, error), range.end - range.start);
        let mut bytes = File::open(&source).map_err(failed)?;
        if !hashes.contains_key(&source) {
            hashes.insert(
                source.clone(),
                hex::encode(whole_slice(&bytes).map_err(failed)?.digest.hash()),
            );
        }
        bytes.seek(SeekFrom::Start(range.start)).map_err(failed)?;
        let mut part = bytes.take(byte_length);
        let entry = unixfs::write_file(&mut part, &mut car).map_err(failed)?;
        if part.limit() > 0 {
            return Err(Error::file(&source, "it shrank while it was packed"));
        }
        let media_type = mime_guess::from_path(&source).first_raw();
        piece.files.insert(
            name.clone(),
            PackedFile {
                cid: entry.cid,
                byte_length,
                hash: hashes.get(&source).cloned().unwrap_or_default(),
                media_type,
                split,
            },
        );
        tree.insert(name, entry);
    }
    let mut root = write_folders(&Vec::from_iter(tree), 0, &mut piece.folders, &mut car)?;
    root.insert(
        MANIFEST.to_owned(),
        unixfs::write_file(draft.sub_manifest(&piece).as_bytes(), &mut car)?,
    );
    let payload = unixfs::write_directory(root, &mut car)?.cid;
    car.finish()?;
    file.rewind()?;
    file.write_all(&car::header(&[payload])?)?;
    file.sync_all()?;
    file.rewind()?;
    let sized = commit(file)?;
    Ok((Commitment::of(&sized).map_or(sized, Commitment::to_cid), payload, piece))
}

/// The entries of the folder whose path is the first `skipped` bytes of each of `files`, which are in order.
fn write_folders(
    files: &[(String, Entry)],
    skipped: usize,
    folders: &mut BTreeMap<String, Cid>,
    car: &mut CarWriter<'_>,
) -> io::Result<BTreeMap<String, Entry>> {
    let (folder_end, mut entries) =
        (|path: &str| Some(skipped + path[skipped..].find('/')?), BTreeMap::new());
    for group in
        files.chunk_by(|a, b| folder_end(&a.0).is_some_and(|end| b.0.starts_with(&a.0[..=end])))
    {
        let (path, mut entry) = (&group[0].0, group[0].1);
        if let Some(end) = folder_end(path) {
            entry = unixfs::write_directory(write_folders(group, end + 1, folders, car)?, car)?;
            folders.insert(path[..end].to_owned(), entry.cid);
        }
        entries.insert(path[skipped..folder_end(path).unwrap_or(path.len())].to_owned(), entry);
    }
    Ok(entries)
}

/// The piece CID of all that `source` yields, in the form that has its size.
pub(super) fn commit(mut source: impl Read) -> io::Result<Cid> {
    let (mut hasher, mut buffer) = (PieceHasher::default(), vec![0; 1 << 20]);
    while let read @ 1.. = source.read(&mut buffer)? {
        hasher.update(&buffer[..read]);
    }
    Ok(hasher.finish())
}

fn require_valid(manifest: &str) -> Result<()> {
    let findings =
        waymark_manifest::check("", manifest.as_bytes(), &NoFiles, Options::default()).findings;
    let errors: Vec<String> = findings
        .iter()
        .filter(|finding| finding.severity == Severity::Error)
        .take(20)
        .map(|finding| format!("`{}` {}", finding.path, finding.message))
        .collect();
    if errors.is_empty() {
        Ok(())
    } else {
        Err(Error::Usage(format!(
            "the manifest would be invalid: {} (`--help` lists the flag for each field)",
            errors.join("; ")
        )))
    }
}
