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

/// The archives of one file, and of every file that it names.
#[derive(Debug, Clone, Default)]
pub struct Archives {
    by_id: BTreeMap<String, Archive>,
    sources: Vec<String>,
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
            Self::Pattern(_, whole) => whole.is_match(id),
        }
    }
}

impl Archives {
    /// The files and URLs that were read, the first file first. Paths start at its folder.
    pub fn sources(&self) -> &[String] {
        &self.sources
    }

    pub(crate) fn summary(&self) -> Value {
        json!({"archives": self.by_id.len(), "files": self.sources.len(), "ids": self.by_id.keys().collect::<Vec<_>>()})
    }
}
