//! The manifest formats that Waymark understands, one module each. No IO.
//!
//! [`check`] tells a file's format by its content, reports every fault, and keeps as much of the
//! manifest as can be used.
//!
//! ```
//! use waymark_manifest::{Manifest, Options, archives::NoFiles, check};
//!
//! let id = "47DEQpj8HBSa-_TImW-5JCeuQeRkm5NMpJWZG3hSuFU";
//! let json = format!(r#"{{"manifest": "arweave/paths", "version": "0.2.0", "paths": {{"a": {{"id": "{id}"}}}}}}"#);
//! let report = check("site.json", json.as_bytes(), &NoFiles, Options::default());
//! assert!(report.is_valid());
//! let Some(Manifest::Paths(site)) = report.manifest else { unreachable!() };
//! assert_eq!(site.resolve("a/").map(|target| target.id), Some(id));
//! ```

pub mod archives;
pub mod dataset;
mod document;
pub mod entity;
mod findings;
mod kind;
mod node;
mod options;
pub mod paths;
mod quote;
pub mod text;

pub use findings::{Finding, Severity};
pub use kind::{Kind, could_start_manifest, recognize};
pub use options::Options;
pub use quote::quote;
use serde_json::{Value, json};
use waymark_block::{Block, codec};

use crate::{
    document::Syntax,
    findings::{Field, Findings},
    node::Node,
};

/// As much of a manifest as can be used.
#[derive(Debug, Clone)]
#[non_exhaustive]
#[allow(clippy::large_enum_variant, reason = "a report has one, and its variants are released")]
pub enum Manifest {
    /// An Arweave path manifest.
    Paths(paths::Paths),
    /// A Filecoin super- or sub-manifest.
    Dataset(dataset::Dataset),
    /// Web Archive Manifests.
    Archives(archives::Archives),
    /// An Arke manifest, as JSON or DAG-CBOR.
    Entity(entity::Manifest),
}

/// What a file turned out to be.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Report {
    /// Its format, if it has one that is known.
    pub kind: Option<Kind>,
    /// What it says, unless it cannot be parsed. It may be invalid.
    pub manifest: Option<Manifest>,
    /// Its faults.
    pub findings: Vec<Finding>,
}

impl Report {
    /// Whether no finding is an error.
    pub fn is_valid(&self) -> bool {
        self.findings.iter().all(|finding| finding.severity != Severity::Error)
    }

    /// About how much memory it takes, over and above the size of its file.
    pub fn weight(&self) -> u64 {
        let size =
            |finding: &Finding| finding.file.len() + finding.path.len() + finding.message.len();
        self.findings.iter().map(size).sum::<usize>() as u64
            + match &self.manifest {
                Some(Manifest::Dataset(dataset)) => dataset.path_bytes() as u64,
                Some(Manifest::Archives(archives)) => archives.weight(),
                _ => 0,
            }
    }

    /// Turns its warnings into errors.
    pub fn make_strict(&mut self) {
        for finding in
            self.findings.iter_mut().filter(|finding| finding.severity == Severity::Warning)
        {
            finding.severity = Severity::Error;
        }
    }

    /// Its kind, verdict, summary and findings.
    pub fn to_json(&self) -> Value {
        let summary = self.manifest.as_ref().map(|manifest| match manifest {
            Manifest::Paths(paths) => paths.summary(),
            Manifest::Dataset(dataset) => dataset.summary(),
            Manifest::Archives(archives) => archives.summary(),
            Manifest::Entity(entity) => {
                json!({"pi": entity.pi, "id": entity.pi, "ver": entity.ver, "schema": entity.schema()})
            }
        });
        json!({"kind": self.kind, "valid": self.is_valid(), "summary": summary, "findings": self.findings})
    }
}

/// Checks the file `name`. `files` gives what a web-archive index names. If `name` is a URL, the
/// index's entries are relative to it, and no local file is read.
pub fn check(name: &str, bytes: &[u8], files: &dyn archives::Files, options: Options) -> Report {
    if entity::claimed_schema(bytes).is_some_and(entity::is_arke_schema) {
        let version = entity::Version::decode(Block::new(codec::DAG_CBOR, bytes.to_vec()));
        let errors = version.as_ref().err().into_iter().flat_map(|invalid| &invalid.0);
        let findings =
            errors.map(|error| Finding::error(name, &error.path, &error.message)).collect();
        return Report {
            kind: Some(Kind::Entity),
            manifest: version.ok().map(|version| Manifest::Entity(version.manifest().clone())),
            findings,
        };
    }
    let mut findings = Findings::in_file(name);
    let Some((root, syntax)) = document::parse(bytes, options, &mut findings) else {
        return Report {
            kind: text::decode(bytes).and_then(|text| kind::of_broken(&text)),
            manifest: None,
            findings: findings.into_list(),
        };
    };
    let kind = kind::of(&root).or_else(|| kind::guess(&root));
    let field = Field::root(&root);
    if syntax == Syntax::Yaml && kind.is_some_and(|kind| kind != Kind::Archives) {
        findings.error(&field, "this format must be JSON, not YAML");
    }
    let manifest = match kind {
        Some(Kind::Paths) => Some(Manifest::Paths(paths::read(&field, &mut findings))),
        Some(Kind::Dataset) => {
            Some(Manifest::Dataset(dataset::read(&field, options, &mut findings)))
        }
        Some(Kind::Archives) => Some(Manifest::Archives(archives::load(
            name,
            &root,
            bytes.len(),
            files,
            options,
            &mut findings,
        ))),
        Some(Kind::Entity) => check_entity(&root, &mut findings).map(Manifest::Entity),
        None => {
            findings.unknown(
                &field,
                "it is no known manifest: expected `manifest` and `paths`, or `@spec`, \
                 or `webarchives` or `webarchive_index`, or Arke's `schema`",
            );
            None
        }
    };
    Report { kind, manifest, findings: findings.into_list() }
}

fn check_entity(root: &Node, findings: &mut Findings) -> Option<entity::Manifest> {
    let report = |invalid: entity::Invalid| {
        for entity::FieldError { path, message } in invalid.0 {
            let top = Field::root(root).get(path.split('.').next().unwrap_or_default());
            findings.error(&Field { node: top.map_or(root, |field| field.node), path }, message);
        }
    };
    entity::Manifest::from_value(root.to_ipld()).map_err(report).ok()
}
