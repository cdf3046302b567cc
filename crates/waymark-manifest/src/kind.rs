//! Telling formats apart by content.

use serde::{Deserialize, Serialize};

use crate::{
    Options, document, entity,
    findings::{Field, Findings},
    node::Node,
    text,
};

/// A manifest format.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Kind {
    /// An Arweave path manifest.
    Paths,
    /// A Filecoin data-preparation manifest.
    Dataset,
    /// A Web Archive Manifest.
    Archives,
    /// An Arke manifest.
    Entity,
}

/// Whether a file that starts like this is worth reading whole.
pub fn could_start_manifest(start: &[u8]) -> bool {
    let text = text::decode_start(&start[..start.len().min(4096)]);
    let first =
        text.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with(['#', '%']));
    first.is_none_or(|line| {
        let is_key = |key: &str| !key.trim_end().contains(' ');
        line.starts_with('{')
            || line.starts_with("---")
            || line.split_once(':').is_some_and(|(key, _)| is_key(key))
    })
}

/// The format that a file plainly claims, even if it is broken.
pub fn recognize(bytes: &[u8], options: Options) -> Option<Kind> {
    let if_broken = of_broken(&text::decode(bytes)?)?;
    document::parse(bytes, options, &mut Findings::in_file(""))
        .map_or(Some(if_broken), |(root, _)| of(&root))
}

pub(crate) fn of(root: &Node) -> Option<Kind> {
    let root = Field::root(root);
    let text = |name: &str| root.get(name).and_then(|field| field.node.text()).unwrap_or_default();
    if text("manifest").ends_with("/paths") {
        Some(Kind::Paths)
    } else if root.has("@spec")
        || root.has("@spec_version")
        || ["super-manifest", "sub-manifest"].contains(&text("@type"))
    {
        Some(Kind::Dataset)
    } else if root.has("webarchives") || root.has("webarchive_index") {
        Some(Kind::Archives)
    } else {
        entity::is_arke_schema(text("schema")).then_some(Kind::Entity)
    }
}

/// For a file that someone says is a manifest, so that they hear what it lacks.
pub(crate) fn guess(root: &Node) -> Option<Kind> {
    let hints = [
        ("paths", Kind::Paths),
        ("pieces", Kind::Dataset),
        ("n_pieces", Kind::Dataset),
        ("pi", Kind::Entity),
    ];
    hints.into_iter().find(|(key, _)| Field::root(root).has(key)).map(|(_, kind)| kind)
}

pub(crate) fn of_broken(text: &str) -> Option<Kind> {
    let marks = [
        ("/paths\"", Kind::Paths),
        ("\"@spec", Kind::Dataset),
        ("webarchives:", Kind::Archives),
        ("webarchives\"", Kind::Archives),
        ("webarchives'", Kind::Archives),
        ("webarchive_index", Kind::Archives),
    ];
    let (_, kind) = marks.into_iter().find(|(mark, _)| text.contains(mark))?;
    if could_start_manifest(text.as_bytes()) { Some(kind) } else { None }
}
