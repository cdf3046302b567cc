//! Arke entities: a persistent identifier, and a chain of manifests. These are
//! `arke/manifest@v1` until the entity uses a field that only `arke/eidos@v1` has.
//!
//! ```
//! use waymark_manifest::entity::{Edit, Pi, Version};
//!
//! let edit = Edit::to_create(br#"{"components": {"text": "bafkqaaa"}}"#)?.1;
//! let first = Version::first(Pi::new(0, [0; 10]), edit.clone(), 0)?;
//! assert_eq!(first.next(edit, 0)?.manifest().prev, Some(first.cid()));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod edit;
mod fields;
mod manifest;
mod pi;
mod properties;
mod relationships;
mod relink;
mod request;
mod version;

use std::fmt;

pub use edit::Edit;
pub(crate) use manifest::is_arke_schema;
pub use manifest::{DEFAULT_TYPE, Manifest};
pub use pi::Pi;
pub use properties::Properties;
pub use relationships::Relationships;
pub use relink::{MAX_RELINKED, Relink};
pub use request::{Append, Create};
use serde::Serialize;
pub(crate) use version::claimed_schema;
pub use version::{History, MAX_HISTORY_BYTES, MAX_MANIFEST_BYTES, Version};

/// Every fault of a manifest or a request. There is at least one.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub struct Invalid(pub Vec<FieldError>);

/// One fault.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct FieldError {
    /// The field's names and positions, joined by dots. It is empty for the whole.
    pub path: String,
    /// What is wrong with it.
    pub message: String,
}

impl Invalid {
    /// One fault at `path`.
    pub fn at(path: &str, message: impl fmt::Display) -> Self {
        Self(vec![FieldError { path: path.to_owned(), message: message.to_string() }])
    }
}

impl fmt::Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |FieldError { path, message }: &FieldError| {
            if path.is_empty() { message.clone() } else { format!("`{path}` {message}") }
        };
        f.write_str(&self.0.iter().map(describe).collect::<Vec<_>>().join("; "))
    }
}
