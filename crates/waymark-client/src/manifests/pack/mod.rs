//! Packs a folder into Filecoin pieces, each with its sub-manifest, and writes the super-manifest.
//!
//! A sub-manifest says how many pieces there are. So every piece gets its files first, with room
//! kept for the rest, and then each is closed.

mod fill;
mod listing;
mod piece;
mod source;

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
};

use waymark_block::Cid;
use waymark_dag::piece::{Commitment, PieceHasher};
use waymark_manifest::{
    Options, Severity,
    archives::NoFiles,
    dataset::{Draft, Layout, Metadata, PackedPiece},
    quote,
};

use self::{fill::Packer, listing::Bounds, source::Sources};
use super::MANIFEST;
use crate::{Error, PublishOptions, Result, agent::random, publish::Node};

const MAX_PIECES: usize = 100_000;

/// A dataset on disk.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Packed {
    /// Its super-manifest, which the pieces lie beside.
    pub manifest: PathBuf,
    /// The CID of each piece.
    pub pieces: Vec<Cid>,
    /// The CAR of each piece, in the same order.
    pub cars: Vec<PackedCar>,
    /// The layout of its manifests.
    pub layout: Layout,
    /// The padded size that no piece passes, which is a power of two.
    pub piece_bytes: u64,
}

/// One piece on disk.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PackedCar {
    /// The file.
    pub path: PathBuf,
    /// Its root.
    pub payload_cid: Cid,
    /// Its size.
    pub bytes: u64,
}

impl PackedCar {
    /// The size of its piece in a deal.
    pub fn padded_bytes(&self) -> u64 {
        self.bytes.div_ceil(127).next_power_of_two() * 128
    }

    /// How much of what its piece can hold it takes, up to 1.
    pub fn fullness(&self) -> f64 {
        self.bytes as f64 / capacity(self.padded_bytes()) as f64
    }
}

/// [`pack_dataset_as`], in the layout that the files call for.
pub fn pack_dataset(
    folder: &Path,
    output: &Path,
    metadata: &Metadata,
    piece_bytes: u64,
    options: &PublishOptions,
) -> Result<Packed> {
    pack_dataset_as(None, folder, output, metadata, piece_bytes, options)
}

/// Packs `folder` into `output`, which must be new or empty. No piece pads to over `piece_bytes`.
///
/// With no `layout`, it is [`Layout::Spec`] unless some file fits no piece.
pub fn pack_dataset_as(
    layout: Option<Layout>,
    folder: &Path,
    output: &Path,
    metadata: &Metadata,
    piece_bytes: u64,
    options: &PublishOptions,
) -> Result<Packed> {
    let mut sources = Sources::new(Node::of_folder(folder, options)?.files())
        .map_err(|cause| Error::file(folder, cause))?;
    let piece_bytes = piece_bytes.checked_ilog2().map_or(0, |bits| 1 << bits);
    let random = random(16)?;
    let draft = |layout, n_pieces| {
        Draft::new(
            metadata,
            n_pieces,
            layout == Layout::Later,
            std::array::from_fn(|at| random[at]),
        )
    };
    let bounds = |layout| Bounds::new(piece_bytes, layout, draft(layout, MAX_PIECES));
    let layout = choose_layout(layout, metadata, &sources, &bounds(Layout::Spec)?)?;
    require_valid(&draft(layout, 1).sub_manifest(&PackedPiece::default()))?;
    let bounds = bounds(layout)?;
    if sources.bytes() / bounds.capacity > MAX_PIECES as u64 {
        return Err(too_many_pieces());
    }
    fs::create_dir_all(output).map_err(|error| Error::file(output, error))?;
    if output.read_dir()?.next().is_some() {
        return Err(Error::file(output, "it is not empty"));
    }

    let filled = Packer::new(&bounds, &mut sources).fill_all(output)?;
    let draft = draft(layout, filled.len());
    let mut pieces = Vec::new();
    let mut cars = Vec::new();
    for piece in &filled {
        let (payload_cid, contents, bytes) = piece.close(&draft, &sources)?;
        if bytes > bounds.capacity {
            let fault = format!("a CAR came to {bytes} bytes, which do not fit in a piece");
            return Err(io::Error::other(fault).into());
        }
        let piece_cid = deal_form(commit(File::open(piece.path())?)?);
        pieces.push((piece_cid, payload_cid, contents));
        let path = output.join(format!("piece-{payload_cid}.car"));
        cars.push(PackedCar { path, payload_cid, bytes });
    }
    let text = draft.super_manifest(&pieces);
    require_valid(&text)?;
    for (piece, car) in filled.into_iter().zip(&cars) {
        piece.keep_as(&car.path)?;
    }
    let manifest = output.join(MANIFEST);
    fs::write(&manifest, text).map_err(|error| Error::file(output, error))?;
    let pieces = pieces.into_iter().map(|(piece_cid, ..)| piece_cid).collect();
    Ok(Packed { manifest, pieces, cars, layout, piece_bytes })
}

/// The piece CID of all that `source` yields, in the form that has its size.
pub(super) fn commit(mut source: impl Read) -> io::Result<Cid> {
    let mut hasher = PieceHasher::default();
    let mut buffer = vec![0; 1 << 20];
    while let read @ 1.. = source.read(&mut buffer)? {
        hasher.update(&buffer[..read]);
    }
    Ok(hasher.finish())
}

/// The `baga…` form of a piece CID.
pub(super) fn deal_form(piece: Cid) -> Cid {
    Commitment::of(&piece).map_or(piece, Commitment::to_cid)
}

/// The largest CAR that pads to `piece_bytes`. Filecoin adds two bits to every 254.
fn capacity(piece_bytes: u64) -> u64 {
    piece_bytes / 128 * 127
}

fn choose_layout(
    asked: Option<Layout>,
    metadata: &Metadata,
    sources: &Sources,
    unsplit: &Bounds,
) -> Result<Layout> {
    let requirement = if asked == Some(Layout::Later) {
        "--layout later requires --dataset-version and --open-with; give them".to_owned()
    } else {
        let Some(file) = unsplit.first_too_large(sources)? else { return Ok(Layout::Spec) };
        let misfit = format!(
            "{} has {} bytes, which with the sub-manifest do not fit a piece of {} bytes",
            quote(&file.path),
            file.size,
            unsplit.piece_bytes
        );
        if asked.is_some() {
            return Err(Error::Usage(format!(
                "{misfit}, and --layout spec cannot split a file; give --layout later, or raise --piece-size"
            )));
        }
        format!(
            "{misfit}, and the layout that splits files requires --dataset-version and \
             --open-with; give them, or raise --piece-size"
        )
    };
    if metadata.open_with.is_none() || metadata.version.is_none() {
        return Err(Error::Usage(requirement));
    }
    Ok(Layout::Later)
}

fn too_many_pieces() -> Error {
    Error::Usage(format!("it would make over {MAX_PIECES} pieces; raise --piece-size"))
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
