//! Writes a dataset's manifests, in either layout.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use waymark_block::Cid;

/// What a dataset says of itself. It reads the reference packer's metadata file.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each is the manifest's field of that name")]
pub struct Metadata {
    pub name: Option<String>,
    pub description: Option<String>,
    pub license: Option<String>,
    #[serde(alias = "project_url")]
    pub url: Option<String>,
    pub version: Option<String>,
    pub open_with: Option<String>,
    pub tags: Option<Vec<String>>,
}

/// The two shapes that a dataset's manifests have.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Layout {
    /// That of specification 0.1.0, which cannot describe a split file.
    Spec,
    /// That of specification 1.0.0, which the reference tools use.
    Later,
}

/// A file, or a part of one, inside a piece.
#[derive(Debug, Clone)]
pub struct PackedFile {
    /// Its CID.
    pub cid: Cid,
    /// Its size.
    pub byte_length: u64,
    /// The SHA-256 of the whole file, in hex.
    pub hash: String,
    /// The whole file's media type.
    pub media_type: Option<&'static str>,
    /// The whole file, if this is a part.
    pub split: Option<Split>,
}

/// A file that is in several pieces.
#[derive(Debug, Clone)]
pub struct Split {
    /// Its path.
    pub path: String,
    /// Its size.
    pub byte_length: u64,
}

/// What one piece holds.
#[derive(Debug, Clone, Default)]
pub struct PackedPiece {
    /// Files by path.
    pub files: BTreeMap<String, PackedFile>,
    /// Folders by path.
    pub folders: BTreeMap<String, Cid>,
}

/// What the manifests of one preparation share.
#[derive(Debug, Clone)]
pub struct Draft {
    header: Value,
    is_later: bool,
}

impl Draft {
    /// A preparation in `n_pieces`, whose UUID is made from `random`. One that `splits_files` has
    /// [`Layout::Later`].
    pub fn new(metadata: &Metadata, n_pieces: usize, splits_files: bool, random: [u8; 16]) -> Self {
        let (major, version) = if splits_files { (1, "1.0.0") } else { (0, "0.1.0") };
        let mut header = json!(metadata);
        header["@spec"] = json!(format!(
            "https://raw.githubusercontent.com/fidlabs/data-prep-standard/refs/heads/main/\
             specification/v{major}/FilecoinDataPreparationManifestSpecification.md"
        ));
        header["@spec_version"] = json!(version);
        header["uuid"] = json!(uuid::Builder::from_random_bytes(random).into_uuid().to_string());
        header["n_pieces"] = json!(n_pieces);
        if splits_files {
            header["project_url"] = header["url"].take();
        }
        Self { header, is_later: splits_files }
    }

    /// The `manifest.json` inside `piece`.
    pub fn sub_manifest(&self, piece: &PackedPiece) -> String {
        let text = self.finish(json!({"@type": "sub-manifest", "contents": self.contents(piece)}));
        // The reference verifier's parser crashes on any other byte.
        if self.is_later { to_ascii(&text) } else { text }
    }

    /// The manifest of all the pieces, each with its piece CID and payload CID.
    pub fn super_manifest(&self, pieces: &[(Cid, Cid, PackedPiece)]) -> String {
        let describe = |(piece_cid, payload_cid, piece): &(Cid, Cid, PackedPiece)| {
            json!({
                "piece_cid": piece_cid.to_string(),
                "payload_cid": payload_cid.to_string(),
                "contents": (!self.is_later).then(|| self.contents(piece)),
            })
        };
        self.finish(json!({
            "@type": "super-manifest",
            "pieces": pieces.iter().map(describe).collect::<Vec<_>>(),
            "contents": self.is_later.then(|| self.merged(pieces)),
        }))
    }

    fn contents(&self, piece: &PackedPiece) -> Vec<Value> {
        let describe = |file: &PackedFile| match &file.split {
            Some(whole) => {
                json!({
                    "@type": "file-part",
                    "cid": file.cid.to_string(),
                    "byte_length": file.byte_length,
                    "original_file_name": name(&whole.path),
                    "original_file_hash": file.hash,
                    "original_file_byte_length": whole.byte_length,
                })
            }
            None => self.file(file),
        };
        let files: Vec<(&str, Value)> =
            piece.files.iter().map(|(path, file)| (path.as_str(), describe(file))).collect();
        self.nest(&files, 0, &piece.folders)
    }

    fn merged(&self, pieces: &[(Cid, Cid, PackedPiece)]) -> Vec<Value> {
        let mut files: BTreeMap<&str, Value> = BTreeMap::new();
        for (piece_cid, _, piece) in pieces {
            for (path, file) in &piece.files {
                let Some(whole) = &file.split else {
                    files.entry(path).or_insert(self.file(file))["piece_cid"] =
                        json!(piece_cid.to_string());
                    continue;
                };
                let entry = files.entry(&whole.path).or_insert(json!({
                    "@type": "split-file",
                    "hash": file.hash,
                    "byte_length": whole.byte_length,
                    "media_type": file.media_type,
                    "parts": [],
                }));
                let part = json!({
                    "name": name(path),
                    "byte_length": file.byte_length,
                    "cid": file.cid.to_string(),
                    "piece_cid": piece_cid.to_string(),
                });
                if let Some(parts) = entry["parts"].as_array_mut() {
                    parts.push(part);
                }
            }
        }
        self.nest(&Vec::from_iter(files), 0, &BTreeMap::new())
    }

    fn file(&self, file: &PackedFile) -> Value {
        json!({
            self.type_key(): "file",
            "cid": file.cid.to_string(),
            "byte_length": file.byte_length,
            "media_type": file.media_type,
            "hash": self.is_later.then_some(&file.hash),
        })
    }

    /// `files` are in the order of their paths, and share their first `skipped` bytes.
    fn nest(
        &self,
        files: &[(&str, Value)],
        skipped: usize,
        folders: &BTreeMap<String, Cid>,
    ) -> Vec<Value> {
        let folder_of =
            |path: &str| path[skipped..].find('/').map(|slash| path[..skipped + slash].to_owned());
        let entry = |group: &[(&str, Value)]| {
            let (path, mut entry) = match folder_of(group[0].0) {
                Some(folder) => {
                    let cid =
                        if self.is_later { None } else { folders.get(&folder).map(Cid::to_string) };
                    let entry = json!({
                        self.type_key(): "directory",
                        "cid": cid,
                        "contents": self.nest(group, folder.len() + 1, folders),
                    });
                    (folder, entry)
                }
                None => (group[0].0.to_owned(), group[0].1.clone()),
            };
            entry["name"] = json!(name(&path));
            entry
        };
        files
            .chunk_by(|a, b| folder_of(a.0).is_some_and(|folder| Some(folder) == folder_of(b.0)))
            .map(entry)
            .collect()
    }

    fn type_key(&self) -> &'static str {
        if self.is_later { "@type" } else { "type" }
    }

    fn finish(&self, mut manifest: Value) -> String {
        for (key, value) in self.header.as_object().into_iter().flatten() {
            manifest[key] = value.clone();
        }
        drop_nulls(&mut manifest);
        format!("{manifest:#}\n")
    }
}

fn name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// The same JSON, with an escape for each character that is not ASCII.
fn to_ascii(json: &str) -> String {
    let mut ascii = String::with_capacity(json.len());
    for unit in json.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte) if byte.is_ascii() => ascii.push(byte.into()),
            _ => ascii += &format!("\\u{unit:04x}"),
        }
    }
    ascii
}

fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(members) => members.retain(|_, member| {
            drop_nulls(member);
            !member.is_null()
        }),
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}
