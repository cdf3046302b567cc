//! What a reader of manifests bounds, and what it forgives.

/// How to read manifests.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Options {
    /// The most bytes, with aliases expanded and with every file that an index names.
    pub max_bytes: u64,
    /// Makes a trailing comma a warning. The reference packer puts them inside pieces.
    pub forgive_commas: bool,
    /// Makes a warning of each fault in what a dataset says of itself, such as its licence. The
    /// reference packer checks none of that, and the files can be read all the same.
    pub forgive_metadata: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { max_bytes: 64 << 20, forgive_commas: false, forgive_metadata: false }
    }
}

impl Options {
    /// For a reader who wants a dataset's files, and no verdict on the reference packer's habits.
    #[must_use]
    pub fn forgiving(self) -> Self {
        Self { forgive_commas: true, forgive_metadata: true, ..self }
    }
}
