//! Filecoin data-preparation manifests, in the specification's layout and in the later one.

mod read;
mod rules;
mod write;

use std::collections::BTreeMap;

pub(crate) use read::read;
use serde_json::{Value, json};
use waymark_block::Cid;
pub use write::{Draft, Layout, Metadata, PackedFile, PackedPiece, Split};

use crate::document::MAX_NESTING;

/// How many folders a file may lie under. Each takes an object and a list, and the rest of a
/// super-manifest takes five levels.
pub const MAX_FOLDER_DEPTH: usize = (MAX_NESTING - 5) / 2;

/// A super-manifest, or one piece's sub-manifest.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Dataset {
    /// Whether it is a super-manifest.
    pub is_super: bool,
    /// The fields on which both kinds must agree. Either name of the project's link is `url`.
    pub metadata: BTreeMap<&'static str, String>,
    /// How many pieces it says that the dataset has.
    pub n_pieces: Option<u64>,
    /// The pieces.
    pub pieces: Vec<Piece>,
    /// Whether it lists its contents, which is optional.
    pub lists_contents: bool,
    /// Files by path.
    pub files: BTreeMap<String, File>,
    /// Folders by path, each with the CIDs given for it, and the piece that each is in.
    pub folders: BTreeMap<String, Vec<(Option<Cid>, Cid)>>,
}

/// One CAR.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Piece {
    /// Its commitment, in either form.
    pub piece_cid: Cid,
    /// Its root.
    pub payload_cid: Cid,
}

/// A file, whole or split.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct File {
    /// Its size.
    pub byte_length: u64,
    /// Its SHA-256, in lower-case hex.
    pub hash: Option<String>,
    /// Its media type.
    pub media_type: Option<String>,
    /// What to join, in order. A whole file has one.
    pub parts: Vec<Part>,
    /// The whole file, if a sub-manifest lists this one as a part of it.
    pub original: Option<Original>,
}

/// What a piece says of the file that one of its parts was cut from.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Original {
    /// Its path.
    pub path: String,
    /// Its size.
    pub byte_length: u64,
    /// Its SHA-256, in lower-case hex.
    pub hash: String,
}

impl File {
    /// The file `original`, whose `parts` may be in any order.
    pub fn joined(original: Original, mut parts: Vec<Part>) -> Self {
        sort_parts(&mut parts);
        let Original { byte_length, hash, .. } = original;
        Self { byte_length, hash: Some(hash), media_type: None, parts, original: None }
    }

    /// A file that no manifest lists.
    pub fn unlisted(path: String, cid: Cid, byte_length: u64) -> Self {
        let parts = vec![Part { path, cid, byte_length, piece_cid: None }];
        Self { byte_length, hash: None, media_type: None, parts, original: None }
    }
}

/// By length first, so that numbers without padding come in order too.
fn sort_parts(parts: &mut [Part]) {
    parts.sort_by(|a, b| (a.path.len(), &a.path).cmp(&(b.path.len(), &b.path)));
}

/// A UnixFS file inside one piece.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Part {
    /// Its path under the piece's root.
    pub path: String,
    /// Its CID.
    pub cid: Cid,
    /// Its size.
    pub byte_length: u64,
    /// The piece. A sub-manifest does not say.
    pub piece_cid: Option<Cid>,
}

impl Dataset {
    /// The file or folder at `path`, described. `""` is the root.
    pub fn resolve(&self, path: &str) -> Option<Value> {
        let path = path.trim_matches('/');
        if let Some(File { byte_length, hash, media_type, parts, .. }) = self.files.get(path) {
            let mut offset = 0_u64;
            let mut describe = |part: &Part| {
                let start = offset;
                offset = offset.saturating_add(part.byte_length);
                json!({
                    "path": part.path,
                    "cid": part.cid.to_string(),
                    "piece_cid": part.piece_cid.map(|cid| cid.to_string()),
                    "file_offset": start,
                    "byte_length": part.byte_length,
                })
            };
            let parts: Vec<Value> = parts.iter().map(&mut describe).collect();
            return Some(json!({
                "type": "file",
                "path": path,
                "byte_length": byte_length,
                "hash": hash,
                "media_type": media_type,
                "parts": parts,
            }));
        }
        let prefix = if path.is_empty() { String::new() } else { format!("{path}/") };
        let folders = children(&self.folders, &prefix)
            .map(|(name, _)| json!({"type": "directory", "name": name}));
        let files = children(&self.files, &prefix).map(
            |(name, file)| json!({"type": "file", "name": name, "byte_length": file.byte_length}),
        );
        (path.is_empty() || self.folders.contains_key(path)).then(|| {
            json!({
                "type": "directory",
                "path": path,
                "contents": folders.chain(files).collect::<Vec<_>>(),
            })
        })
    }

    pub(crate) fn path_bytes(&self) -> usize {
        let parts = self.files.values().flat_map(|file| &file.parts).map(|part| &part.path);
        let originals = self.files.values().filter_map(|file| Some(&file.original.as_ref()?.path));
        let listed = self.files.keys().chain(self.folders.keys());
        listed.chain(parts).chain(originals).map(String::len).sum()
    }

    pub(crate) fn summary(&self) -> Value {
        let mut summary = json!(self.metadata);
        summary["type"] = json!(if self.is_super { "super-manifest" } else { "sub-manifest" });
        summary["n_pieces"] = json!(self.n_pieces);
        summary["files"] = json!(self.files.len());
        summary["bytes"] =
            json!(self.files.values().map(|file| file.byte_length).fold(0, u64::saturating_add));
        summary
    }
}

fn children<'a, T>(
    by_path: &'a BTreeMap<String, T>,
    prefix: &'a str,
) -> impl Iterator<Item = (&'a str, &'a T)> {
    by_path
        .range(prefix.to_owned()..)
        .map_while(move |(path, value)| Some((path.strip_prefix(prefix)?, value)))
        .filter(|(name, _)| !name.contains('/'))
}
