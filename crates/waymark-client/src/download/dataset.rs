//! Writes a dataset's files with their parts joined, from a service or from its pieces on disk.
//!
//! As in any download, no link is followed, nothing that exists is replaced, and only whole files appear.

use std::{
    collections::BTreeSet,
    fs,
    io::Write,
    path::{Path, PathBuf},
};

use waymark_block::Link;
use waymark_dag::read::{self, BlockSource};
use waymark_manifest::{
    Options,
    dataset::{Dataset, File},
    quote,
};

use super::{
    Downloaded,
    draft::Draft,
    existing, inside, occupied, require_folder_of,
    supply::{Extent, SMALL_PIECE_BYTES, Supply},
};
use crate::{
    Client, Error, LonePiece, Result, VerifiedPiece,
    files::blocking,
    manifests::{Cars, Contents, Pieces, Whole, read_joined},
    publish::whole_slice,
};

impl Client {
    /// Writes into the folder `output` the files of the dataset whose super-manifest `segments` lead
    /// to under `root`. It writes nothing if the service lacks a piece.
    ///
    /// If it fails or is dropped, whole files stay, and the next one checks them and fetches the rest.
    pub async fn download_dataset(
        &self,
        root: Link,
        segments: &[String],
        output: &Path,
    ) -> Result<Downloaded> {
        let target = read::resolve(self, root, segments).await?.target;
        let options = Options::default().forgiving();
        let dataset = self.whole_dataset(&target, options).await?;
        let contents = Contents::of_dataset(&dataset, &mut Whole(self.clone()), options).await?;
        write(&contents, &mut Whole(Supply::new(self, Extent::Dag)), output).await
    }
}

/// Writes the files of `dataset` into the folder `output`, from all of its `pieces`.
pub async fn unpack_dataset(
    dataset: &Dataset,
    pieces: &[VerifiedPiece],
    output: &Path,
    options: Options,
) -> Result<Downloaded> {
    let mut cars = Cars::of(pieces);
    let contents = Contents::of_dataset(dataset, &mut cars, options).await?;
    write(&contents, &mut cars, output).await
}

/// Writes the files of one `piece` into the folder `output`. A part of a file keeps its own name.
pub async fn unpack_piece(
    piece: &LonePiece,
    output: &Path,
    options: Options,
) -> Result<Downloaded> {
    let payload = piece.payload_cid.ok_or_else(|| Error::file(&piece.path, "it has no root"))?;
    let mut cars = Cars::one(piece.piece_cid, &piece.path);
    let car = cars.open(piece.piece_cid)?;
    let contents = Contents::of_piece(car, piece.piece_cid, payload, options).await?;
    write(&contents, &mut cars, output).await
}

/// It looks at every path before it makes any, so that a clash leaves nothing behind.
async fn write(contents: &Contents, pieces: &mut impl Pieces, output: &Path) -> Result<Downloaded> {
    require_folder_of(output)?;
    let folders = absent_folders(contents, output)?;
    let mut done = Downloaded { path: output.to_owned(), ..Downloaded::default() };
    let mut absent = Vec::new();
    for (name, file) in contents.in_order_of_pieces() {
        let path = under(output, name)?;
        match path.symlink_metadata() {
            Err(_) => absent.push((name, file, path)),
            Ok(found) if found.is_file() && is_same(&path, file, pieces).await? => done.kept += 1,
            Ok(_) => return Err(occupied(&path)),
        }
        done.files += 1;
        done.bytes = done.bytes.saturating_add(file.byte_length);
    }

    for folder in folders {
        fs::create_dir(&folder).map_err(|error| Error::file(&folder, error))?;
    }
    let small = Vec::from_iter(absent.iter().filter_map(|(_, file, _)| link_if_small(file)));
    let mut later = &small[..];
    for (name, file, path) in absent {
        // Writing never waits, and a signal must still be heard.
        tokio::task::coop::consume_budget().await;
        if let Some(link) = link_if_small(file) {
            later = &later[1..];
            first_piece(file, pieces)?.read_ahead(&link, &later).await;
        }
        write_file(&path, file, pieces).await.map_err(|error| match error {
            Error::Content(fault) => Error::Content(format!("{}: {fault}", quote(name))),
            other => other,
        })?;
    }
    Ok(done)
}

/// The folders to make, each after the one that it is in.
fn absent_folders(contents: &Contents, output: &Path) -> Result<Vec<PathBuf>> {
    let mut names: BTreeSet<&str> = contents.folders.iter().map(String::as_str).collect();
    for path in contents.files.keys().chain(&contents.folders) {
        names.extend(path.match_indices('/').map(|(slash, _)| &path[..slash]));
    }
    let mut absent = Vec::new();
    // The user's own path may be a link to a folder.
    if !output.is_dir() {
        if output.symlink_metadata().is_ok() {
            return Err(occupied(output));
        }
        absent.push(output.to_owned());
    }
    for name in names {
        if contents.files.contains_key(name) {
            return Err(Error::Content(format!("{} is both a file and a folder", quote(name))));
        }
        let path = under(output, name)?;
        match path.symlink_metadata() {
            Err(_) => absent.push(path),
            Ok(found) if found.is_dir() => {}
            Ok(_) => return Err(occupied(&path)),
        }
    }
    Ok(absent)
}

fn under(output: &Path, path: &str) -> Result<PathBuf> {
    path.split('/').try_fold(output.to_owned(), |folder, name| inside(&folder, name))
}

async fn is_same(path: &Path, file: &File, pieces: &mut impl Pieces) -> Result<bool> {
    // Only a file in one part may lack a hash.
    let Some(hash) = &file.hash else {
        let link = first_link(file);
        let size = existing::size_if_same(path, &link, first_piece(file, pieces)?).await?;
        return Ok(size == Some(file.byte_length));
    };
    let path = path.to_owned();
    let read = move || {
        fs::File::open(&path).and_then(whole_slice).map_err(|error| Error::file(path, error))
    };
    Ok(hex::encode(blocking(read).await?.digest.hash()) == *hash)
}

async fn write_file(path: &Path, file: &File, pieces: &mut impl Pieces) -> Result<()> {
    let failed = |error| Error::file(path, error);
    let draft = Draft::create(path, &first_link(file)).map_err(failed)?;
    read_joined(file, pieces, |bytes| draft.file().write_all(bytes).map_err(failed)).await?;
    draft.finish().map_err(failed)
}

/// Small files are fetched side by side, ahead of their turn.
fn link_if_small(file: &File) -> Option<Link> {
    let link = first_link(file);
    let is_fetched = link.digest.inline_content().is_none();
    (is_fetched && file.byte_length <= SMALL_PIECE_BYTES / 2).then_some(link)
}

fn first_link(file: &File) -> Link {
    Link::from(&file.parts.first().map(|part| part.cid).unwrap_or_default())
}

fn first_piece<'a, P: Pieces>(file: &File, pieces: &'a mut P) -> Result<&'a P::Blocks> {
    pieces.open(file.parts.first().and_then(|part| part.piece_cid).unwrap_or_default())
}
