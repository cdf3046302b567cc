//! Web Archive Manifests: which archives there are, and the URLs at which each has a page.

mod index;
mod lookup;
mod read;
mod template;

use std::collections::BTreeMap;

pub(crate) use index::load;
pub use index::{Files, NoFiles};
pub use lookup::{Capture, Links, Timestamp};
use regex_lite::Regex;
use serde_json::{Value, json};

use self::template::Template;

/// Of a compiled pattern.
const MAX_PATTERN_BYTES: usize = 32 << 10;
/// Bounds the time that a pattern takes, and the search for where an id ends in a link.
const MAX_COLLECTION_BYTES: usize = 256;

/// The archives of one file, and of every file that it names.
#[derive(Debug, Clone, Default)]
pub struct Archives {
    by_id: BTreeMap<String, Archive>,
    sources: Vec<String>,
    /// Of all those files, with their aliases expanded.
    expanded_bytes: u64,
}

#[derive(Debug, Clone, Default)]
struct Archive {
    name: String,
    about: String,
    /// The file that defines it.
    source: String,
    collections: Collections,
    /// In lower case, without a leading dot.
    domain_hints: Vec<String>,
    rewritten: Option<Template>,
    raw: Option<Template>,
    calendar: Option<Template>,
    timegate: Option<Template>,
    timemap: Option<Template>,
    cdx: Option<Template>,
}

#[derive(Debug, Clone, Default)]
enum Collections {
    #[default]
    None,
    Listed(Vec<String>),
    /// As it was written, and compiled to match a whole id.
    Pattern(String, Regex),
}

impl Collections {
    fn contains(&self, id: &str) -> bool {
        match self {
            Self::None => false,
            Self::Listed(ids) => ids.iter().any(|listed| listed == id),
            Self::Pattern(_, whole) => id.len() <= MAX_COLLECTION_BYTES && whole.is_match(id),
        }
    }
}

impl Archives {
    /// The files and URLs that were read, the first file first. Paths start at its folder.
    pub fn sources(&self) -> &[String] {
        &self.sources
    }

    pub(crate) fn weight(&self) -> u64 {
        let has_pattern =
            |archive: &&Archive| matches!(archive.collections, Collections::Pattern(..));
        let patterns = self.by_id.values().filter(has_pattern).count();
        self.expanded_bytes + (patterns * MAX_PATTERN_BYTES) as u64
    }

    pub(crate) fn summary(&self) -> Value {
        json!({"archives": self.by_id.len(), "files": self.sources.len(), "ids": self.by_id.keys().collect::<Vec<_>>()})
    }
}
