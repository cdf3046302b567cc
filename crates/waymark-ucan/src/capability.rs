//! What an invocation asks for, and what a delegation grants.

use std::collections::BTreeMap;

use ipld_core::ipld::Ipld;

use crate::Did;

/// The named arguments of an invocation, or the caveats of a delegation.
pub type Arguments = BTreeMap<String, Ipld>;

/// An ability on a resource: asked for in an invocation, granted in a delegation.
#[derive(Debug, Clone, PartialEq)]
pub struct Capability {
    /// Such as `space/index/add`. A grant may be `*`, or end in `/*`.
    pub ability: String,
    /// A URI, usually a space's DID. A grant may be `ucan:*`: whatever its issuer holds.
    pub resource: String,
    /// Arguments or caveats.
    pub arguments: Arguments,
}

impl Capability {
    /// A capability without arguments.
    pub fn new(ability: &str, resource: &Did) -> Self {
        Self {
            ability: ability.to_owned(),
            resource: resource.to_string(),
            arguments: Arguments::new(),
        }
    }

    /// Adds one argument or caveat.
    #[must_use]
    pub fn with(mut self, name: &str, value: impl Into<Ipld>) -> Self {
        self.arguments.insert(name.to_owned(), value.into());
        self
    }

    /// Whether this grant's ability is `ability` or a wildcard over it.
    pub(crate) fn covers_ability(&self, ability: &str) -> bool {
        match self.ability.strip_suffix('*') {
            Some(prefix) if prefix.is_empty() || prefix.ends_with('/') => {
                ability.starts_with(prefix)
            }
            _ => self.ability == ability,
        }
    }

    /// Whether this grant's resource is `resource` or the wildcard.
    pub(crate) fn covers_resource(&self, resource: &Did) -> bool {
        self.resource == resource.as_str() || self.resource == "ucan:*"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wildcards_cover_whole_segments_only() {
        let did = "did:web:example.com".parse().unwrap();
        let covers = |grant| Capability::new(grant, &did).covers_ability("space/index/add");
        for grant in ["*", "space/*", "space/index/*", "space/index/add"] {
            assert!(covers(grant), "{grant}");
        }
        for grant in ["space/ind*", "space/index", "index/*", "space/index/add/*", "*/add", ""] {
            assert!(!covers(grant), "{grant}");
        }
    }
}
