//! The rules of one denylist, and what they say of a path. The last rule that matches decides.

use std::collections::HashMap;

use waymark_block::{Digest, Hasher, Link, codec};

/// A legacy rule hashes a CID with its codec, and a block's bytes are the same under any. These are
/// the codecs that are tried: ours, and then plain JSON and CBOR.
const CODECS: [u64; 7] =
    [codec::RAW, codec::DAG_PB, codec::DAG_CBOR, codec::DAG_JSON, codec::CAR, 0x0200, 0x51];

#[derive(Default)]
pub(super) struct List {
    count: usize,
    paths: HashMap<Digest, Vec<(PathRule, Verdict)>>,
    /// One for each hash function in use.
    hashed: Vec<Hashed>,
    legacy: HashMap<[u8; 32], Verdict>,
}

/// What a rule is about.
#[derive(Debug, PartialEq)]
pub(super) enum Subject {
    Path(Digest, PathRule),
    /// The hash of a multihash in base58, and any path.
    Hashed(Digest),
    /// The SHA-256 of a CID in base32, a slash, and any path.
    Legacy([u8; 32]),
}

#[derive(Debug, PartialEq)]
pub(super) struct PathRule {
    /// Decoded, with no slash at either end.
    pub(super) path: String,
    pub(super) is_prefix: bool,
}

/// A later rule's is the greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Verdict {
    position: usize,
    denies: bool,
}

struct Hashed {
    example: Digest,
    verdicts: HashMap<Vec<u8>, Verdict>,
}

impl List {
    pub(super) fn len(&self) -> usize {
        self.count
    }

    pub(super) fn push(&mut self, subject: Subject, denies: bool) {
        let verdict = Verdict { position: self.count, denies };
        self.count += 1;
        match subject {
            Subject::Path(root, rule) => self.paths.entry(root).or_default().push((rule, verdict)),
            Subject::Legacy(hash) => _ = self.legacy.insert(hash, verdict),
            Subject::Hashed(digest) => {
                let function = |digest: &Digest| (digest.code(), digest.hash().len());
                let hash = digest.hash().to_vec();
                let mut known = self.hashed.iter_mut();
                match known.find(|known| function(&known.example) == function(&digest)) {
                    Some(known) => _ = known.verdicts.insert(hash, verdict),
                    None => {
                        let verdicts = [(hash, verdict)].into();
                        self.hashed.push(Hashed { example: digest, verdicts });
                    }
                }
            }
        }
    }

    /// Whether `path` under `root` is denied, unless no rule matches. A block has the empty path.
    /// `codec` is that of the CID that was asked for, if one was.
    pub(super) fn denies(&self, root: &Digest, codec: Option<u64>, path: &str) -> Option<bool> {
        let verdicts =
            [self.by_path(root, path), self.by_hash(root, path), self.by_legacy(root, codec, path)];
        verdicts.into_iter().flatten().max().map(|verdict| verdict.denies)
    }

    fn by_path(&self, root: &Digest, path: &str) -> Option<Verdict> {
        let matches = |rule: &PathRule| {
            if rule.is_prefix { path.starts_with(&rule.path) } else { path == rule.path }
        };
        self.paths.get(root)?.iter().rfind(|(rule, _)| matches(rule)).map(|(_, verdict)| *verdict)
    }

    fn by_hash(&self, root: &Digest, path: &str) -> Option<Verdict> {
        if self.hashed.is_empty() {
            return None;
        }
        let multibase = root.to_string();
        let base58 = multibase.strip_prefix('z')?;
        let text = if path.is_empty() { base58.to_owned() } else { format!("{base58}/{path}") };
        let verdict = |Hashed { example, verdicts }: &Hashed| {
            verdicts.get(&Hasher::hash_like(example, text.as_bytes()).ok()?).copied()
        };
        self.hashed.iter().filter_map(verdict).max()
    }

    fn by_legacy(&self, root: &Digest, codec: Option<u64>, path: &str) -> Option<Verdict> {
        if self.legacy.is_empty() {
            return None;
        }
        let verdict = |codec: u64| {
            let text = format!("{}/{path}", Link::new(codec, root.clone()));
            self.legacy.get(Digest::sha256(text.as_bytes()).hash()).copied()
        };
        CODECS.into_iter().chain(codec).filter_map(verdict).max()
    }
}
