//! The bounds on size and depth at which both parsers stop.

use crate::node::{MIN_VALUE_BYTES, Position};

/// Both parsers recurse once for each level.
pub(crate) const MAX_NESTING: usize = 128;

/// Why parsing stopped, and where.
pub(super) type Fatal = (Position, String);

/// What is left of the limit on size.
pub(super) struct Budget {
    pub(super) left: u64,
    pub(super) whole: u64,
}

impl Budget {
    pub(super) fn spend(&mut self, bytes: u64, at: Position) -> Result<(), Fatal> {
        let over = || {
            (
                at,
                format!(
                    "its values, with any aliases expanded, exceed the limit max-manifest-size of {} bytes",
                    self.whole
                ),
            )
        };
        self.left = self.left.checked_sub(bytes.max(MIN_VALUE_BYTES)).ok_or_else(over)?;
        Ok(())
    }
}

pub(super) fn too_deep(at: Position) -> Fatal {
    (at, format!("it is nested more than {MAX_NESTING} deep"))
}
