//! Arweave path manifests, 0.1.0 and 0.2.0.

mod start;

use std::collections::{BTreeMap, BTreeSet, btree_map::Entry};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde_json::{Value, json};
use waymark_block::Digest;

pub use self::start::starts_manifest;
use crate::{
    Severity,
    findings::{Field, Findings},
    quote,
};

/// The media type by which Arweave gateways know a path manifest.
pub const MEDIA_TYPE: &str = "application/x.arweave-manifest+json";

/// A site: ids by path.
#[derive(Debug, Clone, Default)]
pub struct Paths {
    version: String,
    index: Option<Item>,
    fallback: Option<Item>,
    /// By key without trailing slashes.
    paths: BTreeMap<String, String>,
    /// Those of them that the manifest spells only with a trailing slash.
    folders: BTreeSet<String>,
}

#[derive(Debug, Clone)]
struct Item {
    id: String,
    name: Option<String>,
}

/// What a request leads to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Target<'a> {
    /// The id, as the manifest has it. In an invalid manifest it may be any text.
    pub id: &'a str,
    /// A path that has this id, from which to tell its media type.
    pub name: Option<&'a str>,
    /// Whether nothing matched.
    pub is_fallback: bool,
    /// Whether the path is a folder's, whose page's relative links need a slash at its end.
    pub is_folder: bool,
}

impl Paths {
    /// Resolves a request path that is already percent-decoded, as gateways do. `""` is the root.
    pub fn resolve(&self, path: &str) -> Option<Target<'_>> {
        let matched = match path.trim_end_matches('/') {
            "" => self.index.as_ref().map(|index| index.target(false)),
            path => self.paths.get_key_value(path).map(|(name, id)| {
                // A folder's key says nothing of the type, and its page's does.
                let page = self
                    .paths
                    .get_key_value(&format!("{name}/index.html"))
                    .filter(|page| page.1 == id);
                Target {
                    id,
                    name: Some(page.map_or(name, |page| page.0)),
                    is_fallback: false,
                    is_folder: page.is_some() || self.folders.contains(name),
                }
            }),
        };
        matched.or(self.fallback.as_ref().map(|fallback| fallback.target(true)))
    }

    /// Every path with its id, in order.
    pub fn entries(&self) -> impl Iterator<Item = (&str, &str)> {
        self.paths.iter().map(|(path, id)| (path.as_str(), id.as_str()))
    }

    pub(crate) fn summary(&self) -> Value {
        let id = |item: &Option<Item>| item.as_ref().map(|item| item.id.clone());
        json!({
            "version": self.version,
            "paths": self.paths.len(),
            "index": id(&self.index),
            "fallback": id(&self.fallback),
        })
    }
}

impl Item {
    fn target(&self, is_fallback: bool) -> Target<'_> {
        Target { id: &self.id, name: self.name.as_deref(), is_fallback, is_folder: false }
    }
}

/// Whether `id` is 43 characters of base64url, and so safe in a URL.
pub fn is_id(id: &str) -> bool {
    id.len() == 43 && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

/// The SHA-256 multihash that `id` spells, if it is canonical.
pub fn digest_of(id: &str) -> Option<Digest> {
    Some(Digest::from_sha256(URL_SAFE_NO_PAD.decode(id).ok()?.try_into().ok()?))
}

/// A 0.2.0 manifest of SHA-256 digests by path. `index` and `fallback` are among those paths.
///
/// Gateways read it as a stream, and ignore `index.id` and `fallback` unless `version` came first.
pub fn write(
    files: &BTreeMap<String, Digest>,
    index: Option<&str>,
    fallback: Option<&str>,
) -> String {
    let id = |digest: &Digest| json!({"id": URL_SAFE_NO_PAD.encode(digest.hash())});
    let paths: Vec<String> =
        files.iter().map(|(path, digest)| format!("    {}: {}", json!(path), id(digest))).collect();
    let index = index.map(|path| format!("  \"index\": {},\n", json!({"path": path})));
    let fallback = fallback
        .and_then(|path| files.get(path))
        .map(|digest| format!("  \"fallback\": {},\n", id(digest)));
    format!(
        "{{\n  \"manifest\": \"arweave/paths\",\n  \"version\": \"0.2.0\",\n{}{}  \"paths\": {{\n{}\n  }}\n}}\n",
        index.unwrap_or_default(),
        fallback.unwrap_or_default(),
        paths.join(",\n")
    )
}

pub(crate) fn read(root: &Field<'_>, findings: &mut Findings) -> Paths {
    findings.object(root.clone());
    if let Some(field) = findings.require(root, "manifest") {
        match field.node.text() {
            Some("arweave/paths") => {}
            Some("irys/paths") => {
                findings.warn(&field, "is Irys's name; Arweave gateways expect arweave/paths")
            }
            _ => findings.must_be(&field, "arweave/paths"),
        }
    }
    let version = findings.require(root, "version");
    let mut site = Paths {
        version: version
            .as_ref()
            .and_then(|field| field.node.text())
            .unwrap_or_default()
            .to_owned(),
        ..Paths::default()
    };
    if let Some(field) = &version
        && !["0.1.0", "0.2.0"].contains(&site.version.as_str())
    {
        findings.must_be(field, "\"0.1.0\" or \"0.2.0\"");
    }
    let paths = findings.require(root, "paths").and_then(|paths| findings.object(paths));
    if let Some(paths) = &paths {
        site.paths = read_paths(paths, findings);
        site.folders = folders_in(paths);
    }

    let by_id = |field: Field<'_>, findings: &mut Findings| {
        let id = read_id(&field, findings)?;
        if site.version != "0.2.0" {
            let version = quote(&site.version);
            findings
                .warn(&field, format_args!("is ignored unless `version` is 0.2.0, not {version}"));
            return None;
        }
        if version.as_ref().is_some_and(|version| version.node.at > field.node.at) {
            findings.of_value(
                Severity::Note,
                &field,
                "is seen by Arweave gateways only if `version` comes before it",
            );
        }
        Some(Item {
            name: site
                .paths
                .iter()
                .find(|entry| *entry.1 == id && entry.0.contains('.'))
                .map(|entry| entry.0.clone()),
            id,
        })
    };
    let index = root.get("index").and_then(|index| findings.object(index));
    let index_by_id = index.as_ref().and_then(|index| by_id(index.get("id")?, findings));
    let index_by_path = index.as_ref().and_then(|index| {
        let field =
            findings.expect(index, "path", (!index.has("id")).then_some(Severity::Warning))?;
        let name = findings.text(&field)?;
        let entry =
            findings.keep(&field, paths.as_ref()?.get(name).ok_or("must be a key of `paths`"))?;
        Some(Item { id: entry.get("id")?.node.text()?.to_owned(), name: Some(name.to_owned()) })
    });
    let fallback = root.get("fallback").and_then(|fallback| findings.object(fallback));
    let fallback =
        fallback.and_then(|fallback| by_id(findings.require(&fallback, "id")?, findings));
    Paths { index: index_by_id.or(index_by_path), fallback, ..site }
}

fn read_paths(paths: &Field<'_>, findings: &mut Findings) -> BTreeMap<String, String> {
    let mut ids = BTreeMap::new();
    let mut spellings = BTreeMap::new();
    for member in paths.node.members() {
        let Some(entry) = findings.object(paths.member(&member.key, &member.value)) else {
            continue;
        };
        let Some(id) = findings.require(&entry, "id").and_then(|id| read_id(&id, findings)) else {
            continue;
        };
        let path = member.key.trim_end_matches('/');
        match spellings.entry(path) {
            Entry::Vacant(vacant) => {
                _ = (vacant.insert(&member.key), ids.insert(path.to_owned(), id))
            }
            Entry::Occupied(first) if **first.get() != member.key && ids.get(path) != Some(&id) => {
                let fault = format!(
                    "is never reached, since {} comes first and trailing slashes do not count",
                    quote(first.get())
                );
                findings.of_key(Severity::Warning, paths, member, fault);
            }
            Entry::Occupied(_) => {}
        }
    }
    ids
}

fn folders_in(paths: &Field<'_>) -> BTreeSet<String> {
    let keys = || paths.node.members().iter().map(|member| &*member.key);
    let slashed = keys().filter(|key| key.ends_with('/'));
    let mut folders = BTreeSet::from_iter(slashed.map(|key| key.trim_end_matches('/').to_owned()));
    for key in keys() {
        folders.remove(key);
    }
    folders
}

fn read_id(field: &Field<'_>, findings: &mut Findings) -> Option<String> {
    let id = findings.text(field)?;
    if !is_id(id) {
        findings.must_be(field, "43 characters of base64url");
    } else if digest_of(id).is_none() {
        findings.warn(field, "has stray bits in its last character, so no transaction has this id");
    }
    Some(id.to_owned())
}
