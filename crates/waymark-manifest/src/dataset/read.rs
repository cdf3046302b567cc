//! Reads a dataset's manifest in either layout, and notes what is wrong with it.

use std::collections::HashMap;

use waymark_block::{Block, Cid, codec};
use waymark_dag::piece::Commitment;

use super::{
    Dataset, File, Original, Part, Piece,
    rules::{self, Rule},
    sort_parts,
};
use crate::{
    Options, Severity,
    findings::{Field, Findings},
    quote,
};

const REQUIRED: Option<Severity> = Some(Severity::Error);

fn required_if(condition: bool) -> Option<Severity> {
    if condition { REQUIRED } else { None }
}

struct Reader<'a> {
    findings: &'a mut Findings,
    dataset: Dataset,
    /// The layout that came after the specification, and that the reference packer nearly follows.
    is_later: bool,
    /// Each piece by its commitment, since a file may name it in the other form.
    pieces: HashMap<Vec<u8>, Cid>,
    /// Whole paths can take far more memory than the text that nests them.
    path_bytes_left: u64,
}

pub(crate) fn read(root: &Field<'_>, options: Options, findings: &mut Findings) -> Dataset {
    findings.object(root.clone());
    let text = |key: &str| root.get(key).and_then(|field| field.node.text());
    let is_super = match text("@type") {
        Some("super-manifest") => true,
        Some("sub-manifest") => false,
        _ => root.has("pieces"),
    };
    let is_later = (root.has("project_url") && root.has("version"))
        || (is_super && root.has("contents"))
        || text("@spec_version").is_some_and(|version| version.starts_with("1."));
    let mut reader = Reader {
        findings,
        dataset: Dataset { is_super, ..Dataset::default() },
        is_later,
        pieces: HashMap::new(),
        path_bytes_left: options.max_bytes.saturating_mul(4),
    };
    if options.forgive_metadata {
        reader.findings.gravest = Severity::Warning;
    }
    reader.header(root);
    reader.findings.gravest = Severity::Error;
    if is_super {
        reader.pieces(root);
    } else if let Some(pieces) = root.get("pieces") {
        reader.findings.error(&pieces, "belongs in a super-manifest");
    }
    reader.contents(root, "", None);
    reader.dataset
}

fn identity(piece: &Cid) -> Vec<u8> {
    Commitment::of(piece).map_or_else(|| piece.to_bytes(), |commitment| commitment.0.to_vec())
}

impl Reader<'_> {
    fn header(&mut self, root: &Field<'_>) {
        let is_super = self.dataset.is_super;
        let is_later = self.is_later;
        let omitted_by_packer = Some(if is_later { Severity::Warning } else { Severity::Error });
        let link = if root.has("project_url") && !root.has("url") || is_later && !root.has("url") {
            "project_url"
        } else {
            "url"
        };
        if let Some(field) = root.get("project_url")
            && !is_later
        {
            self.findings.warn(&field, "belongs under `url` in this layout");
        }
        let fields: [(&'static str, Option<Severity>, usize, Rule); 9] = [
            ("@spec", REQUIRED, 256, rules::url),
            ("@spec_version", REQUIRED, 32, rules::semver),
            ("name", REQUIRED, 128, rules::any),
            ("description", REQUIRED, 4096, rules::any),
            ("version", required_if(is_later), 64, rules::any),
            (
                "open_with",
                if is_later && is_super { Some(Severity::Warning) } else { None },
                256,
                rules::any,
            ),
            ("license", REQUIRED, 64, rules::license),
            (link, REQUIRED, 2048, rules::url),
            ("uuid", REQUIRED, 36, rules::uuid),
        ];
        for (key, if_absent, max_length, rule) in fields {
            if let Some(value) = self.text(root, key, if_absent, max_length, rule) {
                self.dataset.metadata.insert(
                    if key == link { "url" } else { key },
                    if key == "uuid" { value.to_lowercase() } else { value.to_owned() },
                );
            }
        }
        self.text(root, "@type", omitted_by_packer, 32, |text| {
            if matches!(text, "super-manifest" | "sub-manifest") {
                Ok(())
            } else {
                Err("must be super-manifest or sub-manifest".to_owned())
            }
        });
        let count = self.findings.expect(
            root,
            "n_pieces",
            if is_super { REQUIRED } else { omitted_by_packer },
        );
        self.dataset.n_pieces = count.and_then(|field| self.findings.whole_number(&field, 1));
        if let Some(field) = root.get("tags") {
            let tags = self.findings.items(&field);
            if tags.len() > 32 {
                let fault = format!("must have at most 32 tags, and has {}", tags.len());
                self.findings.error(&field, fault);
            }
            tags.for_each(|tag| _ = self.bounded(&tag, 64, rules::any));
        }
    }

    fn pieces(&mut self, root: &Field<'_>) {
        let Some(list) = self.findings.require(root, "pieces") else { return };
        let items = self.findings.items(&list);
        if let Some(count) = self.dataset.n_pieces.filter(|count| *count != items.len() as u64) {
            self.findings.error(
                &list,
                format_args!("has {} pieces, and `n_pieces` is {count}", items.len()),
            );
        }
        for item in items {
            let Some(item) = self.findings.object(item) else { continue };
            let piece_cid = self.cid(&item, "piece_cid", REQUIRED);
            let payload_cid = self.cid(&item, "payload_cid", REQUIRED);
            if let Some((cid, field)) = piece_cid.zip(item.get("piece_cid")) {
                if Commitment::of(&cid).is_none() {
                    self.findings
                        .warn(&field, "is no piece commitment, which starts with baga or bafkzcib");
                }
                if self.pieces.insert(identity(&cid), cid).is_some() {
                    self.findings.reject(&field, "is listed twice");
                }
            }
            self.dataset.pieces.extend(
                piece_cid
                    .zip(payload_cid)
                    .map(|(piece_cid, payload_cid)| Piece { piece_cid, payload_cid }),
            );
            self.contents(&item, "", piece_cid.or(Some(Cid::default())));
        }
    }

    /// `piece` is known when the entries are listed under one.
    fn contents(&mut self, parent: &Field<'_>, prefix: &str, piece: Option<Cid>) {
        let Some(list) = self.findings.expect(parent, "contents", required_if(!prefix.is_empty()))
        else {
            return;
        };
        self.dataset.lists_contents = true;
        for item in self.findings.items(&list) {
            if let Some(entry) = self.findings.object(item) {
                self.entry(&entry, prefix, piece);
            }
        }
    }

    fn entry(&mut self, entry: &Field<'_>, prefix: &str, piece: Option<Cid>) -> Option<()> {
        let kind = self.findings.require(
            entry,
            if entry.has("@type") || self.is_later && !entry.has("type") {
                "@type"
            } else {
                "type"
            },
        );
        let name = self.text(entry, "name", REQUIRED, 255, rules::name);
        let path = self.join(entry, prefix, name.unwrap_or("?"))?;
        let kind = kind?;
        let file = match (kind.node.text(), self.dataset.is_super) {
            (Some("directory"), _) => {
                let cid = self.cid(entry, "cid", required_if(!self.is_later));
                if self.dataset.files.contains_key(&path) {
                    self.findings.error(
                        entry,
                        format_args!("{} is both a file and a directory", quote(&path)),
                    );
                }
                self.contents(entry, &format!("{path}/"), piece);
                self.dataset.folders.entry(path).or_default().extend(cid.map(|cid| (piece, cid)));
                return Some(());
            }
            (Some("file"), _) => self.file(entry, &path, piece, required_if(self.is_later)),
            (Some("file-part"), false) => {
                let original = self.original(entry, prefix);
                self.file(entry, &path, piece, None).map(|file| File { original, ..file })
            }
            (Some("split-file"), true) => self.split_file(entry, prefix),
            (_, is_super) => {
                let third = if is_super { "split-file" } else { "file-part" };
                self.findings.must_be(&kind, &format!("file, directory or {third}"));
                None
            }
        };
        if name.is_some()
            && (self.dataset.folders.contains_key(&path) || self.dataset.files.contains_key(&path))
        {
            self.findings.error(entry, format_args!("{} is listed twice", quote(&path)));
        }
        self.dataset.files.entry(name.map(|_| path)?).or_insert(file?);
        Some(())
    }

    fn file(
        &mut self,
        entry: &Field<'_>,
        path: &str,
        piece: Option<Cid>,
        if_no_hash: Option<Severity>,
    ) -> Option<File> {
        let part = self.part(entry, path.to_owned(), piece);
        let (hash, media_type) = self.hash_and_type(entry, if_no_hash);
        let byte_length = part.as_ref()?.byte_length;
        Some(File { byte_length, hash, media_type, parts: vec![part?], original: None })
    }

    fn original(&mut self, entry: &Field<'_>, prefix: &str) -> Option<Original> {
        let name = self.text(entry, "original_file_name", REQUIRED, 255, rules::name);
        let hash = self.text(entry, "original_file_hash", REQUIRED, 64, rules::sha256);
        let byte_length = self.size(entry, "original_file_byte_length")?;
        let path = self.join(entry, prefix, name?)?;
        Some(Original { path, byte_length, hash: hash?.to_lowercase() })
    }

    fn split_file(&mut self, entry: &Field<'_>, prefix: &str) -> Option<File> {
        let byte_length = self.size(entry, "byte_length");
        let (hash, media_type) = self.hash_and_type(entry, REQUIRED);
        let list = self.findings.require(entry, "parts")?;
        let mut parts = Vec::new();
        for item in self.findings.items(&list) {
            parts.push(self.findings.object(item).and_then(|item| {
                let name = self.text(&item, "name", REQUIRED, 255, rules::name)?;
                let path = self.join(&item, prefix, name)?;
                self.part(&item, path, None)
            }));
        }
        let mut parts: Vec<Part> = parts.into_iter().collect::<Option<_>>()?;
        sort_parts(&mut parts);
        let total: u128 = parts.iter().map(|part| u128::from(part.byte_length)).sum();
        let fault = match parts.windows(2).find(|pair| pair[0].path == pair[1].path) {
            Some(pair) => Some(format!("{} is listed twice", quote(&pair[0].path))),
            None if parts.is_empty() => Some("must be one or more, and are none".to_owned()),
            None if total == u128::from(byte_length?) => None,
            None => Some(format!("add up to {total} bytes, and `byte_length` is {}", byte_length?)),
        };
        if let Some(fault) = fault {
            self.findings.error(&list, fault);
            return None;
        }
        Some(File { byte_length: byte_length?, hash, media_type, parts, original: None })
    }

    fn part(&mut self, entry: &Field<'_>, path: String, piece: Option<Cid>) -> Option<Part> {
        let cid = self.cid(entry, "cid", REQUIRED);
        let byte_length =
            if !entry.has("byte_length") && cid == Some(*Block::new(codec::RAW, "").cid()) {
                self.findings.expect(entry, "byte_length", Some(Severity::Warning));
                Some(0)
            } else {
                self.size(entry, "byte_length")
            };
        let piece_cid = if self.dataset.is_super && piece.is_none() {
            let named = identity(&self.cid(entry, "piece_cid", REQUIRED)?);
            Some(*self.findings.keep(
                &entry.get("piece_cid")?,
                self.pieces.get(&named).ok_or("is not one of `pieces`"),
            )?)
        } else {
            piece
        };
        Some(Part { path, cid: cid?, byte_length: byte_length?, piece_cid })
    }

    fn hash_and_type(
        &mut self,
        entry: &Field<'_>,
        if_no_hash: Option<Severity>,
    ) -> (Option<String>, Option<String>) {
        (
            self.text(entry, "hash", if_no_hash, 64, rules::sha256).map(str::to_lowercase),
            self.text(entry, "media_type", None, 255, rules::media_type).map(str::to_owned),
        )
    }

    fn join(&mut self, entry: &Field<'_>, prefix: &str, name: &str) -> Option<String> {
        let left = self.path_bytes_left.checked_sub((prefix.len() + name.len()) as u64);
        let over = || {
            format!(
                "{} takes the paths, written out, past the limit max-manifest-size",
                quote(name)
            )
        };
        self.path_bytes_left = self.findings.keep(entry, left.ok_or_else(over))?;
        Some(format!("{prefix}{name}"))
    }

    fn size(&mut self, parent: &Field<'_>, key: &str) -> Option<u64> {
        let field = self.findings.require(parent, key)?;
        self.findings.whole_number(&field, 0)
    }

    fn cid(&mut self, parent: &Field<'_>, key: &str, if_absent: Option<Severity>) -> Option<Cid> {
        self.text(parent, key, if_absent, 200, rules::cid)?.parse().ok()
    }

    fn text<'a>(
        &mut self,
        parent: &Field<'a>,
        key: &str,
        if_absent: Option<Severity>,
        max_length: usize,
        rule: Rule,
    ) -> Option<&'a str> {
        let field = self.findings.expect(parent, key, if_absent)?;
        self.bounded(&field, max_length, rule)
    }

    fn bounded<'a>(&mut self, field: &Field<'a>, max_length: usize, rule: Rule) -> Option<&'a str> {
        let text = self.findings.text(field)?;
        let length = text.chars().count();
        let verdict = if length > max_length {
            Err(format!("must have at most {max_length} characters, and has {length}"))
        } else {
            rule(text)
        };
        self.findings.keep(field, verdict).map(|()| text)
    }
}
